"""Puts the pipeline's diagnostics into the command's words, with flags in place of keywords."""

from collections.abc import Iterable
from typing import Any

from pnlm.diagnostics import Diagnostic, Kind

# This advice applies to files and to the command, but not to arrays.
FURTHER_ADVICE = {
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


def as_messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return [each.message(as_flag) + FURTHER_ADVICE.get(each.kind, "") for each in diagnostics]
