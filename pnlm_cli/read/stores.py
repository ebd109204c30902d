"""The pipeline's adapter for Zarr: finds a store's images, with their axes and no-data values."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnlm.pipeline import ImageInfo, ImageSource, Selection, guess_axes

from ..formats.picture import MOST_PLANES, admit
from ..formats.table import MAX_PIXELS
from ..messages.errors import UserError, decoding, importing_extra
from .store_markers import find_markers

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
# An array may exceed the default pixel limit if at least this fraction of its chunks exists.
LEAST_STORED_FRACTION = 0.001


class ZarrSource(ImageSource):
    """One array of a store. `name` is what error messages call the store.

    `markers` are the values of missing samples. `info` has room for one, so any others are masked.
    """

    def __init__(self, array: Any, info: ImageInfo, name: str) -> None:
        self.array = array
        self.info = info
        self.name = name
        self.markers = find_markers(array)
        self.further_markers = [m for m in self.markers if math.isfinite(m) and m != info.no_data]

    def read(self, selection: Selection) -> np.ndarray:
        index = tuple(
            slice(part.start, part.stop) if isinstance(part, range) else np.array(part)
            for part in selection
        )
        with decoding(self.name, "Zarr"):
            pixels = np.asarray(self.array.oindex[index])
        if self.further_markers:
            return np.ma.array(pixels, mask=np.isin(pixels, self.further_markers))
        return pixels


class _PyramidLevel(NamedTuple):
    """What OME-Zarr's metadata says about one array."""

    axes: list[Any]
    scale: list[float] | None
    is_downsampled: bool


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in NODE_FILES)


def open_store(name: str, max_pixels: int = MAX_PIXELS, kinds: str = "iuf") -> list[ZarrSource]:
    """Return the images whose dtypes are of these kinds. Labels and coordinates are no images."""
    with importing_extra(name, "dask"):
        import zarr
    if not is_store(path := Path(name).resolve()):
        cause = "is not a Zarr store" if path.exists() else "does not exist"
        raise UserError(name, cause, "check the path")
    with decoding(name, "Zarr"):
        try:
            # Consolidated metadata is a copy, and may be out of date.
            root = zarr.open_group(path, mode="r", use_consolidated=False)
        except (ValueError, FileNotFoundError):
            root = zarr.open_array(path, mode="r")
        arrays = [(array, level) for array, level in _walk(root, {}) if array.dtype.kind in kinds]
        images = [ZarrSource(array, _describe(array, level), name) for array, level in arrays]
    if not images:
        raise UserError(name, "holds no array of numbers with two axes or more", "check the path")
    for image in images:
        _admit(image, path / image.array.path, max_pixels)
    return images


def _admit(image: ZarrSource, folder: Path, max_pixels: int) -> None:
    """Refuse an absurd size of a chunk or of the array, whose files are in `folder`.

    Stores are meant for images that are larger than memory. So the default limit holds for a whole
    plane only if the store lacks nearly all the chunks that it claims.
    """
    info, chunk = image.info, image.array.shards or image.array.chunks
    y, x = map(info.axes.index, "YX")
    with decoding(image.name, "Zarr"):
        area = chunk[y] * chunk[x]
        admit(image.name, max_pixels, chunk[y], chunk[x], math.prod(chunk) // max(area, 1))
    height, width = info.shape[y], info.shape[x]
    planes = math.prod(info.shape) // (height * width)
    if height * width <= max_pixels and planes <= MOST_PLANES:
        return
    wanted = LEAST_STORED_FRACTION * math.prod(info.shape) / math.prod(chunk)
    counts = (len(set(names) - set(METADATA_FILES)) for _, _, names in os.walk(folder))
    if max_pixels != MAX_PIXELS or not any(total >= wanted for total in accumulate(counts)):
        admit(image.name, max_pixels, height, width, planes if planes > MOST_PLANES else 1)


def _walk(
    node: Any, levels: dict[str, _PyramidLevel]
) -> Iterator[tuple[Any, _PyramidLevel | None]]:
    if hasattr(node, "shape"):
        if node.ndim >= 2 and all(node.shape):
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
        no_data=next(filter(math.isfinite, find_markers(array)), None),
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
