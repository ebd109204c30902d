"""Order statistics. NumPy's own import `numpy.ma`, which takes longer than measuring the noise."""

import numpy as np


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the first axis, with linear interpolation."""
    ordered, position = np.sort(values, axis=0), share * (len(values) - 1)
    below, above = ordered[int(position)], ordered[min(int(position) + 1, len(values) - 1)]
    return below + (above - below) * (position % 1) if position % 1 else below


def median(values: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    return quantile(values, 0.5)
