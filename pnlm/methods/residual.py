"""What was removed should be noise. What stands clear of the noise goes back."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.jobs import SCALES, TEST_REACH
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout
from ..noise.psd import NoisePSD
from ..regions import Box, FloatPlanes, Halo
from .stages import Checkpoint


@dataclass(frozen=True)
class Thresholds:
    """In deviations of the noise at each scale."""

    lower: float  # up to here nothing goes back
    upper: float  # from here on all does
    single_pixel_extra: float  # added to both, for the residual before any smoothing


class Restore:
    """Ends a chain. Each plane is tested on its own, so colour counts as much as luma."""

    halo = Halo(0, TEST_REACH)

    def __init__(self, bounds: Thresholds, psd: NoisePSD, strength: float) -> None:
        variances = strength**2 * psd.smoothed_variances(SCALES)
        extra = bounds.single_pixel_extra * (np.arange(SCALES + 1) == 0)
        closed, opened = (
            variances * (bound + extra) ** 2 for bound in (bounds.lower, bounds.upper)
        )
        self.limits = closed.astype(np.float32)
        self.slopes = (1 / (opened - closed)).astype(np.float32)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        depth, height, width = box.shape
        canvas = BufferLayout(box, self.halo)
        variance, result = canvas.draw_variance(noisy), canvas.draw(pilot)
        flat = BufferLayout(Box((0, 0, 0), (1, height, width)), self.halo)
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
