"""Read and write AVIF.

imagecodecs decodes and encodes the pixels, at 8, 10 or 12 bits, and Pillow reads the ICC profile,
EXIF and XMP. Those, the colour encoding and the HDR metadata are carried over at every depth. A
crop is applied to the pixels, while a rotation travels as the EXIF orientation.
"""

import io
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from ....messages.errors import UserError
from ...interface import Codec
from ...metadata import orientation, xmp
from ...picture import Cicp, Encoding, Frame, Input, Metadata, Picture, Pixels, plain_frame
from ..jpeg import QUALITY
from . import heif, heif_items
from .heif_items import Item, Property

SPEED, SMALL_FILE_SPEED = 8, 5
LOSSLESS = 100
# libavif's decoder has these limits, and neither binding can raise them.
LONGEST_SIDE, MOST_PIXELS = 32768, 16384**2
_SRGB, _UNSPECIFIED = Cicp(1, 13), Cicp(2, 2)
_BT2020_PRIMARIES = 9
_IDENTITY_MATRIX, _BT601_MATRIX, _BT2020_MATRIX = 0, 6, 9
_TWELVE_BIT_FLAG = 0x20  # It is in the third byte of the AV1 configuration.
# An EXIF orientation is a number of anticlockwise quarter turns, and then an axis to mirror.
_TRANSFORMS = {
    2: {b"imir": 1},
    3: {b"irot": 2},
    4: {b"imir": 0},
    5: {b"irot": 1, b"imir": 0},
    6: {b"irot": 3},
    7: {b"irot": 3, b"imir": 0},
    8: {b"irot": 1},
}


class _Native(NamedTuple):
    """Holds what only another AVIF keeps: code points close to sRGB's, and further properties."""

    cicp: Cicp | None
    properties: list[Property]


def read(source: Input) -> Picture:
    """Decode and crop the primary image, and refuse an animation."""
    contents = heif.Contents(source)
    height, width = contents.image.size or (0, 0)
    if max(height, width) > LONGEST_SIDE or height * width > MOST_PIXELS:
        cause = f"has {width} × {height} pixels, which is more than the AVIF decoder takes"
        raise UserError(source.name, cause, "export it as a TIFF or a PNG")
    with Image.open(io.BytesIO(contents.data), formats=["AVIF"]) as image:
        source.admit(image.height, image.width)
        if getattr(image, "n_frames", 1) > 1:
            source.refuse_animation()
        info = image.info  # Pillow has put the file's rotation into its EXIF.
    metadata = contents.metadata(info.get("icc_profile"), info.get("exif"), info.get("xmp"))
    picture = Picture(source.name, "AVIF", [], metadata, lossy=True, losses=contents.losses())
    picture.native = _Native(contents.cicp, contents.own_properties)
    frame = plain_frame(_crop(imagecodecs.avif_decode(contents.data), contents, picture))
    if frame.dtype != np.uint8:
        # A sequence of one frame may have no items, and then its track has the configuration.
        configuration = contents.find(b"av1C") or contents.data.partition(b"av1C")[2]
        frame.peak = 2 ** (12 if configuration[2] & _TWELVE_BIT_FLAG else 10) - 1
    picture.frames = [frame]
    return picture


def _crop(pixels: np.ndarray, contents: heif.Contents, picture: Picture) -> np.ndarray:
    """Return the part of the pixels that is displayed, and tell `picture` what that leaves out."""
    try:
        region = contents.crop()
    except ValueError as error:
        picture.warnings.append(f"{error}, so the whole image is used")
        return pixels
    if region is None or pixels.shape[:2] != contents.image.size:
        return pixels
    cropped = np.ascontiguousarray(pixels[region])
    # One row or column is only the padding of an odd size for subsampled chroma.
    if max(np.subtract(pixels.shape, cropped.shape)) > 1:
        picture.losses.append("the hidden pixels outside the crop")
    return cropped


def _encode(image: np.ndarray, bits: int, cicp: Cicp, encoding: Encoding) -> bytes:
    """Encode (height, width, samples) pixels without chroma subsampling. Alpha is lossless."""
    quality, is_grey = encoding.quality or QUALITY, image.shape[2] < 3
    matrix = _BT2020_MATRIX if cicp.primaries == _BT2020_PRIMARIES else _BT601_MATRIX
    if quality == LOSSLESS and not is_grey:
        matrix = _IDENTITY_MATRIX
    elif quality < LOSSLESS and is_grey:
        # imagecodecs ignores the quality of grey samples, but not of RGB that it stores as grey.
        image = image[..., [0, 0, *range(image.shape[2])]]
    layouts = imagecodecs.AVIF.PIXEL_FORMAT
    return bytes(
        imagecodecs.avif_encode(
            np.ascontiguousarray(image),
            quality,
            speed=SMALL_FILE_SPEED if encoding.small else SPEED,
            bitspersample=bits,
            pixelformat=layouts.YUV400 if is_grey else layouts.YUV444,
            primaries=cicp.primaries,
            transfer=cicp.transfer,
            matrix=matrix,
            numthreads=max(encoding.threads, 2),  # libaom gives other bytes on a single thread.
        )
    )


def _metadata_items(metadata: Metadata, record: str) -> list[Item]:
    items = []
    if metadata.exif:  # The item starts with the offset of the TIFF header.
        items.append(Item(b"Exif", data=bytes(4) + metadata.exif))
    if packet := xmp.with_record(metadata.xmp, record):
        items.append(Item(b"mime", heif.XMP_TYPE, data=packet))
    return items


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether the field can be written. libavif rejects EXIF without a TIFF header."""
    return field != "exif" or value.startswith((b"II*\0", b"MM\0*"))


def adapt(picture: Picture, name: str) -> Picture:
    """Keep only the code points of another format, since a profile would overrule them here."""
    return picture if picture.native else heif.prefer_code_points(picture)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame, and add its metadata and its orientation to the encoder's file."""
    frame, metadata = picture.frames[0], picture.metadata
    native = picture.native or _Native(None, [])
    cicp = metadata.cicp or native.cicp or (_UNSPECIFIED if metadata.icc else _SRGB)
    encoded = _encode(next(pixels), (frame.peak or 255).bit_length(), cicp, encoding)
    properties = heif.hdr_properties(metadata) + native.properties
    if metadata.icc:
        properties.append(Property(b"colr", b"prof" + metadata.icc))
    for kind, value in _TRANSFORMS.get(orientation.from_exif(metadata.exif), {}).items():
        properties.append(Property(kind, bytes([value]), is_essential=True))
    file.write(heif_items.add_to(encoded, properties, _metadata_items(metadata, encoding.record)))


CODEC = Codec(read, write, adapt=adapt, accepts_metadata=accepts_metadata)
