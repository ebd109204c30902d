"""Fills missing samples (holes) in floats of shape (..., y, x).

Only a small halo around each pixel is read, so a pixel's result does not depend on its tile.
"""

import numpy as np

FILL_HALO = 4  # Each iteration reads one pixel further, so this is also the number of iterations.


def _neighbourhood(values: np.ndarray) -> list[np.ndarray]:
    """Return the nine shifts of `values` in a 3 × 3 window, each in the shape of `values`."""
    height, width = values.shape[-2:]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "symmetric")
    return [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]


def fill_holes(values: np.ndarray, holes: np.ndarray, fallback: float) -> np.ndarray:
    """Fill the samples that the mask `holes` marks with the mean of their known neighbours.

    Each iteration fills one more ring of pixels. Samples deeper than `FILL_HALO` get `fallback`.
    """
    known = np.broadcast_to(~holes, values.shape)
    values = np.where(known, values, 0)
    for _ in range(FILL_HALO):
        if known.all():
            break
        counts = sum(_neighbourhood(known.astype(values.dtype)))
        values = np.where(
            known, values, sum(_neighbourhood(values / 16)) / np.maximum(counts, 1) * 16
        )
        known = np.asarray(counts) > 0
    return np.where(known, values, values.dtype.type(fallback))
