"""Puts the noise, the library's warnings and errors into words for the widget."""

import re
from collections.abc import Sequence

import pnlm

NOISE_NAMES = {
    "gaussian": "white Gaussian noise",
    "poisson": "Poisson-Gaussian noise",
    "camera": "correlated or non-uniform noise",
    "speckle": "speckle",
}
# The library suggests options as Python arguments, such as `strength=2` or `dtype='float32'`.
ARGUMENT = re.compile(r"(give )?\b(\w+)=('\w*'|[\w.+-]*\w)")
CONTROLS = {"strength": "a strength of {}", "stack": "the stack mode {}"}


def describe_noise(model: pnlm.NoiseModel) -> str:
    if not model.sigma:
        return "Found no noise."
    return f"Found {NOISE_NAMES.get(model.kind, model.kind)}, with a sigma of {model.sigma:.4g}."


def describe_warnings(warnings: Sequence[tuple[int, str]]) -> list[str]:
    """Return a sentence for each warning. One that only reduced levels gave names those levels."""
    levels_of: dict[str, list[int]] = {}
    for level, text in warnings:
        text = text.replace("noise_region", "the noise region")
        levels_of.setdefault(ARGUMENT.sub(_reword_argument, text), []).append(level)
    sentences = []
    for text, levels in levels_of.items():
        where = f"level{'s' * (len(levels) > 1)} {', '.join(map(str, levels))}: "
        sentences.append(_as_sentence(text if 0 in levels else where + text))
    return sentences


def _reword_argument(match: re.Match[str]) -> str:
    """Name the widget's control for an option, or else the call that takes the option."""
    verb, option, value = match.groups()
    if option in CONTROLS:
        return ("choose " if verb else "") + CONTROLS[option].format(value.replace("'", '"'))
    return ("call " if verb else "") + f"pnlm.denoise(…, {option}={value}) in Python"


def describe_error(name: str, error: Exception) -> str:
    """Return one line that names the layer and the cause."""
    cause = " ".join(str(error).replace("noise_region", "the noise region").split())
    if isinstance(error, MemoryError):
        cause = "there is not enough memory; crop the layer, or open it as a Dask or Zarr array"
    elif not cause or not isinstance(error, TypeError | ValueError | OSError):
        cause = f"{type(error).__name__}: {cause}".rstrip(": ")
    return _as_sentence(f'could not denoise "{name}": {cause}')


def _as_sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."
