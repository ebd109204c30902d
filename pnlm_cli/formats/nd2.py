"""Nikon's ND2, through the nd2 package."""

import os

import nd2
import numpy as np

from ..picture import Input, Picture
from .microscopes import Image, Indices, picture_of


def read(source: Input) -> Picture:
    file = source.resources.enter_context(nd2.ND2File(source.path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis not in "YXS"}
    shape = file.sizes["Y"], file.sizes["X"], file.sizes.get("S", 1)
    loops = {axis: size for axis, size in sizes.items() if axis != "C"}

    def plane(indices: Indices) -> np.ndarray:
        number = (
            np.ravel_multi_index([indices[axis] for axis in loops], list(loops.values()))
            if loops
            else 0
        )
        samples = file.read_frame(int(number)).reshape(-1, *shape)[indices.get("C", 0)]
        return samples[..., ::-1]  # colour is stored as BGR

    periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
    voxel = file.voxel_size()
    image = Image(
        name=os.path.basename(source.name),
        sizes=sizes,
        shape=shape,
        dtype=file.dtype,
        read=plane,
        micrometres={"X": voxel.x, "Y": voxel.y, "Z": voxel.z if "Z" in sizes else None},
        channel_names=[
            each.channel.name for each in getattr(file.metadata, "channels", None) or ()
        ],
        seconds=periods[0] / 1000 if periods else None,
    )
    return picture_of(source, "ND2", [image])
