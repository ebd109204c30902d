"""The stack mode `time`: a motion-compensated average of frames, followed by spatial denoising.

The average comes with the variance of the noise that is left at each pixel. So a cut, a sudden
event or a repeated frame gets the full spatial filter.
"""

from typing import NamedTuple

import numpy as np

from ..methods.stages import Checkpoint, Stage
from ..tiles.buffers import MARGIN, BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from . import motion
from .averaging import Frame, FrameComparison, FrameMean


class AfterAverage(NamedTuple):
    """The steps that turn the average around a frame into its estimate.

    `events` restores what the average has lost of the frame's own content, and `spatial` removes
    the noise that is left.
    """

    events: Stage | None
    spatial: Stage

    @property
    def halo(self) -> Halo:
        return self.spatial.halo.plus(self.events.halo) if self.events else self.spatial.halo

    def __call__(
        self, frame: FloatPlanes, average: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`, at z = 0. The average is overwritten."""
        if self.events:
            needed = box.grown(self.spatial.halo).within(frame.box)
            average = self.events(frame, average, needed, checkpoint)
        return self.spatial(average, average, box, checkpoint)


class Temporal:
    """The stage that averages a window of `frames` aligned frames, and then runs `finish`.

    The recursive average uses its parts too. It runs `light_finish` where little noise is left.
    """

    def __init__(
        self,
        comparison: FrameComparison,
        frames: int,
        finish: AfterAverage,
        light_finish: AfterAverage,
    ) -> None:
        self.comparison, self.finish, self.light_finish = comparison, finish, light_finish
        self.halo = Halo(frames // 2, motion.HALO).plus(comparison.halo).plus(finish.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`, where z is time."""
        averaged = box.at(0).grown(self.finish.halo).within(noisy.box.at(0))
        aligner = self.comparison.aligner(averaged, noisy.box)
        layout = BufferLayout(averaged, Halo(0, 0), BufferLayout(aligner.blocks, MARGIN).extent)
        result = np.empty((len(noisy.pixels), *box.shape), np.float32)
        # Each frame is prepared once, and kept for as long as it is a neighbour.
        window: dict[int, Frame] = {}
        for index, z in enumerate(range(box.start[0], box.stop[0])):
            first = max(z - self.halo.planes, noisy.box.start[0])
            nearby = range(first, min(z + self.halo.planes + 1, noisy.box.stop[0]))
            window = {t: window.get(t) or Frame.of(noisy.plane(t), aligner) for t in nearby}
            checkpoint()
            sides = range(z - 1, nearby.start - 1, -1), range(z + 1, nearby.stop)
            mean = FrameMean(window[z], self.comparison, aligner)
            average = mean.add([[window[t] for t in side] for side in sides], layout)
            estimate = self.finish(noisy.plane(z), average, box.at(0), checkpoint)
            result[:, index : index + 1] = estimate.pixels
        return FloatPlanes(result, box)
