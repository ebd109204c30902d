"""Find the background that a mask has left in a scan, so that it is neither changed nor averaged.

Skull stripping and resampling set the voxels outside the tissue to zero. Noise that is clipped, and
sparse counts, give zeros too, but those are data. Arrays here have the shape (..., y, x).
"""

from typing import NamedTuple

import numpy as np

FLAT_RADIUS = 2  # A mask fills windows that reach this far from their centre, and noise does not.
LEAST_FLAT_FRACTION = 0.002
# Sparse counts have more isolated voxels than these fractions of the zeros, or of the other voxels.
MOST_SPECKS_PER_ZERO, MOST_SPECKS_PER_VALUE = 0.005, 0.05
CREVICE_DEPTH = 4  # The background is followed this far into gaps that are too narrow to be flat.


class Background(NamedTuple):
    """The value of a scan's background, and whether the tissue's noise also takes that value."""

    value: float
    occurs_in_tissue: bool

    def find(self, slices: np.ndarray) -> np.ndarray:
        """Return which voxels of some whole slices are background."""
        has_value = slices == self.value
        return _grow_flat_areas(has_value) if self.occurs_in_tissue else has_value


def detect_background(slices: np.ndarray, value: float) -> Background | None:
    """Return the background of a sample of slices, or None if they are not masked with `value`."""
    has_value = slices == value
    if (~_dilate(~has_value, FLAT_RADIUS)).mean() < LEAST_FLAT_FRACTION:
        return None
    is_tissue = ~has_value & np.isfinite(slices)
    specks = np.count_nonzero(is_tissue & (sum(_neighbours(is_tissue.view(np.uint8))) == 1))
    most = min(MOST_SPECKS_PER_ZERO * has_value.sum(), MOST_SPECKS_PER_VALUE * is_tissue.sum())
    if specks >= most:
        return None

    # If the scattered zeros come from noise, then values close to zero are at least as common.
    # Otherwise they are small holes in the mask.
    tissue = slices[is_tissue].astype(float)
    step = np.median(abs(np.diff(tissue))) if tissue.size > 1 else 0
    scattered = np.count_nonzero(has_value & ~_grow_flat_areas(has_value))
    return Background(value, bool(0 < scattered <= np.count_nonzero(abs(tissue - value) <= step)))


def _grow_flat_areas(has_value: np.ndarray) -> np.ndarray:
    """Return the voxels in or beside a 3 × 3 window that holds nothing but the value."""
    found = ~_dilate(~has_value, 1)
    for _ in range(1 + CREVICE_DEPTH):
        found = _dilate(found, 1) & has_value
    return found


def _dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Return where a square window of this radius holds a true value."""
    mask = mask.copy()
    for lines in [mask, mask.swapaxes(-1, -2)] * radius:
        lines[..., 1:] |= lines[..., :-1].copy()
        lines[..., :-1] |= lines[..., 1:].copy()
    return mask


def _neighbours(values: np.ndarray) -> list[np.ndarray]:
    """Return the nine shifts of an array within a 3 × 3 window, with zeros beyond its edges."""
    *leading, height, width = values.shape
    padded = np.pad(values, [(0, 0)] * len(leading) + [(1, 1)] * 2)
    return [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]
