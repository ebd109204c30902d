"""The values that mark missing samples in a Zarr array, and what they become in another dtype."""

import base64
import contextlib
import math
import struct
from typing import Any

import numpy as np

ATTRIBUTES = "_FillValue", "missing_value", "nodata", "_NoDataValue"


def find_markers(array: Any) -> list[float]:
    """Return the values that the attributes mark as missing, and then the array's fill value.

    A fill value of 0 is Zarr's default, so it says nothing. NaN is among the markers if it is
    stated, although it is always missing.
    """
    stated = [_as_number(item) for key in ATTRIBUTES for item in _as_list(array.attrs.get(key))]
    if fill := array.metadata.fill_value:
        stated.append(fill.item())
    samples = (_as_sample(number, array.dtype) for number in stated if number is not None)
    # NaN is unequal to itself, so duplicates are found by their text.
    return list({repr(sample): sample for sample in samples if sample is not None}.values())


def convert_marker(marker: float, dtype: np.dtype) -> float:
    """Return the marker as `dtype` holds it. If it cannot, return NaN or an extreme integer."""
    if (sample := _as_sample(marker, dtype)) is not None:
        return sample
    if dtype.kind == "f":
        return math.nan
    return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max


def describe_changes(array: Any, dtype: np.dtype) -> list[str]:
    """Return a warning for each of the array's markers that `dtype` cannot hold."""
    return [
        f"{dtype} cannot hold the no-data value {old}, so missing samples become {new}; "
        f"give --dtype {array.dtype.name} to keep it"
        for old in find_markers(array)
        if (new := convert_marker(old, dtype)) != old and not (math.isnan(old) and math.isnan(new))
    ]


def convert_attributes(array: Any, dtype: np.dtype) -> dict[str, Any]:
    """Return the array's attributes, with the markers in them converted to `dtype`."""
    attributes = dict(array.attrs)
    # In Zarr 3, xarray needs a float's _FillValue as the Base64 of its bytes.
    needs_base64 = array.metadata.zarr_format == 3 and dtype.kind == "f"

    def convert(key: str, item: Any) -> Any:
        number = _as_number(item)
        if number is None or (old := _as_sample(number, array.dtype)) is None:
            return item
        new = convert_marker(old, dtype)
        if key == "_FillValue" and needs_base64:
            return base64.b64encode(struct.pack("<d", new)).decode()
        return new if math.isfinite(new) else str(new)  # JSON has no number for NaN.

    for key in attributes.keys() & ATTRIBUTES:
        items = [convert(key, item) for item in _as_list(attributes[key])]
        attributes[key] = items if isinstance(attributes[key], list) else items[0]
    return attributes


def mark_missing(markers: list[float], before: np.ndarray, after: np.ndarray) -> None:
    """Make exactly those samples missing in `after` that are so in `before`, of any dtype.

    A valid sample that has been rounded or clipped to a marker moves to the next free value.
    """
    converted = [convert_marker(marker, after.dtype) for marker in markers]
    taken = np.array(converted, after.dtype)
    for value in taken[np.isfinite(taken)]:
        after[after == value] = _next_free_value(value, taken)
    if after.dtype.kind != "f":
        after[np.isnan(before)] = taken[0]
    for old, new in zip(markers, taken, strict=True):
        after[np.isnan(before) if math.isnan(old) else before == old] = new


def _next_free_value(value: Any, taken: np.ndarray) -> Any:
    """Return the nearest value that is no marker: below a positive one, and else above it."""
    direction = -1 if value > 0 else 1
    while value in taken:
        if taken.dtype.kind == "f":
            value = np.nextafter(value, taken.dtype.type(direction * math.inf))
        else:
            value = int(value) + direction
    return value


def _as_sample(number: float, dtype: np.dtype) -> float | None:
    """Return a number as a sample of `dtype`, or None if it is out of range. Floats round it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            sample = float(dtype.type(number))
        return sample if math.isfinite(sample) == math.isfinite(number) else None
    fits = np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number == int(number)
    return int(number) if fits else None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_number(value: Any) -> float | None:
    """Read an attribute's number, which may be a text or the Base64 of a float's bytes."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
        with contextlib.suppress(ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(value, validate=True))[0]
    return value if type(value) in (int, float) else None
