"""Quote the commands that pnlm prints, so that they can be pasted into the user's shell.

A fixed text needs no function: double quotes suit sh, cmd and PowerShell alike.
"""

import os
import re
import shlex

_PLAIN = r"\w./\\:+\-"  # Neither cmd nor PowerShell gives these characters a meaning in a word.


def file_argument(name: str) -> str:
    """Return a file's name in a form that no program takes for an option."""
    return os.path.join(os.curdir, name) if name.startswith("-") and name != "-" else name


def quote(word: str) -> str:
    """Quote one argument for this system's shells."""
    return quote_for_windows(word) if os.name == "nt" else shlex.quote(word)


def quote_for_windows(word: str) -> str:
    """Quote one argument so that both cmd and PowerShell pass it on unchanged.

    Only a backtick, or a dollar sign before another symbol, has no form that suits both.
    """
    if re.fullmatch(f"[{_PLAIN}]+", word):
        return word
    if "$" not in word and word.count("%") < 2:
        return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", word) + '"'
    # Even between quotes, PowerShell expands $name and cmd expands %name%. A closing quote after
    # the symbol prevents that. PowerShell joins such pieces only if the first one is not quoted.
    path = word.replace("\\", "/")
    path = path if re.match(f"[{_PLAIN}]", path) else f"./{path}"
    return re.sub(f"[^{_PLAIN}]+", r'"\g<0>"', path)
