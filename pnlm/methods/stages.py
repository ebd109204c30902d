"""What every denoising step looks like, and how steps follow one another."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from ..regions import Box, FloatPlanes, Halo

Checkpoint = Callable[[], None]  # called between kernel calls; raises if the work is cancelled


class Stage(Protocol):
    halo: Halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """The estimate (channels, z, y, x) over `box`.

        `pilot` is the estimate so far, or `noisy` itself. Both cover `box` grown by `reach`, as far
        as the image goes. A pixel's result must not depend on `box`, down to its last bit.
        """


class Chain:
    """Stages in a row, each guided by the result of the one before."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self.halo = _total_reach(stages)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        for done, stage in enumerate(self.stages, 1):
            needed = box.grown(_total_reach(self.stages[done:])).within(noisy.box)
            pilot = FloatPlanes(stage(noisy, pilot, needed, checkpoint), needed)
        return pilot.take(box)


def _total_reach(stages: Sequence[Stage]) -> Halo:
    return reduce(Halo.plus, (stage.halo for stage in stages), Halo(0, 0))


class LumaAndChroma:
    """Takes the `chroma` planes from a second run, or leaves them as they are if there is none."""

    def __init__(self, luma: Stage, colour: Stage | None, chroma: np.ndarray) -> None:
        self.luma, self.colour, self.chroma = luma, colour, chroma
        self.halo = luma.halo  # the two differ in strength only

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        colour = self.colour(noisy, pilot, box, checkpoint) if self.colour else noisy.take(box)
        luma = self.luma(noisy, pilot, box, checkpoint)
        return np.where(self.chroma[:, None, None, None], colour, luma)


class ChromaOnly:
    """Ends a chain: runs `stage` on the pilot's `chroma` planes, in place."""

    def __init__(self, stage: Stage, chroma: np.ndarray) -> None:
        self.stage, self.halo = stage, stage.halo
        self.luma = int(np.count_nonzero(~chroma))  # these planes come first

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        variance = None if noisy.variance is None else noisy.holding(noisy.variance).take(pilot.box)
        colour = FloatPlanes(pilot.pixels[self.luma :], pilot.box, variance)
        result = pilot.take(box)
        result[self.luma :] = self.stage(colour, colour, box, checkpoint)
        return result
