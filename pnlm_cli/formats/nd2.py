"""Read Nikon ND2 files.

The nd2 package decodes the pixels. The axes, voxel size, time step and channel names are carried
over into an OME-TIFF.
"""

import os

import nd2
import numpy as np

from ..picture import Input, Picture
from .microscopes import Indices, MicroscopeImage, build_picture


def read(source: Input) -> Picture:
    """Describe the file as one image, whose planes are decoded on demand."""
    file = source.resources.enter_context(nd2.ND2File(source.path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis not in "YXS"}
    shape = file.sizes["Y"], file.sizes["X"], file.sizes.get("S", 1)
    loops = {axis: size for axis, size in sizes.items() if axis != "C"}

    def read_plane(indices: Indices) -> np.ndarray:
        frame_index = (
            np.ravel_multi_index([indices[axis] for axis in loops], list(loops.values()))
            if loops
            else 0
        )
        samples = file.read_frame(int(frame_index)).reshape(-1, *shape)[indices.get("C", 0)]
        return samples[..., ::-1]  # Colour is stored as BGR.

    periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
    voxel = file.voxel_size()
    image = MicroscopeImage(
        name=os.path.basename(source.name),
        sizes=sizes,
        shape=shape,
        dtype=file.dtype,
        read=read_plane,
        micrometres={"X": voxel.x, "Y": voxel.y, "Z": voxel.z if "Z" in sizes else None},
        channel_names=[
            each.channel.name for each in getattr(file.metadata, "channels", None) or ()
        ],
        seconds=periods[0] / 1000 if periods else None,
    )
    return build_picture(source, "ND2", [image])
