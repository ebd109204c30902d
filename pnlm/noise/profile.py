"""Reads and writes noise profiles, which hold the fields of noise models as JSON.

docs/noise.md describes the format. Users store profiles, so every version that was ever written
must stay readable.
"""

import json
import math
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..options import NOISE_KINDS
from .psd import FREQUENCIES, MAX_ANISOTROPY

Entry = dict[str, Any]  # An entry holds the fields of one model.

FORMAT = "pnlm-noise-profile"
# The keys of KINDS and OPTIONAL are versions of the format.
KINDS = {1: ("gaussian", "poisson", "camera"), **dict.fromkeys((2, 3, 4), NOISE_KINDS[1:])}
REQUIRED = ("kind", "sigma", "levels", "relative_variances", "spectra", "opponent")
OPTIONAL = {
    1: (),
    2: ("field", "drift"),
    3: ("field", "drift", "anisotropy"),
    4: ("field", "drift", "anisotropy", "sinusoids"),
}
MAX_SINUSOIDS, LOWEST_SINUSOID = 12, 1 / 16  # The second is a frequency, in cycles per pixel.
MAX_CHANNELS = 4
MAX_FILE_BYTES = 1 << 26  # The largest field takes 2 MB, and each band of an image has its own.
MAX_NUMBER = 1e150


class ProfileError(ValueError):
    """A profile cannot be read, or its content is not valid."""


def dumps(entries: Sequence[Entry]) -> str:
    """Return the JSON text of a profile, in the oldest version that can hold the entries."""
    entries = [{name: value for name, value in e.items() if value != ()} for e in entries]
    version = max(map(_oldest_version, entries))
    first, *further = entries
    document = {"format": FORMAT, "version": version, **first}
    if further:
        document["further_channels"] = further
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _oldest_version(entry: Entry) -> int:
    """Return the oldest version of the format that has the entry's kind and all of its fields."""
    return min(
        version
        for version, kinds in KINDS.items()
        if entry["kind"] in kinds and set(entry) <= {*REQUIRED, *OPTIONAL[version]}
    )


def read(path: str | os.PathLike[str]) -> list[Entry]:
    """Read and validate a profile. A `ProfileError` names the file, the cause and the remedy."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise ProfileError(
            f"{path}: cannot read this noise profile ({error.strerror}); "
            f"give a saved profile, or one of {', '.join(NOISE_KINDS)}"
        ) from None
    try:
        # When it is given bytes, json detects a BOM, UTF-16 and UTF-32.
        return _parse(json.loads(data))
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
    except ProfileError as error:
        cause = str(error)
    except (ValueError, RecursionError):
        cause = "not a JSON text in UTF-8 or UTF-16"
    raise ProfileError(f"{path}: {cause}; correct it, or save it again with `pnlm estimate --save`")


def _require(name: str, condition: bool, requirement: str) -> None:
    """Raise a `ProfileError` that says what the field must be, unless the condition holds."""
    if not condition:
        raise ProfileError(f'field "{name}" must be {requirement}')


def _parse(document: Any) -> list[Entry]:
    """Check a decoded profile's format and version, and return its validated entries."""
    is_profile = isinstance(document, dict) and document.pop("format", None) == FORMAT
    _require("format", is_profile, f'"{FORMAT}"')
    version = document.pop("version", None)
    if isinstance(version, bool) or version not in list(KINDS):
        known = f"{min(KINDS)} to {max(KINDS)}"
        raise ProfileError(f'field "version" is {json.dumps(version)}, and this pnlm reads {known}')
    further = document.pop("further_channels", [])
    are_objects = isinstance(further, list) and all(isinstance(each, dict) for each in further)
    _require("further_channels", are_objects, "a list of objects")
    return [_validate(entry, version) for entry in (document, *further)]


def _validate(entry: Entry, version: int) -> Entry:
    """Validate the fields of one model, and return them in the types of `NoiseModel`."""
    for name in entry:
        if name not in REQUIRED + OPTIONAL[version]:
            raise ProfileError(f'field "{name}" is unknown')
    for name in REQUIRED:
        if name not in entry:
            raise ProfileError(f'field "{name}" is missing')
    kind, sigma, levels, curves, spectra, opponent = (entry[name] for name in REQUIRED)
    _require("kind", kind in KINDS[version], "one of " + ", ".join(KINDS[version]))
    _require("sigma", _are_numbers([sigma]), "a number, 0 or more")
    minimum = 0 if kind == "speckle" else -MAX_NUMBER
    rises = _are_numbers(levels, minimum) and all(a < b for a, b in pairwise(levels))
    _require("levels", rises, "a list of rising numbers")
    _require(
        "relative_variances",
        _is_table(curves, len(levels)) and len(curves) <= MAX_CHANNELS,
        f"one list per channel, each of {len(levels)} number(s), 0 or more",
    )
    _require(
        "relative_variances",
        kind not in ("poisson", "speckle") or all(curve[0] <= curve[-1] for curve in curves),
        f'rising, for the kind "{kind}"',
    )
    _require(
        "spectra",
        _is_table(spectra, len(FREQUENCIES)) and len(spectra) == len(curves),
        f"{len(curves)} list(s) of {len(FREQUENCIES)} numbers, 0 or more",
    )
    is_possible = opponent is False or (opponent is True and len(curves) == 3)
    _require("opponent", is_possible, "false, or true for three channels")
    _require("field", _is_table(entry.get("field", [[1]])), "equal rows of numbers, 0 or more")
    _require("drift", _are_numbers(entry.get("drift", [1])), "a list of numbers, 0 or more")
    anisotropy = entry.get("anisotropy", [0] * len(FREQUENCIES))
    _require(
        "anisotropy",
        _are_numbers(anisotropy, -MAX_ANISOTROPY)
        and max(anisotropy) <= MAX_ANISOTROPY
        and len(anisotropy) == len(FREQUENCIES),
        f"a list of {len(FREQUENCIES)} numbers from -{MAX_ANISOTROPY} to {MAX_ANISOTROPY}",
    )
    sinusoids = entry.get("sinusoids", [[0, 0.5, 1]])
    _require(
        "sinusoids",
        isinstance(sinusoids, list)
        and 0 < len(sinusoids) <= MAX_SINUSOIDS
        and all(map(_is_sinusoid, sinusoids)),
        f"up to {MAX_SINUSOIDS} lists of two frequencies from -0.5 to 0.5 and an amplitude, with a "
        f"period of at most {1 / LOWEST_SINUSOID:g} pixels",
    )
    return {name: _freeze(value) for name, value in entry.items()}


def _are_numbers(values: Any, minimum: float = 0) -> bool:
    """Return whether `values` is a non-empty list of numbers in the allowed range."""
    if not isinstance(values, list) or not values:
        return False
    return all(type(value) in (int, float) and minimum <= value <= MAX_NUMBER for value in values)


def _is_sinusoid(values: Any) -> bool:
    if not (_are_numbers(values, -0.5) and len(values) == 3):
        return False
    return max(values[:2]) <= 0.5 and math.hypot(*values[:2]) >= LOWEST_SINUSOID and values[2] > 0


def _is_table(rows: Any, width: int | None = None) -> bool:
    """Return whether `rows` is a non-empty list of equally long lists of numbers, 0 or more."""
    if not isinstance(rows, list) or not rows or not all(map(_are_numbers, rows)):
        return False
    return all(len(row) == (width or len(rows[0])) for row in rows)


def _freeze(value: Any) -> Any:
    """Convert lists to tuples and integers to floats, recursively."""
    if isinstance(value, list):
        return tuple(map(_freeze, value))
    return float(value) if type(value) is int else value
