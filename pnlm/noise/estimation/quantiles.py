"""Order statistics.

NumPy's own functions import `numpy.ma`, which takes longer than estimating the noise.
"""

import numpy as np


def quantile(values: np.ndarray, fraction: float) -> np.ndarray:
    """Return a quantile along the first axis, with linear interpolation.

    `fraction` is from 0 to 1.
    """
    ordered, position = np.sort(values, axis=0), fraction * (len(values) - 1)
    below, above = ordered[int(position)], ordered[min(int(position) + 1, len(values) - 1)]
    return below + (above - below) * (position % 1) if position % 1 else below


def median(values: np.ndarray) -> np.ndarray:
    """Return the median along the first axis."""
    return quantile(values, 0.5)
