"""Read and write BMP.

Pillow decodes the pixels, and encodes those without alpha. Alpha and the resolution are carried
over. An embedded ICC profile is not, and is reported as lost.
"""

import struct
from typing import IO

import imageio.v3 as iio
import numpy as np

from ..interface import Codec
from ..picture import Encoding, Input, Picture, Pixels
from . import pillow

METRES_PER_INCH = 0.0254
FILE_HEADER = struct.Struct("<2sI4xI")
BI_BITFIELDS = 3  # With this compression type, masks give the position of each channel.
V5_HEADER_SIZE = 124
PROFILE_EMBEDDED = b"DEBM"  # This colour space type is "MBED" in little-endian order.
# These three offsets count from the start of the file.
RESOLUTION_OFFSET, COLOUR_SPACE_OFFSET, INFO_HEADER_OFFSET = 38, 70, FILE_HEADER.size


def read(source: Input) -> Picture:
    """Decode the image, and note an embedded ICC profile as a loss."""
    header = source.file.read(FILE_HEADER.size + V5_HEADER_SIZE)
    frame, metadata = pillow.decode(source, "BMP")
    picture = Picture(source.name, "BMP", [frame], metadata)
    is_version_5 = header[INFO_HEADER_OFFSET] == V5_HEADER_SIZE
    has_profile = header.startswith(PROFILE_EMBEDDED, COLOUR_SPACE_OFFSET)
    if is_version_5 and has_profile:
        picture.losses.append("the ICC profile")
    return picture


def _encode_rgba(rgba: np.ndarray) -> bytearray:
    """Encode (height, width, 4) uint8 pixels with a version 4 header, whose masks say RGBA."""
    height, width, _ = rgba.shape
    masks = 0xFF, 0xFF00, 0xFF0000, 0xFF000000
    info = struct.pack(
        "<iiHHII16x4I4s48x", width, height, 1, 32, BI_BITFIELDS, rgba.size, *masks, b"BGRs"
    )
    start = FILE_HEADER.size + 4 + len(info)
    header = FILE_HEADER.pack(b"BM", start + rgba.size, start) + struct.pack("<I", 4 + len(info))
    return bytearray(header + info + rgba[::-1].tobytes())


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one (height, width, samples) frame, and set the resolution in its header."""
    frame, image = picture.frames[0], next(pixels)
    if frame.alpha:  # Pillow writes no alpha mask, so readers would take the image as opaque.
        rgba = image[..., [0, 0, 0, 1]] if frame.colour == "grey" else image
        stream = _encode_rgba(rgba)
    else:
        opaque = image[..., 0] if frame.colour == "grey" else image
        opaque = opaque != 0 if frame.bilevel else opaque
        stream = bytearray(iio.imwrite("<bytes>", opaque, extension=".bmp", plugin="pillow"))
    per_metre = (
        min(round(value / METRES_PER_INCH), 2**31 - 1) for value in picture.metadata.dpi or (0, 0)
    )
    struct.pack_into("<ii", stream, RESOLUTION_OFFSET, *per_metre)
    file.write(stream)


CODEC = Codec(read, write)
