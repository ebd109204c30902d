"""The interface of a denoising stage, and the stages that combine other stages."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from ..tiles.buffers import BufferLayout, aligned_within
from ..tiles.regions import Box, FloatPlanes, Halo

# Stages call a checkpoint between kernel calls. It raises if the work has been cancelled.
Checkpoint = Callable[[], None]


class Stage(Protocol):
    """One step of denoising. Its result at a pixel depends only on the input within `halo`."""

    halo: Halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`.

        `pilot` is the estimate so far, or `noisy` itself. Both cover `box` grown by `halo`, as far
        as the image goes. A pixel's result must not depend on `box`, down to its last bit.
        The caller may write to the result.
        """


class Chain:
    """The stage that runs `stages` in order, with each one's result as the next one's pilot."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages: list[Stage] = []
        for stage in stages:  # A chain within a chain would only pass its arguments on.
            self.stages += stage.stages if isinstance(stage, Chain) else [stage]
        self.halo = _total_halo(stages)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        # Each stage also computes the halo that the next one will read.
        boxes = [box]
        for stage in self.stages[:0:-1]:
            boxes.append(aligned_within(boxes[-1].grown(stage.halo), noisy.box))
        for stage, needed in zip(self.stages, boxes[::-1], strict=True):
            pilot = stage(noisy, pilot, needed, checkpoint)
        return pilot


def _total_halo(stages: Sequence[Stage]) -> Halo:
    return reduce(Halo.plus, (stage.halo for stage in stages), Halo(0, 0))


class ChromaOnly:
    """The stage that runs `stage` on the pilot's channels that `chroma` (channels,) marks.

    It overwrites the pilot, so it must follow a stage whose result nothing else uses.
    """

    def __init__(self, stage: Stage, chroma: np.ndarray) -> None:
        self.stage, self.halo = stage, stage.halo
        # This is the number of luma channels, which come first.
        self.luma = int(np.count_nonzero(~chroma))

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        chroma = slice(self.luma, None)
        layout = BufferLayout.beside(noisy, pilot.box, Halo(0, 0))
        buffer = layout.read(pilot)
        colour = layout.wrap(buffer[chroma], layout.read_variance(noisy))
        result = BufferLayout(box, Halo(0, 0), layout.extent).wrap(buffer)
        result.pixels[chroma] = self.stage(colour, colour, box, checkpoint).pixels
        return result
