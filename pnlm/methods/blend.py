"""Blends a first estimate back into its refinement.

Non-local means and collaborative filtering err in different places, so a little of the former
improves the latter.
"""

from ..tiles.arithmetic import mix
from ..tiles.buffers import BufferLayout, aligned_within
from ..tiles.regions import Box, FloatPlanes, Halo
from .stages import Checkpoint, Stage


class Blend:
    """Runs `first`, then `refinement` with that result as its pilot, and averages the two.

    `first` has the weight `fraction` in the average.
    """

    def __init__(self, first: Stage, refinement: Stage, fraction: float) -> None:
        self.first = first
        self.refinement = refinement
        self.fraction = fraction
        self.halo = first.halo.plus(refinement.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        outer = aligned_within(box.grown(self.refinement.halo), noisy.box)
        first = self.first(noisy, pilot, outer, checkpoint)
        layout = BufferLayout.beside(noisy, box, Halo(0, 0))
        refined = layout.read(self.refinement(noisy, first, box, checkpoint))
        return layout.wrap(mix(layout, refined, layout.read(first), self.fraction))
