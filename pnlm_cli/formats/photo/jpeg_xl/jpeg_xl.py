"""Read and write JPEG XL.

`libjxl` decodes and encodes, and `jxl_portable` stands in where that cannot be called. The depth,
alpha, colour space, intensity target, EXIF and XMP are carried over. The output is lossless,
unless the input was lossy or a quality is given.
"""

import contextlib
from typing import IO, Any

import numpy as np

from ....messages.errors import UserError
from ...interface import Codec
from ...metadata import c2pa, orientation, xmp
from ...picture import LARGEST_METADATA, Encoding, Frame, Input, Picture, Pixels, plain_frame
from ..heif.heif import prefer_code_points
from ..jpeg import QUALITY
from . import jxl_colour, jxl_container, jxl_header, jxl_portable, libjxl
from .jxl_header import ALPHA, DEPTH

_EXPONENT_BITS = {"float32": 8, "float16": 5}
# Lossy coding chooses among block sizes from an effort of 5, which suits smooth, denoised areas.
EFFORT, LOSSY_EFFORT, SMALL_FILE_EFFORT = 3, 5, 7


def read(source: Input) -> Picture:
    """Decode the image upright, in its own colour space. Refuse an animation or further bands."""
    data = source.file.read()
    height, width = jxl_container.claimed_size(data)
    source.admit(height, width)
    layout = jxl_header.read_layout(jxl_container.codestream_head(data))
    source.admit(height, width, (1 if layout.is_grey else 3) + len(layout.extra_channels))
    if layout.is_animation:
        source.refuse_animation()
    if [kind for kind in layout.extra_channels if kind != DEPTH] not in ([], [ALPHA]):
        cause = "has channels besides colour and alpha, which would be lost"
        raise UserError(source.name, cause, "export it as a TIFF")
    metadata, losses = jxl_container.read_metadata(data)
    losses += [c2pa.LOSS] * c2pa.is_in(data)
    losses += ["the depth map"] * (DEPTH in layout.extra_channels)
    losses += ["the preview"] * layout.has_preview
    # The decoder applies the header's orientation, which overrules that of EXIF.
    metadata.exif, metadata.xmp = orientation.reset(metadata.exif), xmp.upright(metadata.xmp)
    picture = Picture(source.name, "JPEG XL", [], metadata, losses=losses)
    picture.lossy = layout.is_xyb or jxl_container.is_recompressed_jpeg(data)
    if libjxl.LIBRARY:
        frame = plain_frame(_decode(data, picture))
    else:
        frame = plain_frame(jxl_portable.decode(data, layout, picture))
    frame.premultiplied = frame.alpha and layout.is_premultiplied
    frame.peak = 2**layout.bits - 1 if frame.dtype.kind == "u" and layout.bits % 8 else None
    picture.frames = [frame]
    return picture


def _decode(data: bytes, picture: Picture) -> np.ndarray:
    """Return the pixels in the image's own colour space, or else give `picture` a wide one.

    A lossy image is stored in the absolute colour space XYB. If it has an ICC profile, libjxl gives
    linear sRGB, in which integers would lose the shadows and clip the gamut.
    """
    picture.native = header = libjxl.read_header(data, LARGEST_METADATA)
    info = header.info
    picture.losses += ["the separate layers"] * (header.layers > 1)
    jxl_colour.describe(picture.metadata, header.encoding, header.icc, info.intensity_target)
    if info.exponent_bits or info.bits > 16:
        dtype = "float16" if (info.bits, info.exponent_bits) == (16, 5) else "float32"
    else:
        dtype = "uint8" if info.bits <= 8 else "uint16"
    if header.decoded_icc == header.icc:
        return libjxl.decode(data, info, dtype, None)
    linear = libjxl.decode(data, info, "float32", None)
    scale = 1 if dtype.startswith("float") else 2**info.bits - 1
    with contextlib.suppress(ValueError):
        return jxl_colour.convert(linear, header.decoded_icc, header.icc, np.dtype(dtype), scale)
    wide = jxl_colour.from_cicp(jxl_colour.WIDE_GAMUT, info.colours == 1)
    assert wide is not None
    icc = libjxl.read_header(_encode_sample(wide, info.colours), LARGEST_METADATA).icc
    picture.native = header._replace(encoding=wide, icc=icc)
    picture.metadata.icc, picture.metadata.cicp = icc, None
    picture.warnings.append(jxl_colour.became_wide_gamut(info.colours == 1))
    return libjxl.decode(data, info, dtype, wide)


def _encode_sample(colours: libjxl.Colours, count: int) -> bytes:
    """Encode one black pixel that has `count` colour channels in this colour space."""
    info = libjxl.default_info()
    info.height, info.width, info.colours, info.uses_original_profile = 1, 1, count, True
    return libjxl.encode(np.zeros((1, 1, count), np.uint8), info, colours, 0, EFFORT)


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether the field can be written. libjxl must understand the colour space."""
    if not libjxl.LIBRARY:
        return jxl_portable.accepts_metadata(field, value, frame)
    if field == "cicp":
        return jxl_colour.from_cicp(value, frame.colours == 1) is not None
    if field == "icc":
        try:
            _encode_sample(value, frame.colours)
        except ValueError:
            return False
    return True


def adapt(picture: Picture, name: str) -> Picture:
    """Drop the ICC profile if there are code points too, since only one can be stated."""
    picture = picture if picture.native else prefer_code_points(picture)
    return picture if libjxl.LIBRARY else jxl_portable.adapt(picture)


def _distance(quality: int) -> float:
    """Return the Butteraugli distance that libjxl's cjxl uses for a quality from 1 to 100."""
    if quality >= 30:
        return 0 if quality == 100 else 0.1 + (100 - quality) * 0.09
    return 53 / 3000 * quality**2 - 23 / 20 * quality + 25


def _colours(picture: Picture) -> libjxl.Colours:
    """Return the colour space to write. An enumerated one is smaller and more exact than ICC."""
    metadata, is_grey = picture.metadata, picture.frames[0].colours == 1
    if picture.native:
        return picture.native.encoding or picture.native.icc
    if metadata.icc:
        return metadata.icc
    encoding = jxl_colour.from_cicp(metadata.cicp or jxl_colour.SRGB, is_grey)
    assert encoding is not None
    return encoding


def _encode(picture: Picture, image: np.ndarray, encoding: Encoding) -> bytes:
    """Encode (height, width, samples) pixels with their colour space, but without EXIF or XMP."""
    frame, original = picture.frames[0], picture.native
    distance = _distance(encoding.quality or (QUALITY if picture.lossy else 100))
    effort = SMALL_FILE_EFFORT if encoding.small else LOSSY_EFFORT if distance else EFFORT
    bits = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    if not libjxl.LIBRARY:
        return jxl_portable.encode(picture, image, bits, distance, effort)
    info = libjxl.default_info()
    info.height, info.width = image.shape[:2]
    info.colours, info.bits = frame.colours, bits
    info.exponent_bits = _EXPONENT_BITS.get(frame.dtype.name, 0)
    info.uses_original_profile = not distance  # Lossy coding is efficient only in XYB.
    info.intensity_target = picture.metadata.intensity_target or 0
    if original:
        info.tone_mapping = original.info.tone_mapping
    if frame.alpha:
        info.extra_channels, info.alpha_bits, info.alpha_exponent_bits = 1, bits, info.exponent_bits
        info.alpha_premultiplied = bool(original) and frame.premultiplied
    return libjxl.encode(image, info, _colours(picture), distance, effort)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame upright, in a container if it has EXIF or XMP."""
    metadata = picture.metadata
    image = orientation.upright(next(pixels), orientation.from_exif(metadata.exif))
    stream = _encode(picture, image, encoding)
    is_turned = orientation.from_exif(metadata.exif) != orientation.UPRIGHT
    packet = xmp.with_record(
        xmp.upright(metadata.xmp) if is_turned else metadata.xmp, encoding.record
    )
    file.write(jxl_container.with_metadata(stream, orientation.reset(metadata.exif), packet))


CODEC = Codec(read, write, adapt=adapt, accepts_metadata=accepts_metadata)
