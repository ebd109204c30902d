"""A codec smooths each frame, so that no noise shows in one. It still shows between frames."""

import numpy as np

from .order import quantile
from .sample import Sample, full_scale

STILL_SHARE = 0.4  # of the squares, which are taken to show no motion
MOST = 0.012  # of full scale; a larger difference there is motion after all


def flicker(earlier: Sample, later: Sample) -> float:
    """A deviation for the changes between two frames' still parts, or 0 if nothing is still."""
    differences = later.squares - earlier.squares
    changes = np.sqrt(np.square(differences).mean((0, 2, 3)))
    is_picture = np.ptp(later.squares, axis=(0, 2, 3)) > 0
    if not is_picture.any():
        return 0.0
    found = float(quantile(changes[is_picture], STILL_SHARE))
    return found if found < MOST * full_scale(later.limits) else 0.0
