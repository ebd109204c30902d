"""Mixes the non-local means back into what the groups made of it.

The two err in different places, so a little of the means helps everywhere. Where the picture is
flat between hard edges, as text and drawings are, their model is exact and they count in full.
"""

from dataclasses import dataclass

import numpy as np

from ..regions import Box, FloatPlanes, Halo, box_sums
from .stages import Checkpoint, Stage

WINDOW = 15


@dataclass(frozen=True)
class Mix:
    blend: float  # of the means, at the least
    # Thresholds on the share of a window's pixels that carry its gradient.
    drawn: float
    photographed: float


class Anchored:
    """`refinement` takes the result of `means` as its pilot."""

    RIM = Halo(0, WINDOW // 2 + 1)

    def __init__(self, means: Stage, refinement: Stage, mix: Mix) -> None:
        self.means = means
        self.refinement = refinement
        self.mix = mix
        self.margin = Halo(*map(max, refinement.halo, self.RIM))
        self.halo = means.halo.plus(self.margin)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        outer = box.grown(self.margin).within(noisy.box)
        means = FloatPlanes(self.means(noisy, pilot, outer, checkpoint), outer)
        refined = self.refinement(noisy, means, box, checkpoint)
        change = means.take(box) - refined
        change *= self._shares(means.channel(0).take(box.grown(self.RIM)))
        change += refined
        return change

    def _shares(self, luma: np.ndarray) -> np.ndarray:
        middle = luma[..., 1:-1, 1:-1]
        slopes = abs(luma[..., 2:, 1:-1] - middle) + abs(luma[..., 1:-1, 2:] - middle)
        slopes += np.float32(1e-3)  # so that a blank area counts as no drawing
        carrying = np.square(box_sums(slopes, WINDOW) / WINDOW) / box_sums(
            np.square(slopes), WINDOW
        )
        least, drawn, photographed = self.mix.blend, self.mix.drawn, self.mix.photographed
        sureness = np.clip((photographed - carrying) / (photographed - drawn), 0, 1)
        return least + (1 - least) * sureness
