"""Puts the pipeline's diagnostics into the command's words, with flags in place of keywords."""

from collections.abc import Iterable
from typing import Any

from pnlm.diagnostics import Diagnostic, Kind

# This advice applies to files and to the command, but not to arrays.
FURTHER_ADVICE = {
    Kind.OUT_OF_RANGE: "; --depth scales integers, and floats from 0 to 1",
    Kind.FEW_LEVELS: "; --depth scales floats from 0 to 1",
    Kind.ROUNDING: ", and write a .tif",
    Kind.LITTLE_REMOVED: ", or `pnlm preview`",
    Kind.CLIPPED_NOISE: "; `pnlm bench` and `pnlm add-noise --dtype float32` do not clip",
}


def as_flag(option: str, value: Any = None) -> str:
    """Write an option as it is typed on the command line, such as `--strength 2`."""
    name = option.replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{name}" if value is False else f"--{name}"
    return f"--{name} {value:g}" if isinstance(value, float) else f"--{name} {value}"


def as_messages(diagnostics: Iterable[Diagnostic], in_preview: bool = False) -> list[str]:
    """Return a sentence for each diagnostic. The preview does not advise running itself."""
    advice = {
        kind: text
        for kind, text in FURTHER_ADVICE.items()
        if not (in_preview and "preview" in text)
    }
    return [each.message(as_flag) + advice.get(each.kind, "") for each in diagnostics]
