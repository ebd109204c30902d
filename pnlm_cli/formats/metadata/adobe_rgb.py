"""Recognise a camera's Adobe RGB, which by the DCF standard only EXIF states, with no profile."""

import struct

from . import ifd, tags

COLOUR_SPACE, UNCALIBRATED, INTEROPERABILITY_INDEX = 40961, 65535, 1
WHITE_POINT = 0.3127, 0.329, 1
PRIMARIES = 0.64, 0.33, 1, 0.21, 0.71, 1, 0.15, 0.06, 1
GAMMA = 563 / 256
_DATE = slice(24, 36)  # An ICC profile has the time of its creation here.


def is_stated_in(exif: bytes | None) -> bool:
    try:
        details = ifd.parse_exif(exif).get(tags.EXIF) if exif else None
    except (ValueError, struct.error):
        return False
    if not isinstance(details, dict) or ifd.get_int(details, COLOUR_SPACE) != UNCALIBRATED:
        return False
    index = details.get(tags.INTEROPERABILITY)
    return isinstance(index, dict) and ifd.get_text(index, INTEROPERABILITY_INDEX) == "R03"


def profile() -> bytes:
    """Return an ICC profile of that colour space. Its date is fixed, so outputs are repeatable."""
    import imagecodecs

    icc = bytearray(
        imagecodecs.cms_profile("rgb", whitepoint=WHITE_POINT, primaries=PRIMARIES, gamma=GAMMA)
    )
    icc[_DATE] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)
    return bytes(icc)
