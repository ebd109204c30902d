"""Translate between JPEG XL's enumerated colour encodings and the code points of ITU-T H.273."""

import ctypes
from ctypes import c_double, c_int32

from ..picture import Cicp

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


def is_hdr(encoding: ColourEncoding) -> bool:
    return encoding.transfer in (_PQ, _HLG)


def default_intensity_target(encoding: ColourEncoding | None) -> float:
    """Return the peak luminance, in cd/m², that libjxl writes unless it is given another."""
    return {_PQ: 10_000, _HLG: 1000}.get(encoding.transfer, 255) if encoding else 255
