"""The recursive form of the average in time, for frames that arrive in order.

Each frame is averaged with the previous frame's average, which stands for all earlier frames. That
takes one search for motion in place of one for each neighbour. As in a Kalman filter, the old
average counts as the number of frames that it holds. Where a patch fails its test, at a cut or
behind a moving object, the average starts again from the new frame.
"""

from collections.abc import Sequence

import numpy as np

from pnlm_kernels.filters.motion_arguments import MOTION_BLOCK

from ..methods.stages import Checkpoint
from ..tiles.buffers import MARGIN, BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from .averaging import Frame, FrameComparison, FrameMean
from .motion import CONTEXT_BLOCKS, REACH_BLOCKS
from .temporal import AfterAverage

# A recursive average that gives the new frame the weight 1 / n has the noise of 2n − 1 frames, so
# this would be 2. It is lower, so that the spatial stages also smooth the errors of alignment.
COUNT_GAIN = 1.3
# An average is long if it leaves less than this fraction of the variance in this share of a frame.
LITTLE_NOISE, USUAL_SHARE = 0.35, 0.75


class RecursiveAverage:
    """The steps of the recursion over whole frames, whose extent is `box`."""

    def __init__(self, comparison: FrameComparison, box: Box) -> None:
        self.comparison, self.box = comparison, box.at(0)
        self.aligner = comparison.aligner(self.box, self.box)
        self.layout = BufferLayout(self.box, Halo(0, 0), self.aligner.fine.extent)

    def prepare(self, frame: FloatPlanes) -> Frame:
        return Frame.of(frame, self.aligner)

    def begin(self, own: Frame) -> FrameMean:
        return FrameMean(own, self.comparison, self.aligner, COUNT_GAIN)

    def add_past(
        self, mean: FrameMean, past: Frame | None, is_last: bool = False
    ) -> tuple[FloatPlanes, Frame]:
        """Add the previous average to `mean`. Return the result, and the next frame's `past`.

        The coarse search of the next frame still uses this noisy one, which saves halving again.
        """
        average = mean.add([[past]] if past else [], self.layout, is_last)
        counts = np.pad(mean.counts, CONTEXT_BLOCKS + REACH_BLOCKS, "edge")
        variances = mean.own.block_variances / (1 + COUNT_GAIN * (counts - 1))
        fine = self.aligner.fine.read(average)
        return average, mean.own._replace(
            fine=fine, variance=None, block_variances=variances, count_gain=COUNT_GAIN
        )

    def add_future(self, mean: FrameMean, future: Sequence[Frame]) -> FloatPlanes:
        """Add the frames that follow, and return the average with its variance."""
        extent = BufferLayout(self.aligner.blocks, MARGIN).extent
        return mean.add([future], BufferLayout(self.box, Halo(0, 0), extent))

    def carry_over(self, past: Frame, before: Frame, after: Frame) -> Frame:
        """Convert an average to the units of a new noise model.

        `before` and `after` are the last frame in it, as the old and the new model scale it.
        """
        old, new, average = (self.layout.inner(each.fine) for each in (before, after, past))
        sampled = (..., slice(None, None, 4), slice(None, None, 4))
        spread = old[sampled].std()
        gain = new[sampled].std() / spread if spread else 0
        converted = self.layout.wrap(self.layout.empty(len(new)))
        np.subtract(average, old, out=converted.pixels)
        converted.pixels[...] *= gain
        converted.pixels[...] += new
        fractions = past.block_variances / before.block_variances
        fine = self.aligner.fine.read(converted)
        return past._replace(
            fine=fine, coarse=after.coarse, block_variances=after.block_variances * fractions
        )


def is_long(mean: FrameMean, average: FloatPlanes) -> bool:
    """Return whether nearly all of an average holds so many frames that little noise is left."""
    assert average.variance is not None
    middles = slice(MOTION_BLOCK // 2, None, MOTION_BLOCK)
    centres = ..., middles, middles
    left = average.variance[centres]
    if mean.own.variance is not None:
        left = left / mean.aligner.fine.view(mean.own.variance, average.box)[centres]
    return bool(np.count_nonzero(left < LITTLE_NOISE) > USUAL_SHARE * left.size)


class FromAverage:
    """The stage that runs `finish` on the tiles of one frame, whose whole `average` is known."""

    def __init__(self, average: FloatPlanes, finish: AfterAverage) -> None:
        self.average, self.finish, self.halo = average, finish, finish.halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        frame, average = noisy.plane(box.start[0]), self.average
        needed = box.at(0).grown(self.halo).within(frame.box)
        layout = BufferLayout.beside(frame, needed, Halo(0, 0))
        tile = layout.wrap(layout.empty(len(average.pixels)), layout.empty(1))
        assert tile.variance is not None and average.variance is not None
        tile.pixels[...] = average.pixels[:, *needed.slices(average.box)]
        tile.variance[...] = average.variance[:, *needed.slices(average.box)]
        return self.finish(frame, tile, box.at(0), checkpoint).at(box.start[0])
