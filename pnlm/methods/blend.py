"""Blends a first estimate back into its refinement.

Non-local means and collaborative filtering err in different places, so a little of the former
improves the latter.
"""

import numpy as np

from ..regions import Box, FloatPlanes
from .stages import Checkpoint, Stage


class Blend:
    """Runs `first`, then `refinement` with that result as its pilot, and averages the two.

    `first` has the weight `fraction` in the average, which has the shape (channels, z, y, x).
    """

    def __init__(self, first: Stage, refinement: Stage, fraction: float) -> None:
        self.first = first
        self.refinement = refinement
        self.fraction = np.float32(fraction)
        self.halo = first.halo.plus(refinement.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        outer = box.grown(self.refinement.halo).within(noisy.box)
        first = FloatPlanes(self.first(noisy, pilot, outer, checkpoint), outer)
        refined = self.refinement(noisy, first, box, checkpoint)
        result = first.take(box) - refined
        result *= self.fraction
        result += refined
        return result
