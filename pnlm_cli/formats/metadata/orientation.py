"""Read, apply and reset the EXIF Orientation tag, which has eight values."""

import struct

import numpy as np

from . import ifd, tags

UPRIGHT = 1
# Each entry says whether to flip the rows, whether to flip the columns, and whether to transpose
# after that.
_TRANSFORMS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


def from_exif(exif: bytes | None) -> int:
    """Return the orientation in an EXIF block, or `UPRIGHT` if it is missing or unreadable."""
    try:
        return ifd.get_int(ifd.parse_exif(exif), tags.ORIENTATION, UPRIGHT) if exif else UPRIGHT
    except (ValueError, struct.error):
        return UPRIGHT


def turn_of(flips_rows: bool, flips_columns: bool, transposes: bool) -> int:
    """Return the orientation that takes these steps."""
    steps = flips_rows, flips_columns, transposes
    return next((turn for turn, each in _TRANSFORMS.items() if each == steps), UPRIGHT)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Return a view of (height, width, ...) pixels as they are meant to be displayed."""
    flip_rows, flip_columns, transpose = _TRANSFORMS.get(orientation, (False, False, False))
    pixels = pixels[:: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
    return pixels.swapaxes(0, 1) if transpose else pixels


def stored_region(
    region: tuple[slice, slice], shape: tuple[int, ...], orientation: int
) -> tuple[slice, ...]:
    """Map a (rows, columns) region of the upright image to the stored array of this `shape`."""
    *flips, transpose = _TRANSFORMS.get(orientation, (False, False, False))
    axes = zip(region[::-1] if transpose else region, flips, shape, strict=False)
    return tuple(slice(size - s.stop, size - s.start) if flip else s for s, flip, size in axes)


def reset(exif: bytes | None) -> bytes | None:
    """Return the EXIF block with an upright orientation, for pixels that have been rotated.

    The value is replaced in place, so that no offset in the block changes.
    """
    if not exif or (current := from_exif(exif)) == UPRIGHT:
        return exif
    layout = ("<" if exif.startswith(b"II") else ">") + "HHIH"
    old, new = (
        struct.pack(layout, tags.ORIENTATION, ifd.SHORT, 1, value) for value in (current, UPRIGHT)
    )
    return exif.replace(old, new)
