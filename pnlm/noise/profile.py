"""Noise profiles: a `NoiseModel` as JSON. docs/noise.md describes the format.

Profiles are stored by users, so every version that was ever written must stay readable.
"""

import json
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from .grain import FREQUENCIES
from .model import KINDS, NoiseModel, Numbers

FORMAT, VERSION = "pnlm-noise-profile", 1
_FIELDS = ("kind", "sigma", "levels", "relative_variances", "spectra", "opponent")
_LARGEST_FILE = 1 << 22


class ProfileError(ValueError):
    pass


def dumps(models: Sequence[NoiseModel]) -> str:
    """One model for each set of channels that is denoised on its own."""
    first, *further = map(fields, models)
    document = {"format": FORMAT, "version": VERSION, **first}
    if further:
        document["further_channels"] = further
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def fields(model: NoiseModel) -> dict[str, Any]:
    return {name: getattr(model, name) for name in _FIELDS}


def load(path: str | os.PathLike[str]) -> list[NoiseModel]:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_LARGEST_FILE)
    except OSError as error:
        raise ProfileError(
            f"{path}: cannot read this noise profile ({error.strerror}); "
            f"give a saved profile, or one of auto, {', '.join(KINDS)}"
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


def _parse(document: Any) -> list[NoiseModel]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ProfileError(f'field "format" must be "{FORMAT}"')
    version = document.get("version")
    if isinstance(version, bool) or version != VERSION:
        raise ProfileError(
            f'field "version" is {json.dumps(version)}, and this pnlm reads {VERSION}'
        )
    further = document.get("further_channels", [])
    if not isinstance(further, list) or not all(isinstance(entry, dict) for entry in further):
        raise ProfileError('field "further_channels" must be a list of objects')
    own = {k: v for k, v in document.items() if k not in ("format", "version", "further_channels")}
    return [_model(entry) for entry in (own, *further)]


def _model(entry: dict[str, Any]) -> NoiseModel:
    def require(name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ProfileError(f'field "{name}" must be {wanted}')

    for name in (*entry, *_FIELDS):
        if name not in entry or name not in _FIELDS:
            raise ProfileError(f'field "{name}" is {"missing" if name in _FIELDS else "unknown"}')
    kind, sigma, levels, curves, spectra, opponent = (entry[name] for name in _FIELDS)
    require("kind", kind in KINDS, "one of " + ", ".join(KINDS))
    require("sigma", _numbers([sigma], 0), "a number, 0 or more")
    require(
        "levels",
        _numbers(levels, -1e150) and all(a < b for a, b in pairwise(levels)),
        "a list of rising numbers",
    )
    require(
        "relative_variances",
        _table(curves, len(levels)) and len(curves) <= 4,
        f"one list per channel, each of {len(levels)} number(s), 0 or more",
    )
    require(
        "relative_variances",
        kind != "poisson" or all(curve[0] <= curve[-1] for curve in curves),
        'rising, for the kind "poisson"',
    )
    require(
        "spectra",
        _table(spectra, len(FREQUENCIES)) and len(spectra) == len(curves),
        f"{len(curves)} list(s) of {len(FREQUENCIES)} numbers, 0 or more",
    )
    require(
        "opponent",
        opponent is False or (opponent is True and len(curves) == 3),
        "false, or true for three channels",
    )
    tables = (tuple(map(_floats, table)) for table in (curves, spectra))
    return NoiseModel(kind, float(sigma), _floats(levels), next(tables), next(tables), opponent)


def _numbers(values: Any, least: float) -> bool:
    return (
        isinstance(values, list)
        and len(values) > 0
        and all(type(value) in (int, float) and least <= value <= 1e150 for value in values)
    )


def _table(rows: Any, width: int) -> bool:
    return (
        isinstance(rows, list)
        and bool(rows)
        and all(_numbers(r, 0) and len(r) == width for r in rows)
    )


def _floats(values: list[float]) -> Numbers:
    return tuple(map(float, values))
