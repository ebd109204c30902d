"""Read Zeiss CZI files.

pylibCZIrw decodes the pixels and stitches the tiles of each scene. `czi_segments` finds which
planes exist, and `czi_metadata` describes them for an OME-TIFF.
"""

import math
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from ..interface import Codec
from ..picture import Input, Picture
from .acquisition import Indices, Plane, tolerating_damage
from .czi_metadata import Document, parse_date
from .czi_segments import Subblock, read_subblocks, read_tags, read_time_stamps
from .microscopes import MicroscopeImage, build_picture

# Each code has pylibCZIrw's name, the dtype and the number of samples.
PIXEL_TYPES = {
    0: ("Gray8", "u1", 1),
    1: ("Gray16", "u2", 1),
    2: ("Gray32Float", "f4", 1),
    3: ("Bgr24", "u1", 3),
    4: ("Bgr48", "u2", 3),
    8: ("Bgr96Float", "f4", 3),
}
PLANE_AXES = "TZCRIHVB"
Tags = dict[int, dict[str, str]]  # It has the tags of each subblock, by the subblock's offset.


def read(source: Input) -> Picture:
    """Describe each scene as one image, whose planes are decoded on demand."""
    subblocks = read_subblocks(source.file)
    for subblock in subblocks:
        source.admit(*subblock.shape)
        source.admit(*subblock.stored_shape)
    subblocks = _without_pyramid(subblocks)
    if len({each.pixel_type for each in subblocks}) > 1:
        raise ValueError("its channels differ in type")
    if any(each.pixel_type not in PIXEL_TYPES for each in subblocks):
        raise ValueError("its pixels are of an unknown type")
    file = source.resources.enter_context(czi.open_czi(source.path))

    warnings: list[str] = []
    if any(each.shape != each.stored_shape for each in subblocks):
        warnings.append(
            "stores some planes at another resolution, and they are resampled to the image's; "
            "export those planes separately if you need their own pixels"
        )
    root, time_stamps, tags = ElementTree.Element(""), [], {}
    with tolerating_damage(warnings, "calibration and settings"):
        root = next(ElementTree.fromstring(file.raw_metadata).iterfind("Metadata"), root)
    with tolerating_damage(warnings, "time stamps"):
        time_stamps = read_time_stamps(source.file)
    with tolerating_damage(warnings, "planes' times and positions"):
        tags = {each.offset: read_tags(source.file, each) for each in subblocks}
    document = Document(root, _find_indices(subblocks), time_stamps)
    dates = (parse_date(each.get("AcquisitionTime")) for each in tags.values())
    document.date = document.date or min(filter(None, dates), key=str, default=None)

    scenes: dict[int | None, list[Subblock]] = {}
    for subblock in sorted(subblocks, key=lambda each: each.start.get("S", 0)):
        scenes.setdefault(subblock.start.get("S"), []).append(subblock)
    images = [
        _describe_scene(source, file, document, members, tags, warnings)
        for members in scenes.values()
    ]
    return build_picture(source, "CZI", images, warnings)


def _without_pyramid(subblocks: Sequence[Subblock]) -> list[Subblock]:
    """Drop the scaled copies of those planes that are also stored at full resolution."""

    def plane(subblock: Subblock) -> tuple[int | None, ...]:
        return tuple(map(subblock.start.get, PLANE_AXES))

    full = {plane(each) for each in subblocks if each.shape == each.stored_shape}
    return [
        each for each in subblocks if each.shape == each.stored_shape or plane(each) not in full
    ]


def _find_indices(subblocks: Sequence[Subblock]) -> dict[str, list[int]]:
    """Return the sorted indices that occur along each axis. They may start anywhere, and skip."""
    found = {
        axis: sorted({each.start[axis] for each in subblocks if axis in each.start})
        for axis in PLANE_AXES
    }
    return {axis: indices for axis, indices in found.items() if indices}


def _describe_scene(
    source: Input,
    file: Any,
    document: Document,
    subblocks: Sequence[Subblock],
    tags: Tags,
    warnings: list[str],
) -> MicroscopeImage:
    """Describe the scene that these subblocks make up, and add to the `warnings`."""
    scene, occurring = subblocks[0].start.get("S"), _find_indices(subblocks)
    pixel_type, dtype, samples = PIXEL_TYPES[subblocks[0].pixel_type]
    top, left = (min(each.start[axis] for each in subblocks) for axis in "YX")
    height = max(each.start["Y"] + each.shape[0] for each in subblocks) - top
    width = max(each.start["X"] + each.shape[1] for each in subblocks) - left
    sizes = {axis: len(indices) for axis, indices in occurring.items()}
    tiles: dict[tuple[int | None, ...], list[dict[str, str]]] = {}
    for each in subblocks:
        tiles.setdefault(tuple(map(each.start.get, sizes)), []).append(tags.get(each.offset, {}))

    def in_file(indices: Indices) -> Indices:
        return {axis: occurring[axis][indices[axis]] for axis in sizes}

    def read_plane(indices: Indices) -> np.ndarray:
        area = left, top, width, height
        pixels = file.read(area, in_file(indices), scene, pixel_type=pixel_type)
        return pixels[..., ::-1]  # Colour is stored as BGR.

    def locate(indices: Indices) -> Plane:
        plane = in_file(indices)
        return document.locate(plane | {"S": scene or 0}, tiles.get(tuple(plane.values()), []))

    if len(tiles) < math.prod(sizes.values()):
        warnings.append(
            "lacks some of its planes, which are written as zeros; "
            "leave them out of any measurement"
        )
    micrometres = {axis: document.micrometres(axis) for axis in "XYZ"}
    z_stride, *others = {b - a for a, b in pairwise(occurring.get("Z", []))} or {1}
    micrometres["Z"] = None if others else z_stride * (micrometres["Z"] or 0)
    if others:
        warnings.append(
            "has unevenly spaced slices, so the result states no z step; "
            "export the whole stack if you need one"
        )
    label = "" if scene is None else f" scene {scene} {document.scene_name(scene)}"
    return MicroscopeImage(
        name=os.path.basename(source.name) + label,
        sizes=sizes,
        shape=(height, width, samples),
        dtype=dtype,
        read=read_plane,
        locate=locate,
        micrometres=micrometres,
        acquisition=document.acquisition(occurring),
    )


CODEC = Codec(read)
