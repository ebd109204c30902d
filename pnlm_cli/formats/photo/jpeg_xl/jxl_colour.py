"""Translate between JPEG XL's colour encodings, ICC profiles and the code points of ITU-T H.273."""

import ctypes
from ctypes import c_double, c_int32

import imagecodecs
import numpy as np

from ...picture import Cicp, Metadata

# These are values of the enumerations in libjxl's color_encoding.h. Its named transfer functions
# have the numbers that H.273 gives them.
_RGB, _GREY = 0, 1
_D65, _DCI_WHITE = 1, 11
_SRGB, _CUSTOM, _BT2100, _P3 = 1, 2, 9, 11
_BT709_CURVE, _SRGB_CURVE, _PQ, _HLG, _GAMMA = 1, 13, 16, 18, 65535
_RELATIVE_INTENT = 1

# The keys of these four tables are code points of H.273.
_NAMED_PRIMARIES = {
    1: (_SRGB, _D65),
    2: (_SRGB, _D65),
    9: (_BT2100, _D65),
    11: (_P3, _DCI_WHITE),
    12: (_P3, _D65),
}
_CHROMATICITIES = {  # These are the x and y of red, green and blue, with a white of D65.
    5: (0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    7: (0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    22: (0.63, 0.34, 0.295, 0.605, 0.155, 0.077),
}
_NAMED_TRANSFERS = {
    **{code: code for code in (8, _SRGB_CURVE, _PQ, 17, _HLG)},
    **dict.fromkeys((1, 6, 14, 15), _BT709_CURVE),
    2: _SRGB_CURVE,
}
_GAMMAS = {4: 2.2, 5: 2.8}

SRGB, WIDE_GAMUT = Cicp(1, _SRGB_CURVE), Cicp(9, _SRGB_CURVE)
# These are the x, y and Y of red, green and blue.
SRGB_PRIMARIES = 0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1
REC_2020_PRIMARIES = 0.708, 0.292, 1, 0.17, 0.797, 1, 0.131, 0.046, 1


class ColourEncoding(ctypes.Structure):
    """Mirrors JxlColorEncoding."""

    _fields_ = (
        ("space", c_int32),
        ("white_point", c_int32),
        ("white_xy", c_double * 2),
        ("primaries", c_int32),
        ("primaries_xy", c_double * 6),
        ("transfer", c_int32),
        ("gamma", c_double),
        ("intent", c_int32),
    )


def from_cicp(cicp: Cicp, is_grey: bool) -> ColourEncoding | None:
    """Return the encoding with these code points, or None if there is no counterpart here."""
    encoding = ColourEncoding(space=_GREY if is_grey else _RGB, intent=_RELATIVE_INTENT)
    if cicp.primaries in _NAMED_PRIMARIES:
        encoding.primaries, encoding.white_point = _NAMED_PRIMARIES[cicp.primaries]
    elif cicp.primaries in _CHROMATICITIES:
        encoding.primaries, encoding.white_point = _CUSTOM, _D65
        encoding.primaries_xy = _CHROMATICITIES[cicp.primaries]
    else:
        return None
    if cicp.transfer in _NAMED_TRANSFERS:
        encoding.transfer = _NAMED_TRANSFERS[cicp.transfer]
    elif cicp.transfer in _GAMMAS:
        encoding.transfer, encoding.gamma = _GAMMA, 1 / _GAMMAS[cicp.transfer]
    else:
        return None
    return encoding


def to_cicp(encoding: ColourEncoding) -> Cicp | None:
    """Return the code points of an encoding with named primaries and a named transfer function."""
    gamut = _SRGB if encoding.space == _GREY else encoding.primaries, encoding.white_point
    primaries = next((code for code, named in _NAMED_PRIMARIES.items() if named == gamut), None)
    is_named = encoding.transfer in _NAMED_TRANSFERS.values()
    return Cicp(primaries, encoding.transfer) if primaries and is_named else None


def describe(
    metadata: Metadata, encoding: ColourEncoding | None, icc: bytes, intensity_target: float | None
) -> None:
    """State the colour space for other formats: by a profile, and for HDR also by code points."""
    cicp, transfer = (to_cicp(encoding), encoding.transfer) if encoding else (None, 0)
    if cicp != SRGB:
        metadata.icc = icc
    if transfer in (_PQ, _HLG):
        metadata.cicp = cicp
        if cicp is None:
            metadata.others.append("the HDR transfer function")
    # libjxl writes this peak luminance, in cd/m², unless it is given another.
    if intensity_target != {_PQ: 10_000, _HLG: 1000}.get(transfer, 255):
        metadata.intensity_target = intensity_target


def became_wide_gamut(is_grey: bool) -> str:
    """Return the warning for an image that was decoded to `WIDE_GAMUT`."""
    space = "grey" if is_grey else "Rec. 2020"
    return (
        f"it cannot be decoded to its colour profile, so it became {space} with sRGB's tone curve"
    )


def srgb_profile(is_grey: bool, primaries: tuple[float, ...] = SRGB_PRIMARIES) -> bytes:
    """Return an ICC profile with sRGB's tone curve and white point."""
    levels = np.linspace(0, 1, 1024, dtype=np.float32)
    curve = np.where(levels > 0.04045, ((levels + 0.055) / 1.055) ** 2.4, levels / 12.92)
    return imagecodecs.cms_profile(
        "gray" if is_grey else "rgb",
        whitepoint=(0.3127, 0.329, 1),
        primaries=None if is_grey else primaries,
        transferfunction=curve,
    )


def convert(
    pixels: np.ndarray, source: bytes, target: bytes, dtype: np.dtype, full_scale: float
) -> np.ndarray:
    """Convert (height, width, samples) floats between two profiles, and give them a scale and type.

    Alpha is only scaled. The function raises ValueError if Little CMS cannot use a profile.
    """
    count, space = (1, "gray") if pixels.shape[2] < 3 else (3, "rgb")
    result = pixels.astype(np.float32)
    colours = np.ascontiguousarray(result[..., 0] if count == 1 else result[..., :count])
    try:
        converted = imagecodecs.cms_transform(
            colours,
            source,
            target,
            colorspace=space,
            outcolorspace=space,
            planar=False,
            intent=_RELATIVE_INTENT,
        )
    except imagecodecs.CmsError as error:
        raise ValueError(error) from None
    result[..., :count] = converted.reshape(*result.shape[:2], count)
    result *= full_scale
    if dtype.kind == "u":
        np.rint(result.clip(0, full_scale, out=result), out=result)
    return result.astype(dtype, copy=False)
