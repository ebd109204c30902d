"""Read Zeiss CZI files.

pylibCZIrw decodes the pixels and stitches the tiles of each scene. The axes, voxel size and channel
names are carried over into an OME-TIFF.
"""

import os
from functools import partial
from typing import Any

import numpy as np
from pylibCZIrw import czi

from ..picture import Input, Picture
from .microscopes import Indices, MicroscopeImage, build_picture

PIXEL_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


def _find_elements(tree: Any, *path: str) -> list[dict[str, Any]]:
    """Return the elements at `path` in the metadata, always as a list.

    pylibCZIrw gives the XML as nested dictionaries, in which a lone element is not in a list.
    """
    for name in path:
        tree = tree.get(name) if isinstance(tree, dict) else None
    return [tree] if isinstance(tree, dict) else tree or []


def read(source: Input) -> Picture:
    """Describe each scene as one image, whose planes are decoded on demand."""
    file = source.resources.enter_context(czi.open_czi(source.path))
    ranges = {axis: ends for axis, ends in file.total_bounding_box.items() if axis not in "XYS"}
    pixel_type, *others = set(file.pixel_types.values())
    if others:
        raise ValueError("its channels differ in type")
    metadata = file.metadata["ImageDocument"]["Metadata"]
    distances = _find_elements(metadata, "Scaling", "Items", "Distance")
    channels = _find_elements(metadata, "Information", "Image", "Dimensions", "Channels", "Channel")

    def read_plane(scene: int | None, indices: Indices) -> np.ndarray:
        coordinates = {axis: ranges[axis][0] + index for axis, index in indices.items()}
        return file.read(plane=coordinates, scene=scene)[..., ::-1]  # Colour is stored as BGR.

    scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
    images = [
        MicroscopeImage(
            name=os.path.basename(source.name) + ("" if scene is None else f" scene {scene}"),
            sizes={axis: stop - start for axis, (start, stop) in ranges.items()},
            shape=(area.h, area.w, 3 if pixel_type.startswith("Bgr") else 1),
            dtype=PIXEL_TYPES[pixel_type],
            read=partial(read_plane, scene),
            micrometres={
                d["@Id"]: float(d.get("Value") or 0) * 1e6 for d in distances if d["@Id"] in "XYZ"
            },
            channel_names=[channel.get("@Name", "") for channel in channels],
        )
        for scene, area in scenes.items()
    ]
    return build_picture(source, "CZI", images)
