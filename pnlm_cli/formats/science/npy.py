"""Read and write NumPy's .npy format.

NumPy parses the header, and planes are read on demand from a memory map. Axes mean the same as in
`pnlm.denoise`. The shape, dtype and byte order are carried over.
"""

import math
import os
from functools import partial
from typing import IO

import numpy as np

from pnlm.pipeline import MOST_JOINT_CHANNELS

from ...messages.errors import UserError, decoding
from ..interface import Codec
from ..picture import Encoding, Frame, Input, Picture, Pixels, Series


def read(source: Input) -> Picture:
    """Describe the array as (height, width, samples) frames, one for each leading index."""
    file, formats = source.file, np.lib.format
    version = formats.read_magic(file)
    read_header = (
        formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    )
    shape, fortran_order, stored = read_header(file)
    if stored.kind not in "biuf" or stored.itemsize > 8 or len(shape) < 2:
        raise UserError(
            source.name,
            f"holds {stored} of shape {shape}",
            "save real numbers with two axes or more",
        )
    has_channels = len(shape) > 2 and shape[-1] <= MOST_JOINT_CHANNELS
    *leading, height, width, samples = shape if has_channels else (*shape, 1)
    source.admit(height, width, samples)
    source.admit_planes(math.prod(leading))
    start = file.tell()
    if not 0 < math.prod(shape) * stored.itemsize <= file.seek(0, os.SEEK_END) - start:
        raise ValueError("it ends early" if math.prod(shape) else "it has no pixels")
    dtype = np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")

    def read_plane(position: tuple[int, ...]) -> np.ndarray:
        with decoding(source.name, "NPY"):
            array = np.memmap(file, stored, "r", start, shape, "F" if fortran_order else "C")
            return np.array(array[position], dtype, order="C").reshape(height, width, samples)

    colour, peak = {1: "grey", 3: "rgb"}.get(samples, "other"), 1 if stored.kind == "b" else None
    frames = [
        Frame(
            (height, width, samples),
            dtype,
            partial(read_plane, i),
            colour,
            peak=peak,
            position=i,
            bottom_up=None,
        )
        for i in np.ndindex(*leading)
    ]
    return Picture(
        source.name, "NPY", frames, series={0: Series("Q" * len(leading))}, native=(shape, stored)
    )


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the frames as one C-ordered array."""
    shape, stored = picture.native or (array_shape(picture), picture.frames[0].dtype)
    if stored.kind != "b" and stored.newbyteorder("=") != picture.frames[0].dtype:
        stored = picture.frames[0].dtype
    header = {"descr": np.lib.format.dtype_to_descr(stored), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for image in pixels:
        file.write(np.ascontiguousarray(image, stored).data)


def array_shape(picture: Picture) -> tuple[int, ...]:
    """Return the shape of all frames as one array, which has no channel axis for grey."""
    frames = picture.frames
    leading = tuple(index + 1 for index in frames[-1].position)
    if math.prod(leading) != len(frames):
        leading = (len(frames),)
    return leading + frames[0].shape[: 2 if frames[0].shape[2] == 1 else 3]


CODEC = Codec(read, write)
