"""Zeiss's CZI, through pylibCZIrw. The tiles of a scene come stitched."""

import os
from functools import partial
from typing import Any

import numpy as np
from pylibCZIrw import czi

from ..picture import Input, Picture
from .microscopes import Image, Indices, picture_of

TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


def _entries(tree: Any, *path: str) -> list[dict[str, Any]]:
    """Its XML comes as dictionaries, in which one element is no list."""
    for name in path:
        tree = tree.get(name) if isinstance(tree, dict) else None
    return [tree] if isinstance(tree, dict) else tree or []


def read(source: Input) -> Picture:
    file = source.resources.enter_context(czi.open_czi(source.path))
    ranges = {axis: ends for axis, ends in file.total_bounding_box.items() if axis not in "XYS"}
    pixel_type, *others = set(file.pixel_types.values())
    if others:
        raise ValueError("its channels differ in type")
    metadata = file.metadata["ImageDocument"]["Metadata"]
    distances = _entries(metadata, "Scaling", "Items", "Distance")
    channels = _entries(metadata, "Information", "Image", "Dimensions", "Channels", "Channel")

    def plane(scene: int | None, indices: Indices) -> np.ndarray:
        place = {axis: ranges[axis][0] + index for axis, index in indices.items()}
        return file.read(plane=place, scene=scene)[..., ::-1]  # colour is stored as BGR

    scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
    images = [
        Image(
            name=os.path.basename(source.name) + ("" if scene is None else f" scene {scene}"),
            sizes={axis: stop - start for axis, (start, stop) in ranges.items()},
            shape=(area.h, area.w, 3 if pixel_type.startswith("Bgr") else 1),
            dtype=TYPES[pixel_type],
            read=partial(plane, scene),
            micrometres={
                d["@Id"]: float(d.get("Value") or 0) * 1e6 for d in distances if d["@Id"] in "XYZ"
            },
            channel_names=[channel.get("@Name", "") for channel in channels],
        )
        for scene, area in scenes.items()
    ]
    return picture_of(source, "CZI", images)
