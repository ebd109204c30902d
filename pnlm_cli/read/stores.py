"""Which arrays of a Zarr store are images, and which of their axes are what."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

NODE_FILES = "zarr.json", ".zarray", ".zgroup"
METADATA_FILES = *NODE_FILES, ".zattrs", ".zmetadata"
NOT_IMAGES = "labels", "tables"  # OME-Zarr's segmentations and measurements
LETTERS_OF_TYPES = {"channel": "C", "time": "T"}
LETTERS_OF_NAMES = {
    **dict.fromkeys(("c", "channel", "channels", "band"), "C"),
    **dict.fromkeys(("t", "time"), "T"),
    **{"z": "Z", "y": "Y", "x": "X"},
}
UNKNOWN = "Q"
COORDINATE_NAME = re.compile(
    r"(nav_)?(lat|lon|latitude|longitude)|.*_(bnds|bounds)|projection_._coordinate"
)


class StoredImage(NamedTuple):
    array: Any
    axes: str | None  # a letter for each, if the store names them
    spacing: tuple[float, ...] | None
    is_reduced: bool


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in NODE_FILES)


def images(path: Path) -> list[StoredImage]:
    import zarr

    # Consolidated metadata is a copy, and may be out of date.
    try:
        root = zarr.open_group(path, mode="r", use_consolidated=False)
    except (ValueError, FileNotFoundError):
        return list(_walk(zarr.open_array(path, mode="r"), {}))
    return list(_walk(root, {}))


class _Level(NamedTuple):
    """What OME-Zarr says of one array."""

    axes: list[Any]
    scale: list[float] | None
    is_reduced: bool


def _walk(node: Any, levels: dict[str, _Level]) -> Iterator[StoredImage]:
    if hasattr(node, "shape"):
        if node.ndim >= 2 and node.size and node.dtype.kind in "iuf":
            yield _described(node, levels.get(node.path))
        return
    levels = levels | _levels(node)
    members = dict(sorted(node.members()))
    coordinates = {name for member in members.values() for name in _coordinates_of(member)}
    for name, member in members.items():
        if name not in NOT_IMAGES and name not in coordinates and not _is_coordinate(name, member):
            yield from _walk(member, levels)


def _levels(group: Any) -> dict[str, _Level]:
    attributes, found = dict(group.attrs), {}
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        for pyramid in attributes.get("ome", attributes)["multiscales"]:
            for depth, level in enumerate(pyramid["datasets"]):
                scales = [
                    step["scale"]
                    for step in level.get("coordinateTransformations", ())
                    if "scale" in step
                ]
                path = f"{group.path}/{level['path']}".strip("/")
                found[path] = _Level(
                    pyramid.get("axes", list("tczyx")), scales[0] if scales else None, depth > 0
                )
    return found


def _coordinates_of(member: Any) -> list[str]:
    """The arrays that it names as its own, by the CF conventions."""
    return " ".join(
        str(member.attrs.get(key, "")) for key in ("coordinates", "bounds", "climatology")
    ).split()


def _is_coordinate(name: str, member: Any) -> bool:
    names = name.lower(), str(member.attrs.get("standard_name", ""))
    is_in_degrees = (
        str(member.attrs.get("units", "")).lower().startswith(("degrees_n", "degrees_e"))
    )
    return hasattr(member, "shape") and (
        is_in_degrees or any(map(COORDINATE_NAME.fullmatch, names))
    )


def _described(array: Any, level: _Level | None) -> StoredImage:
    own = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    stated = next(
        (axes for axes in (level and level.axes, own) if axes and len(axes) == array.ndim), None
    )
    axes, spacing = _letters(stated) if stated else None, None
    if axes and "Z" in axes and level and level.scale and len(level.scale) == array.ndim:
        sizes = tuple(level.scale[axes.index(letter)] for letter in "ZYX")
        spacing = (
            sizes if all(isinstance(size, int | float) and size > 0 for size in sizes) else None
        )
    return StoredImage(array, axes, spacing, bool(level and level.is_reduced))


def _letters(axes: list[Any]) -> str | None:
    letters: list[str] = []
    for axis in axes:
        name, kind = (
            (axis.get("name"), axis.get("type")) if isinstance(axis, dict) else (axis, None)
        )
        letter = LETTERS_OF_TYPES.get(str(kind)) or LETTERS_OF_NAMES.get(str(name).lower(), UNKNOWN)
        letters.append(UNKNOWN if letter in letters else letter)
    if set(letters) == {UNKNOWN}:
        return None
    for missing in (letter for letter in "XY" if letter not in letters):  # the last free axes
        if not (free := [i for i, letter in enumerate(letters) if letter in UNKNOWN + "Z"]):
            return None
        letters[free[-1]] = missing
    return "".join(letters)
