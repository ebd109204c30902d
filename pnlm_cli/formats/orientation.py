"""EXIF's eight orientations."""

import struct

import numpy as np

from . import ifd, tags

UPRIGHT = 1
# For each: whether the rows are reversed, the columns are, and then the two are swapped.
_TURNS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


def of(exif: bytes | None) -> int:
    try:
        return ifd.number(ifd.parse_exif(exif), tags.ORIENTATION, UPRIGHT) if exif else UPRIGHT
    except (ValueError, struct.error):
        return UPRIGHT


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """A view of (y, x, ...) as it is meant to be seen."""
    rows, columns, swapped = _TURNS.get(orientation, (False, False, False))
    pixels = pixels[:: -1 if rows else 1, :: -1 if columns else 1]
    return pixels.swapaxes(0, 1) if swapped else pixels


def stored_region(
    region: tuple[slice, slice], shape: tuple[int, ...], orientation: int
) -> tuple[slice, ...]:
    """Where a region of the upright picture lies among the stored pixels."""
    *reversals, swapped = _TURNS.get(orientation, (False, False, False))
    axes = zip(region[::-1] if swapped else region, reversals, shape, strict=False)
    return tuple(slice(size - s.stop, size - s.start) if back else s for s, back, size in axes)


def reset(exif: bytes | None) -> bytes | None:
    """For pixels that have been turned. Nothing else in the block moves."""
    if not exif or (stated := of(exif)) == UPRIGHT:
        return exif
    layout = ("<" if exif.startswith(b"II") else ">") + "HHIH"
    old, new = (
        struct.pack(layout, tags.ORIENTATION, ifd.SHORT, 1, value) for value in (stated, UPRIGHT)
    )
    return exif.replace(old, new)
