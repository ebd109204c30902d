"""Decode and encode JPEG XL through imagecodecs' public functions, where `libjxl` cannot be called.

That is the case on Windows. imagecodecs cannot write an ICC profile, so `jxl_header` adds that.
"""

from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np

from ...picture import Cicp, Frame, Picture
from . import jxl_colour, jxl_container, jxl_header

# The releases of imagecodecs that know colour encodings need Python 3.12.
KNOWS_COLOUR = hasattr(imagecodecs, "jpegxl_info")
_UPGRADE = "install pnlm with Python 3.12 or later"
# From a distance of 10, libjxl would halve the resolution of all channels, and so change alpha.
_GREATEST_DISTANCE_WITH_ALPHA = 9.9


def decode(data: bytes, layout: jxl_header.Layout, picture: Picture) -> np.ndarray:
    """Return the upright pixels, and state their colour space in `picture`."""
    conversion = _describe_colours(data, layout, picture)
    pixels = imagecodecs.jpegxl_decode(data, **conversion)
    # The depth map of a grey image makes it come as planes, of which the second may be alpha.
    if layout.is_grey and jxl_header.DEPTH in layout.extra_channels:
        alpha = [n for n, kind in enumerate(layout.extra_channels, 1) if kind == jxl_header.ALPHA]
        return np.dstack(pixels[[0, *alpha]])
    return pixels


def _describe_colours(data: bytes, layout: jxl_header.Layout, picture: Picture) -> dict[str, Any]:
    """State the colour space in `picture`, and return the decoder's arguments that give it."""
    if not KNOWS_COLOUR:
        if not layout.is_default_colour:
            cause = "its colour profile cannot be read on this system, and was taken to be sRGB"
            picture.warnings.append(f"{cause}; if the colours are wrong, {_UPGRADE}")
        return {}
    conversion = {}
    if layout.is_xyb and layout.has_profile:  # imagecodecs would give linear sRGB.
        conversion = _arguments(jxl_colour.WIDE_GAMUT)
        picture.warnings.append(jxl_colour.became_wide_gamut(layout.is_grey))
    facts = imagecodecs.jpegxl_info(data, **conversion)
    encoding = jxl_colour.ColourEncoding(
        space=facts["colorspace"] or 0,
        primaries=facts["primaries"] or 0,
        white_point=facts["whitepoint"] or 0,
        transfer=facts["transfer"] or 0,
    )
    picture.native = jxl_colour.to_cicp(encoding)
    jxl_colour.describe(picture.metadata, encoding, facts["iccprofile"], layout.intensity_target)
    return conversion


def _arguments(cicp: Cicp) -> dict[str, Any]:
    """Return imagecodecs' arguments for these code points. They are empty if it has none."""
    encoding = jxl_colour.from_cicp(cicp, is_grey=False)
    if not KNOWS_COLOUR or encoding is None or jxl_colour.to_cicp(encoding) is None:
        return {}
    return {
        "primaries": encoding.primaries,
        "whitepoint": encoding.white_point,
        "transfer": encoding.transfer,
    }


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether the field can be written."""
    if field == "icc":
        try:
            _to_wide_gamut(np.zeros((1, 1, frame.colours), np.uint8), value)
        except ValueError:
            return False
    return bool(_arguments(value)) if field == "cicp" else field != "intensity_target"


def adapt(picture: Picture) -> Picture:
    """Name what `encode` will do differently from `libjxl`."""
    losses = ["the intensity target"] * bool(picture.metadata.intensity_target)
    losses += ["the mark that alpha is premultiplied"] * picture.frames[0].premultiplied
    warnings = []
    if not KNOWS_COLOUR and not _is_plain_srgb(picture):
        cause = "on this system a JPEG XL with this depth or colour profile is always lossless"
        warnings.append(f"{cause}; for a smaller file, {_UPGRADE}")
    return replace(picture, losses=picture.losses + losses, warnings=picture.warnings + warnings)


def _is_plain_srgb(picture: Picture) -> bool:
    """Return whether the picture is in the colour space that imagecodecs assumes for its dtype."""
    return picture.frames[0].dtype == np.uint8 and not picture.metadata.icc


def encode(picture: Picture, image: np.ndarray, bits: int, distance: float, effort: int) -> bytes:
    """Encode (height, width, samples) pixels with their colour space, but without EXIF or XMP."""
    frame, icc = picture.frames[0], picture.metadata.icc
    cicp = picture.native or picture.metadata.cicp
    if frame.alpha:
        distance = min(distance, _GREATEST_DISTANCE_WITH_ALPHA)
    if not KNOWS_COLOUR:
        if not _is_plain_srgb(picture):
            distance, icc = 0, icc or jxl_colour.srgb_profile(frame.colours == 1)
    elif cicp:
        icc = None
    elif icc and distance:
        # Lossy coding stores absolute colours, which a decoder converts to the profile. So the
        # encoder may be given them in any colour space that it knows.
        image, cicp = _to_wide_gamut(image, icc, frame.peak), jxl_colour.WIDE_GAMUT
    encoded = imagecodecs.jpegxl_encode(
        image[..., 0] if image.shape[2] == 1 else image,
        distance=distance,
        lossless=not distance,
        effort=effort,
        bitspersample=bits,
        usecontainer=False,
        **_arguments(cicp or jxl_colour.SRGB),
    )
    if not icc:
        return bytes(encoded)
    return jxl_container.edit_codestream(
        bytes(encoded), lambda stream: jxl_header.with_profile(stream, icc, frame.colours == 1)
    )


def _to_wide_gamut(image: np.ndarray, icc: bytes, peak: int | None = None) -> np.ndarray:
    """Convert (height, width, samples) pixels from a profile to `jxl_colour.WIDE_GAMUT`."""
    wide = jxl_colour.srgb_profile(image.shape[2] < 3, jxl_colour.REC_2020_PRIMARIES)
    scale = peak or (np.iinfo(image.dtype).max if image.dtype.kind == "u" else 1)
    return jxl_colour.convert(image / np.float32(scale), icc, wide, image.dtype, scale)
