"""What was removed should be noise. What stands clear of the noise goes back."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.jobs import SCALES, TEST_REACH
from pnlm_kernels.loader import kernel

from ..canvas import Canvas
from ..noise.grain import Grain
from ..regions import Block, Box, Reach
from .stages import Checkpoint


@dataclass(frozen=True)
class Bounds:
    """In deviations of the noise at each scale."""

    closed: float  # up to here nothing goes back
    open: float  # from here on all does
    single_pixels: float  # added to both, for the residual before any smoothing


class Restore:
    """Ends a chain. Each plane is tested on its own, so colour counts as much as luma."""

    reach = Reach(0, TEST_REACH)

    def __init__(self, bounds: Bounds, grain: Grain, strength: float) -> None:
        variances = strength**2 * grain.smoothed_variances(SCALES)
        extra = bounds.single_pixels * (np.arange(SCALES + 1) == 0)
        closed, opened = (
            variances * (bound + extra) ** 2 for bound in (bounds.closed, bounds.open)
        )
        self.limits = closed.astype(np.float32)
        self.slopes = (1 / (opened - closed)).astype(np.float32)

    def __call__(self, noisy: Block, pilot: Block, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        depth, height, width = box.shape
        canvas = Canvas(box, self.reach)
        variance, result = canvas.draw_variance(noisy), canvas.draw(pilot)
        flat = Canvas(Box((0, 0, 0), (1, height, width)), self.reach)
        scratch = flat.blank(jobs.RESTORE_PLANES)
        for channel in range(len(result)):
            data = canvas.draw(noisy.channel(channel))
            for z in range(depth):
                checkpoint()
                job = jobs.Restore(
                    noisy=canvas.corner(data, z),
                    result=canvas.corner(result, z, channel=channel),
                    variance=canvas.corner_if_any(variance, z),
                    height=height,
                    width=width,
                    row=canvas.row,
                    plane=flat.plane,
                    limits=self.limits[channel],
                    slopes=self.slopes[channel],
                    scratch=flat.corner(scratch),
                )
                kernel("restore")(job)
        return canvas.inner(result)
