"""Replaces samples that say nothing about the scene: missing samples (holes) and impulses.

Both functions take floats of shape (..., y, x). They read only a small halo around each pixel, so a
pixel's result does not depend on its tile.
"""

import numpy as np

# Each iteration reads one pixel further, so these halos are also the numbers of iterations.
FILL_HALO = 4
IMPULSE_HALO = 2


def _neighbourhood(values: np.ndarray, mode: str = "symmetric") -> list[np.ndarray]:
    """Return the nine shifts of `values` in a 3 × 3 window, each in the shape of `values`."""
    height, width = values.shape[-2:]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, mode)  # type: ignore[call-overload]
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


def remove_impulses(values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Replace by the local median each extreme that neither noise nor its neighbours explain.

    `sigma` is the standard deviation of the ordinary noise, and broadcasts against `values`. The
    second iteration removes impulses that hid each other in the first.
    """
    for _ in range(IMPULSE_HALO):
        ranked = np.sort(np.stack(_neighbourhood(values, "reflect"), -1), -1)
        median = ranked[..., 4]
        # A pixel on a thin line has two neighbours like it. Impulses that meet have equal values.
        hot = (values == ranked[..., 8]) & (
            (values - ranked[..., 6] > 2 * sigma) | (values == ranked[..., 7])
        )
        cold = (values == ranked[..., 0]) & (
            (ranked[..., 2] - values > 2 * sigma) | (values == ranked[..., 1])
        )
        local_range = np.where(hot, median - ranked[..., 2], ranked[..., 6] - median)
        is_outlier = abs(values - median) > 2.5 * sigma + local_range
        values = np.where((hot | cold) & is_outlier, median, values)
    return values
