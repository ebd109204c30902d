"""Read and write JPEG XL.

imagecodecs decodes the pixels, and `libjxl` reads the header and encodes. The depth, alpha, ICC
profile, EXIF and XMP are carried over. The output is lossless, unless the input was lossy or a
quality is given.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import imagecodecs
import numpy as np

from ..picture import LARGEST_METADATA, Encoding, Input, Metadata, Picture, Pixels, plain_frame
from . import libjxl, orientation
from .jpeg import QUALITY

_SIGNATURE = b"\0\0\0\x0cJXL \r\n\x87\n"
_BOX_HEADER = struct.Struct(">I4s")
_EXPONENT_BITS = {"float32": 8, "float16": 5}
EFFORT, SMALL_FILE_EFFORT = 3, 7


def _read_boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and payload of each box of a container. A bare codestream has none."""
    position = 0 if data.startswith(_SIGNATURE) else len(data)
    while position + _BOX_HEADER.size <= len(data):
        size, kind = _BOX_HEADER.unpack_from(data, position)
        start = position + _BOX_HEADER.size
        if size == 1:  # A 64-bit size follows. A size of 0 means the rest of the file.
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        stop = max(position + size, start) if size else len(data)
        yield kind, data[start:stop]
        position = stop


def _read_metadata(data: bytes) -> Metadata:
    """Return the container's EXIF and XMP."""
    metadata = Metadata()
    for kind, body in dict(_metadata_boxes(data)).items():
        if kind == b"Exif":
            metadata.exif = body[4 + int.from_bytes(body[:4]) :]
        elif kind == b"xml ":
            metadata.xmp = body
    return metadata


def _metadata_boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the first EXIF box and the first XMP box, decompressed if they use Brotli."""
    wanted = {b"Exif", b"xml "}
    for kind, body in _read_boxes(data):
        name = body[:4] if kind == b"brob" else kind
        if name in wanted:
            wanted.remove(name)
            yield (
                name,
                bytes(imagecodecs.brotli_decode(body[4:], out=LARGEST_METADATA // 2))
                if kind == b"brob"
                else body,
            )


def read(source: Input) -> Picture:
    """Decode the image upright. Refuse an animation, or channels besides colour and alpha."""
    data = source.file.read()
    picture = Picture(source.name, "JPEG XL", [], _read_metadata(data))
    kinds = {kind for kind, _ in _read_boxes(data)}
    picture.losses = [
        name
        for kind, name in ((b"jhgm", "the gain map"), (b"jumb", "JUMBF metadata"))
        if kind in kinds
    ]
    info = None
    if libjxl.LIBRARY:
        info, picture.metadata.icc = libjxl.read_header(data, LARGEST_METADATA)
        source.admit(info.height, info.width, info.colours + info.extra_channels)
        if info.has_animation:
            source.refuse_animation()
        picture.lossy = not info.uses_original_profile or b"jbrd" in kinds
    else:
        picture.warnings.append(
            "its colour profile cannot be read on this system, and was taken to be sRGB"
        )
    pixels = imagecodecs.jpegxl_decode(data)
    if pixels.ndim > 3:
        source.refuse_animation()
    frame = plain_frame(pixels)
    if info:
        if frame.shape[2] != info.colours + bool(info.alpha_bits) or info.extra_channels > bool(
            info.alpha_bits
        ):
            raise ValueError("it has channels besides colour and alpha")
        frame.premultiplied = bool(info.alpha_premultiplied)
        frame.peak = 2**info.bits - 1 if frame.dtype.kind == "u" and info.bits % 8 else None
    # The decoder has applied the header's orientation, which overrules that of EXIF.
    picture.metadata.exif = orientation.reset(picture.metadata.exif)
    picture.frames, picture.native = [frame], info
    return picture


def adapt(picture: Picture, name: str) -> Picture:
    """Add the ICC profile to the picture's losses if libjxl cannot be called to write it."""
    is_lost = picture.metadata.icc and not libjxl.LIBRARY
    return replace(picture, losses=[*picture.losses, "the ICC profile"]) if is_lost else picture


def _encode(picture: Picture, image: np.ndarray, encoding: Encoding) -> bytes:
    """Encode (height, width, samples) pixels with their ICC profile, but without EXIF or XMP."""
    frame, original = picture.frames[0], picture.native
    quality = encoding.quality or (QUALITY if picture.lossy else 100)
    # This is the mapping from quality to Butteraugli distance that libjxl's cjxl uses.
    distance = 0 if quality == 100 else 0.1 + (100 - quality) * 0.09
    effort = SMALL_FILE_EFFORT if encoding.small else EFFORT
    if not libjxl.LIBRARY:
        return bytes(
            imagecodecs.jpegxl_encode(
                image, distance=distance, lossless=not distance, effort=effort, usecontainer=False
            )
        )
    info = libjxl.default_info()
    info.height, info.width = image.shape[:2]
    info.colours = frame.colours
    info.bits = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    info.exponent_bits = _EXPONENT_BITS.get(frame.dtype.name, 0)
    info.uses_original_profile = not distance or bool(picture.metadata.icc)
    info.intensity_target = original.intensity_target if original else 0
    if frame.alpha:
        info.extra_channels, info.alpha_bits, info.alpha_exponent_bits = (
            1,
            info.bits,
            info.exponent_bits,
        )
        info.alpha_premultiplied = bool(original) and frame.premultiplied
    return libjxl.encode(image, info, picture.metadata.icc, distance, effort)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame upright, in a container if it has EXIF or XMP."""
    metadata = picture.metadata
    stream = _encode(
        picture, orientation.upright(next(pixels), orientation.from_exif(metadata.exif)), encoding
    )
    exif = orientation.reset(metadata.exif)
    boxes = [(b"Exif", exif and bytes(4) + exif), (b"xml ", metadata.xmp)]
    metadata_bytes = b"".join(_build_box(kind, body) for kind, body in boxes if body)
    if stream.startswith(_SIGNATURE):  # libjxl makes a container for deep samples.
        file.write(b"".join(_build_box(*box) for box in _read_boxes(stream)) + metadata_bytes)
    elif metadata_bytes:
        file.write(
            _SIGNATURE
            + _build_box(b"ftyp", b"jxl \0\0\0\0jxl ")
            + metadata_bytes
            + _build_box(b"jxlc", stream)
        )
    else:
        file.write(stream)


def _build_box(kind: bytes, body: bytes) -> bytes:
    return _BOX_HEADER.pack(_BOX_HEADER.size + len(body), kind) + body
