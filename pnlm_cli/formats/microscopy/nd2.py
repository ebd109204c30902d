"""Read Nikon ND2 files.

The nd2 package decodes the pixels, and `nd2_metadata` describes them for an OME-TIFF. What the
package calls a frame holds every channel at one step of the experiment's loops.
"""

import math
import os
from warnings import catch_warnings

import nd2
import numpy as np

from ..interface import Codec
from ..picture import Input, Picture
from . import nd2_metadata
from .acquisition import Acquisition, Indices, Plane, tolerating_damage
from .microscopes import MicroscopeImage, build_picture


def read(source: Input) -> Picture:
    """Describe the file as one image, whose planes are decoded on demand."""
    file = source.resources.enter_context(nd2.ND2File(source.path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis not in "YXS"}
    shape = file.sizes.get("Y", 1), file.sizes.get("X", 1), file.sizes.get("S", 1)
    # The package makes a table of all frames for their metadata, so the sizes are checked first.
    source.admit(*shape)
    source.admit_planes(math.prod(sizes.values()))
    loops = {axis: size for axis, size in sizes.items() if axis != "C"}
    count = math.prod(loops.values())
    recorded = count if file.is_legacy else file.attributes.sequenceCount or count
    warnings: list[str] = []
    if recorded < count:  # The acquisition was stopped early.
        outermost = next(iter(loops))
        per_step = count // loops[outermost]
        sizes[outermost], missing = math.ceil(recorded / per_step), -recorded % per_step
        zeros = f", and the {missing} that complete its last step are zeros" if missing else ""
        warnings.append(
            f"holds only {recorded} of the {count} frames that were planned{zeros}; "
            "check that the acquisition was meant to stop there"
        )

    def frame_index(indices: Indices) -> int:
        position = [indices[axis] for axis in loops]
        return int(np.ravel_multi_index(position, list(loops.values()))) if loops else 0

    def read_plane(indices: Indices) -> np.ndarray:
        if frame_index(indices) >= recorded:
            return np.zeros(shape, file.dtype)
        samples = file.read_frame(frame_index(indices)).reshape(-1, *shape)[indices.get("C", 0)]
        return samples[..., ::-1]  # Colour is stored as BGR.

    acquisition, planes = Acquisition(), {}
    with catch_warnings(action="ignore"):  # The package warns about each table that is absent.
        with tolerating_damage(warnings, "channel settings"):
            acquisition = nd2_metadata.read_acquisition(file)
        with tolerating_damage(warnings, "planes' times and positions"):
            planes = nd2_metadata.read_planes(file, min(recorded, count))
    image = MicroscopeImage(
        name=os.path.basename(source.name),
        sizes=sizes,
        shape=shape,
        dtype=file.dtype,
        read=read_plane,
        locate=lambda indices: planes.get(frame_index(indices), Plane()),
        micrometres=nd2_metadata.read_voxel_size(file),
        acquisition=acquisition,
        position_names=nd2_metadata.read_position_names(file),
    )
    return build_picture(source, "ND2", [image], warnings)


CODEC = Codec(read)
