"""The James-Stein estimator, of the methods jsnlm and pjsnlm."""

import numpy as np

from ...tiles.regions import Box, FloatPlanes, Halo, box_sums
from ..stages import Checkpoint
from ..weights.form import Weights
from ..window import Window
from .mean import Mean


class JamesStein:
    """The stage that applies James-Stein shrinkage to the mean of a pixel's neighbours.

    The mean z leaves out the pixel y itself. It is moved back towards y where the two differ by
    more than noise explains (Wu, Tracey, Natarajan and Noonan, 2013):

        result = z + max(0, 1 − (m − 2) / Σ (y − z)²) (y − z)

    The sum runs over the m samples of the BLOCK × BLOCK pixels around y.
    """

    BLOCK = 15

    def __init__(self, window: Window, weights: Weights) -> None:
        self.mean = Mean(window, weights)
        # The tiny weight lets a pixel with no accepted neighbours keep its value.
        self.mean.centre = 1e-30
        self.block_halo = Halo(0, self.BLOCK // 2)
        self.halo = self.mean.halo.plus(self.block_halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`."""
        outer = box.grown(self.block_halo).within(noisy.box)
        mean = self.mean(noisy, pilot, outer, checkpoint)
        residual = mean.with_pixels(noisy.take(outer) - mean.pixels)
        squares = np.square(residual.pixels).sum(0, keepdims=True)
        if noisy.variance is not None:
            squares /= noisy.with_pixels(noisy.variance).take(outer)
        energy = box_sums(mean.with_pixels(squares).take(box.grown(self.block_halo)), self.BLOCK)
        degrees_of_freedom = np.float32(len(noisy.pixels) * self.BLOCK**2 - 2)
        kept = 1 - degrees_of_freedom / np.maximum(energy, degrees_of_freedom)
        return FloatPlanes(mean.take(box) + kept * residual.take(box), box)
