"""Expand wildcards in a list of inputs on Windows, whose shells leave that to the program."""

import glob
import os
from collections.abc import Iterable


def expand_wildcards(names: Iterable[str]) -> list[str]:
    """Replace each pattern by the names that match it. A pattern that matches nothing stays.

    The wildcards are * and ?, which no file's name can contain on Windows. Brackets are literal.
    """
    if os.name != "nt":
        return list(names)
    expanded = []
    for name in names:
        matches = (
            [] if os.path.lexists(name) else glob.glob(name.replace("[", "[[]"), recursive=True)
        )
        expanded += sorted(matches) or [name]
    return expanded
