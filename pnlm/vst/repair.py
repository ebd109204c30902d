"""Stand-ins for samples that say nothing about the scene: holes and impulses.

Both work on (..., y, x) floats, and look only at nearby pixels, so tiles agree with each other.
"""

import numpy as np

FILL_REACH = 4
IMPULSE_REACH = 2


def _neighbourhood(values: np.ndarray, mode: str = "symmetric") -> list[np.ndarray]:
    """The nine shifts of `values` in a 3 × 3 window."""
    height, width = values.shape[-2:]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, mode)  # type: ignore[call-overload]
    return [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]


def fill_holes(values: np.ndarray, holes: np.ndarray, fallback: float) -> np.ndarray:
    """Grow the known pixels into the holes, ring by ring. What is deeper gets `fallback`."""
    known = np.broadcast_to(~holes, values.shape)
    values = np.where(known, values, 0)
    for _ in range(FILL_REACH):
        if known.all():
            break
        counts = sum(_neighbourhood(known.astype(values.dtype)))
        values = np.where(
            known, values, sum(_neighbourhood(values / 16)) / np.maximum(counts, 1) * 16
        )
        known = np.asarray(counts) > 0
    return np.where(known, values, values.dtype.type(fallback))


def remove_impulses(values: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Replace by the local median each extreme that neither noise nor its neighbours explain.

    `deviation` is that of the ordinary noise. The second round gets impulses that hid each other.
    """
    for _ in range(IMPULSE_REACH):
        ranked = np.sort(np.stack(_neighbourhood(values, "reflect"), -1), -1)
        median = ranked[..., 4]
        # A pixel on a thin line has two neighbours like it. Impulses that meet have equal values.
        hot = (values == ranked[..., 8]) & (
            (values - ranked[..., 6] > 2 * deviation) | (values == ranked[..., 7])
        )
        cold = (values == ranked[..., 0]) & (
            (ranked[..., 2] - values > 2 * deviation) | (values == ranked[..., 1])
        )
        spread = np.where(hot, median - ranked[..., 2], ranked[..., 6] - median)
        far = abs(values - median) > 2.5 * deviation + spread
        values = np.where((hot | cold) & far, median, values)
    return values
