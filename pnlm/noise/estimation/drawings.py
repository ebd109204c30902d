"""Recognises a drawing, in which areas of one exact colour meet at hard edges and nothing is noise.

The network does not see constant patches. Of a drawing it would see only the patches with an edge,
and could take the edges for noise.
"""

import numpy as np

from .sample import PatchSample

# Even in the patches that have an edge, at least this fraction of a drawing's pixels equal all
# their neighbours.
LEAST_FLAT = 0.4
# Noise makes pixels that equal none of their neighbours. If it is sparse, they are a ninth of the
# pixels that are not flat. In a drawing, they are at most this fraction.
MOST_ISOLATED = 0.02


def is_drawing(sample: PatchSample) -> bool:
    """Return whether the sample consists of flat areas and lines alone."""
    lows, highs = sample.extremes
    varies = (lows < highs).any(0) & sample.is_complete
    _, _, height, width = sample.patches.shape
    if min(height, width) < 3 or not varies.any():
        return False
    # One row of each patch is enough to rule out a photo.
    row = sample.patches[:, varies, height // 2]
    if (row[..., 1:] == row[..., :-1]).all(0).mean() < LEAST_FLAT:
        return False
    patches = sample.patches[:, varies]
    centre = patches[..., 1:-1, 1:-1]
    equals_neighbour = [
        (patches[..., y : y + height - 2, x : x + width - 2] == centre).all(0)
        for y, x in np.ndindex(3, 3)
        if (y, x) != (1, 1)
    ]
    flat, isolated = np.all(equals_neighbour, 0).mean(), (~np.any(equals_neighbour, 0)).mean()
    return bool(flat >= LEAST_FLAT and isolated <= MOST_ISOLATED * (1 - flat))
