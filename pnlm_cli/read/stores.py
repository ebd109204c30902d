"""The pipeline's adapter for Zarr: finds a store's images, with their axes and no-data values."""

import base64
import contextlib
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnlm.pipeline import ImageInfo, ImageSource, Selection, guess_axes

from ..messages.errors import UserError, decoding, missing_extra

NODE_FILES = "zarr.json", ".zarray", ".zgroup"
METADATA_FILES = *NODE_FILES, ".zattrs", ".zmetadata"
NOT_IMAGES = "labels", "tables"  # OME-Zarr keeps segmentations and measurements under these names.
LETTERS_OF_TYPES = {"channel": "C", "time": "T"}
LETTERS_OF_NAMES = {
    **dict.fromkeys(("c", "channel", "channels", "band", "bands", "rgb", "rgba", "s"), "C"),
    **dict.fromkeys(("t", "time"), "T"),
    **{"z": "Z", "y": "Y", "x": "X"},
}
UNKNOWN = "Q"
COORDINATE_NAME = re.compile(
    r"(nav_)?(lat|lon|latitude|longitude)|.*_(bnds|bounds)|projection_._coordinate"
)
NO_DATA_ATTRIBUTES = "_FillValue", "missing_value", "nodata", "_NoDataValue"


class ZarrSource(ImageSource):
    """One array of a store. `name` is what error messages call the store."""

    def __init__(self, array: Any, info: ImageInfo, name: str) -> None:
        self.array = array
        self.info = info
        self.name = name

    def read(self, selection: Selection) -> np.ndarray:
        index = tuple(
            slice(part.start, part.stop) if isinstance(part, range) else np.array(part)
            for part in selection
        )
        with decoding(self.name, "Zarr"):
            return np.asarray(self.array.oindex[index])


class _PyramidLevel(NamedTuple):
    """What OME-Zarr's metadata says about one array."""

    axes: list[Any]
    scale: list[float] | None
    is_downsampled: bool


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in NODE_FILES)


def open_store(name: str) -> list[ZarrSource]:
    """Return every numeric array of two axes or more that is not a label image or a coordinate."""
    try:
        import zarr
    except ImportError:
        raise missing_extra(name, "dask") from None
    if not is_store(path := Path(name).resolve()):
        cause = "is not a Zarr store" if path.exists() else "does not exist"
        raise UserError(name, cause, "check the path")
    with decoding(name, "Zarr"):
        try:
            # Consolidated metadata is a copy, and may be out of date.
            root = zarr.open_group(path, mode="r", use_consolidated=False)
        except (ValueError, FileNotFoundError):
            root = zarr.open_array(path, mode="r")
        images = [ZarrSource(a, _describe(a, level), name) for a, level in _walk(root, {})]
    if not images:
        raise UserError(name, "holds no array of numbers with two axes or more", "check the path")
    return images


def _walk(
    node: Any, levels: dict[str, _PyramidLevel]
) -> Iterator[tuple[Any, _PyramidLevel | None]]:
    if hasattr(node, "shape"):
        if node.ndim >= 2 and node.size and node.dtype.kind in "iuf":
            yield node, levels.get(node.path)
        return
    levels = levels | _pyramid_levels(node)
    members = dict(sorted(node.members()))
    coordinates = {name for member in members.values() for name in _coordinates_of(member)}
    for name, member in members.items():
        if name not in NOT_IMAGES and name not in coordinates and not _is_coordinate(name, member):
            yield from _walk(member, levels)


def _pyramid_levels(group: Any) -> dict[str, _PyramidLevel]:
    """Return the arrays that a group's "multiscales" attribute lists, by their paths."""
    attributes, found = dict(group.attrs), {}
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        for pyramid in attributes.get("ome", attributes)["multiscales"]:
            axes = pyramid.get("axes", list("tczyx"))
            for depth, level in enumerate(pyramid["datasets"]):
                steps = level.get("coordinateTransformations", ())
                scale = next((step["scale"] for step in steps if "scale" in step), None)
                path = f"{group.path}/{level['path']}".strip("/")
                found[path] = _PyramidLevel(axes, scale, is_downsampled=depth > 0)
    return found


def _coordinates_of(member: Any) -> list[str]:
    """Return the arrays that a member names as its coordinates, by the CF conventions."""
    keys = "coordinates", "bounds", "climatology"
    return " ".join(str(member.attrs.get(key, "")) for key in keys).split()


def _is_coordinate(name: str, member: Any) -> bool:
    names = name.lower(), str(member.attrs.get("standard_name", ""))
    units = str(member.attrs.get("units", "")).lower()
    is_in_degrees = units.startswith(("degrees_n", "degrees_e"))
    return hasattr(member, "shape") and (
        is_in_degrees or any(map(COORDINATE_NAME.fullmatch, names))
    )


def _describe(array: Any, level: _PyramidLevel | None) -> ImageInfo:
    own = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    candidates = (level and level.axes, own)
    stated = next((axes for axes in candidates if axes and len(axes) == array.ndim), None)
    axes, spacing = _axis_letters(stated) if stated else None, None
    if axes and level:
        if not axes.endswith("C"):  # OME-Zarr's channels are stains, as those of OME-TIFF are.
            axes = axes.replace("C", "B")
        if "Z" in axes and level.scale and len(level.scale) == array.ndim:
            sizes = tuple(level.scale[axes.index(letter)] for letter in "ZYX")
            if all(isinstance(size, int | float) and size > 0 for size in sizes):
                spacing = sizes
    return ImageInfo(
        shape=array.shape,
        dtype=array.dtype,
        axes=axes or guess_axes(array.shape),
        axes_are_guessed=axes is None,
        no_data=_no_data_value(array),
        spacing=spacing,
        is_downsampled=bool(level and level.is_downsampled),
    )


def _axis_letters(axes: list[Any]) -> str | None:
    """Translate the names or OME descriptions of an array's axes. Return None if none is known."""
    letters: list[str] = []
    for axis in axes:
        name, kind = (
            (axis.get("name"), axis.get("type")) if isinstance(axis, dict) else (axis, None)
        )
        letter = LETTERS_OF_TYPES.get(str(kind)) or LETTERS_OF_NAMES.get(str(name).lower(), UNKNOWN)
        letters.append(UNKNOWN if letter in letters else letter)
    if set(letters) == {UNKNOWN}:
        return None
    for missing in (letter for letter in "XY" if letter not in letters):
        # The last axes that have no other meaning span the plane.
        if not (free := [i for i, letter in enumerate(letters) if letter in UNKNOWN + "Z"]):
            return None
        letters[free[-1]] = missing
    return "".join(letters)


def _no_data_value(array: Any) -> float | None:
    """Return the value that an attribute marks as missing, or else the array's fill value.

    A fill value of 0 is Zarr's default, so it says nothing. NaN is always missing anyway.
    """
    for value in (array.attrs.get(key) for key in NO_DATA_ATTRIBUTES):
        if (number := _as_number(value)) is not None and math.isfinite(number):
            return number
    fill = array.metadata.fill_value
    return fill.item() if fill and np.isfinite(fill) else None


def _as_number(value: Any) -> float | None:
    """Read an attribute's number. In Zarr 3, xarray writes a float as the Base64 of its bytes."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
        with contextlib.suppress(ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(value, validate=True))[0]
    return value if type(value) in (int, float) else None
