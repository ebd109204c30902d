"""The interface of a denoising stage, and the stages that combine other stages."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from ..regions import Box, FloatPlanes, Halo

# Stages call a checkpoint between kernel calls. It raises if the work has been cancelled.
Checkpoint = Callable[[], None]


class Stage(Protocol):
    """One step of denoising. Its result at a pixel depends only on the input within `halo`."""

    halo: Halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """Return the estimate (channels, z, y, x) over `box`.

        `pilot` is the estimate so far, or `noisy` itself. Both cover `box` grown by `halo`, as far
        as the image goes. A pixel's result must not depend on `box`, down to its last bit.
        """


class Chain:
    """The stage that runs `stages` in order, with each one's result as the next one's pilot."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self.halo = _total_halo(stages)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        for done, stage in enumerate(self.stages, 1):
            # Each stage also computes the halo that the later stages will read.
            needed = box.grown(_total_halo(self.stages[done:])).within(noisy.box)
            pilot = FloatPlanes(stage(noisy, pilot, needed, checkpoint), needed)
        return pilot.take(box)


def _total_halo(stages: Sequence[Stage]) -> Halo:
    return reduce(Halo.plus, (stage.halo for stage in stages), Halo(0, 0))


class LumaAndChroma:
    """The stage that denoises luma and chroma with different strengths.

    The channels marked in `chroma` (channels,) come from the stage `colour`, or stay noisy if that
    is None. The others come from the stage `luma`.
    """

    def __init__(self, luma: Stage, colour: Stage | None, chroma: np.ndarray) -> None:
        self.luma, self.colour, self.chroma = luma, colour, chroma
        # The two stages differ only in strength, so their halos are equal.
        self.halo = luma.halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        colour = self.colour(noisy, pilot, box, checkpoint) if self.colour else noisy.take(box)
        luma = self.luma(noisy, pilot, box, checkpoint)
        return np.where(self.chroma[:, None, None, None], colour, luma)


class ChromaOnly:
    """The stage that runs `stage` on the pilot's channels that `chroma` (channels,) marks.

    It overwrites the pilot, so it must be the last stage of a chain.
    """

    def __init__(self, stage: Stage, chroma: np.ndarray) -> None:
        self.stage, self.halo = stage, stage.halo
        # This is the number of luma channels, which come first.
        self.luma = int(np.count_nonzero(~chroma))

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        variance = (
            None if noisy.variance is None else noisy.with_pixels(noisy.variance).take(pilot.box)
        )
        colour = FloatPlanes(pilot.pixels[self.luma :], pilot.box, variance)
        result = pilot.take(box)
        result[self.luma :] = self.stage(colour, colour, box, checkpoint)
        return result
