"""BMP."""

import struct
from typing import IO

import imagecodecs
import imageio.v3 as iio
import numpy as np

from ..picture import Encoding, Input, Picture, Pixels
from . import pillow


def read(source: Input) -> Picture:
    header = source.file.read(138)
    frame, metadata = pillow.decode(source, "BMP")
    picture = Picture(source.name, "BMP", [frame], metadata)
    if header[14] == 124 and header[70:74] == b"DEBM":
        picture.losses.append("the ICC profile")
    return picture


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame, image = picture.frames[0], next(pixels)
    if frame.alpha:  # Pillow writes no alpha mask, so readers would take the image as opaque
        rgba = image[..., [0, 0, 0, 1]] if frame.colour == "grey" else image
        stream = bytearray(imagecodecs.bmp_encode(np.ascontiguousarray(rgba)))
    else:
        plain = image[..., 0] if frame.colour == "grey" else image
        plain = plain != 0 if frame.bilevel else plain
        stream = bytearray(iio.imwrite("<bytes>", plain, extension=".bmp", plugin="pillow"))
    per_metre = (min(round(value / 0.0254), 2**31 - 1) for value in picture.metadata.dpi or (0, 0))
    struct.pack_into("<ii", stream, 38, *per_metre)
    file.write(stream)
