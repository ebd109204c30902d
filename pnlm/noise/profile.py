"""Noise profiles: the fields of noise models, as JSON. docs/noise.md describes the format.

Profiles are stored by users, so every version that was ever written must stay readable.
"""

import json
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..options import NOISE_KINDS
from .psd import FREQUENCIES

Entry = dict[str, Any]  # one model's fields

FORMAT = "pnlm-noise-profile"
KINDS = {1: ("gaussian", "poisson", "camera"), 2: NOISE_KINDS[1:]}  # by version
REQUIRED = ("kind", "sigma", "levels", "relative_variances", "spectra", "opponent")
OPTIONAL = {1: (), 2: ("field", "drift")}
MOST_CHANNELS = 4
LARGEST_FILE = 1 << 22
LARGEST_NUMBER = 1e150


class ProfileError(ValueError):
    pass


def dumps(entries: Sequence[Entry]) -> str:
    """As the oldest version that can hold them."""
    entries = [{name: value for name, value in e.items() if value != ()} for e in entries]
    fits_version_1 = all(e["kind"] in KINDS[1] and set(e) == set(REQUIRED) for e in entries)
    first, *further = entries
    document = {"format": FORMAT, "version": 1 if fits_version_1 else 2, **first}
    if further:
        document["further_channels"] = further
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read(path: str | os.PathLike[str]) -> list[Entry]:
    try:
        with Path(path).open("rb") as file:
            data = file.read(LARGEST_FILE)
    except OSError as error:
        raise ProfileError(
            f"{path}: cannot read this noise profile ({error.strerror}); "
            f"give a saved profile, or one of {', '.join(NOISE_KINDS)}"
        ) from None
    try:
        return _parse(json.loads(data))  # given bytes, json detects a BOM, UTF-16 and UTF-32
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
    except ProfileError as error:
        cause = str(error)
    except (ValueError, RecursionError):
        cause = "not a JSON text in UTF-8 or UTF-16"
    raise ProfileError(f"{path}: {cause}; correct it, or save it again with `pnlm estimate --save`")


def _require(name: str, holds: bool, wanted: str) -> None:
    if not holds:
        raise ProfileError(f'field "{name}" must be {wanted}')


def _parse(document: Any) -> list[Entry]:
    is_ours = isinstance(document, dict) and document.pop("format", None) == FORMAT
    _require("format", is_ours, f'"{FORMAT}"')
    version = document.pop("version", None)
    if isinstance(version, bool) or version not in list(KINDS):
        known = " and ".join(map(str, KINDS))
        raise ProfileError(f'field "version" is {json.dumps(version)}, and this pnlm reads {known}')
    further = document.pop("further_channels", [])
    are_objects = isinstance(further, list) and all(isinstance(each, dict) for each in further)
    _require("further_channels", are_objects, "a list of objects")
    return [_checked(entry, version) for entry in (document, *further)]


def _checked(entry: Entry, version: int) -> Entry:
    for name in entry:
        if name not in REQUIRED + OPTIONAL[version]:
            raise ProfileError(f'field "{name}" is unknown')
    for name in REQUIRED:
        if name not in entry:
            raise ProfileError(f'field "{name}" is missing')
    kind, sigma, levels, curves, spectra, opponent = (entry[name] for name in REQUIRED)
    _require("kind", kind in KINDS[version], "one of " + ", ".join(KINDS[version]))
    _require("sigma", _are_numbers([sigma]), "a number, 0 or more")
    least = 0 if kind == "speckle" else -LARGEST_NUMBER
    rises = _are_numbers(levels, least) and all(a < b for a, b in pairwise(levels))
    _require("levels", rises, "a list of rising numbers")
    _require(
        "relative_variances",
        _is_table(curves, len(levels)) and len(curves) <= MOST_CHANNELS,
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
    return {name: _frozen(value) for name, value in entry.items()}


def _are_numbers(values: Any, least: float = 0) -> bool:
    if not isinstance(values, list) or not values:
        return False
    return all(type(value) in (int, float) and least <= value <= LARGEST_NUMBER for value in values)


def _is_table(rows: Any, width: int | None = None) -> bool:
    if not isinstance(rows, list) or not rows or not all(map(_are_numbers, rows)):
        return False
    return all(len(row) == (width or len(rows[0])) for row in rows)


def _frozen(value: Any) -> Any:
    """Lists become tuples, and whole numbers floats."""
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return float(value) if type(value) is int else value
