"""Relates the formats that store the top row first to FITS, which usually stores the bottom one.

A turn is one of the eight values of the EXIF orientation, and `orientation.upright` applies it. The
rows of a bare array, such as a .npy file, have no top or bottom, and so they keep their indices.
"""

import numpy as np

from .metadata import orientation
from .picture import Frame, Picture

REVERSED_ROWS = 4
ARRAY_FORMATS = "NPY", "NIfTI"
# This gives the turn that equals another one followed by a reversal of the rows.
_THEN_REVERSED = {1: 4, 2: 3, 3: 2, 4: 1, 5: 8, 6: 7, 7: 6, 8: 5}
TRANSPOSING = 5, 6, 7, 8


def are_opposite(bottom_up: bool | None, other: bool | None) -> bool:
    """Return whether two values of `Frame.bottom_up` put the top row at opposite ends."""
    return {bottom_up, other} == {True, False}


def turn_for_display(picture: Picture, frame: Frame) -> int:
    """Return the turn that shows a frame upright, with its top row first."""
    if picture.affine is not None:
        return anatomical_view(picture.affine)[0]
    return REVERSED_ROWS if frame.bottom_up else orientation.from_exif(picture.metadata.exif)


def anatomical_view(affine: np.ndarray) -> tuple[int, str]:
    """Return the turn that shows a NIfTI's slices as radiologists see them, and the directions.

    The four letters name the top, the right, the bottom and the left of the screen. The head or the
    front is at the top, and the patient's left or back is on the right.
    """
    steps = np.nan_to_num(affine[:3, :2])
    along_x = int(abs(steps[:, 0]).argmax())
    along_y = max(set(range(3)) - {along_x}, key=lambda axis: abs(steps[axis, 1]))
    # The world's axes point right, forwards and up. The screen's x and y run against them.
    flips = bool(steps[along_y, 1] > 0), bool(steps[along_x, 0] > 0)
    across, down = sorted((along_x, along_y))
    marks = "RAS"[down] + "LPI"[across] + "LPI"[down] + "RAS"[across]
    return orientation.turn_of(*flips, transposes=along_x > along_y), marks


def turn_for_format(picture: Picture, frame: Frame, target: str) -> int:
    """Return the turn that a frame needs in order to look the same in the format `target`."""
    if target == picture.format or target in ARRAY_FORMATS or frame.bottom_up is None:
        return orientation.UPRIGHT
    if target == "FITS":  # It has no place for an EXIF orientation, so that is applied too.
        return _THEN_REVERSED.get(turn_for_display(picture, frame), REVERSED_ROWS)
    return REVERSED_ROWS if frame.bottom_up else orientation.UPRIGHT


def turned_shape(shape: tuple[int, ...], turn: int) -> tuple[int, ...]:
    height, width, samples = shape
    return (width, height, samples) if turn in TRANSPOSING else shape
