"""BMP."""

import struct
from typing import IO

import imageio.v3 as iio
import numpy as np

from ..picture import Encoding, Input, Picture, Pixels
from . import pillow

FILE_HEADER = struct.Struct("<2sI4xI")
BIT_FIELDS = 3
RESOLUTION_AT = 38


def read(source: Input) -> Picture:
    header = source.file.read(138)
    frame, metadata = pillow.decode(source, "BMP")
    picture = Picture(source.name, "BMP", [frame], metadata)
    is_version_5, has_profile = header[14] == 124, header[70:74] == b"DEBM"
    if is_version_5 and has_profile:
        picture.losses.append("the ICC profile")
    return picture


def _with_alpha(rgba: np.ndarray) -> bytearray:
    """With a version 4 header, whose masks say that the samples come as RGBA."""
    height, width, _ = rgba.shape
    masks = 0xFF, 0xFF00, 0xFF0000, 0xFF000000
    info = struct.pack(
        "<iiHHII16x4I4s48x", width, height, 1, 32, BIT_FIELDS, rgba.size, *masks, b"BGRs"
    )
    start = FILE_HEADER.size + 4 + len(info)
    header = FILE_HEADER.pack(b"BM", start + rgba.size, start) + struct.pack("<I", 4 + len(info))
    return bytearray(header + info + rgba[::-1].tobytes())


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame, image = picture.frames[0], next(pixels)
    if frame.alpha:  # Pillow writes no alpha mask, so readers would take the image as opaque
        rgba = image[..., [0, 0, 0, 1]] if frame.colour == "grey" else image
        stream = _with_alpha(rgba)
    else:
        plain = image[..., 0] if frame.colour == "grey" else image
        plain = plain != 0 if frame.bilevel else plain
        stream = bytearray(iio.imwrite("<bytes>", plain, extension=".bmp", plugin="pillow"))
    per_metre = (min(round(value / 0.0254), 2**31 - 1) for value in picture.metadata.dpi or (0, 0))
    struct.pack_into("<ii", stream, RESOLUTION_AT, *per_metre)
    file.write(stream)
