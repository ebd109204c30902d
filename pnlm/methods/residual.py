"""The residual test. What was removed should be noise, and detail that exceeds it is restored."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels import signatures
from pnlm_kernels.loader import kernel
from pnlm_kernels.signatures import RESTORE_HALO, SCALES

from ..buffers import BufferLayout
from ..noise.psd import NoisePSD
from ..regions import Box, FloatPlanes, Halo
from .pyramid import double, halve
from .stages import Checkpoint


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of the residual test, in standard deviations of the noise at each scale.

    Nothing is restored up to `lower`, and everything from `upper` on. `single_pixel_extra` is added
    to both for the residual before any smoothing.
    """

    lower: float
    upper: float
    single_pixel_extra: float


class Restore:
    """The stage that restores significant detail from the residual, noisy − pilot.

    It ends a chain. Each channel is tested on its own, so colour counts as much as luma.
    `pnlm_kernels.restore` describes the test.
    """

    halo = Halo(0, RESTORE_HALO)

    def __init__(self, bounds: Thresholds, psd: NoisePSD, strength: float) -> None:
        variances = strength**2 * psd.smoothed_variances(SCALES)
        extra = bounds.single_pixel_extra * (np.arange(SCALES + 1) == 0)
        lower_power, upper_power = (
            variances * (bound + extra) ** 2 for bound in (bounds.lower, bounds.upper)
        )
        self.limits = lower_power.astype(np.float32)
        self.slopes = (1 / (upper_power - lower_power)).astype(np.float32)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """Return the pilot (channels, z, y, x) over `box`, with the detail restored."""
        depth, height, width = box.shape
        layout = BufferLayout(box, self.halo)
        variance, result = layout.copy_variance_in(noisy), layout.copy_in(pilot)
        scratch_layout = BufferLayout(Box((0, 0, 0), (1, height, width)), self.halo)
        scratch = scratch_layout.zeros(signatures.RESTORE_PLANES)
        for channel in range(len(result)):
            data = layout.copy_in(noisy.channel(channel))
            for z in range(depth):
                checkpoint()
                args = signatures.RestoreArguments(
                    noisy=layout.origin(data, z),
                    result=layout.origin(result, z, channel=channel),
                    variance=layout.optional_origin(variance, z),
                    height=height,
                    width=width,
                    row_stride=layout.row_stride,
                    plane_stride=scratch_layout.channel_stride,
                    limits=self.limits[channel],
                    slopes=self.slopes[channel],
                    scratch=scratch_layout.origin(scratch),
                )
                kernel("restore")(args)
        return layout.inner(result)


class RestoreWide:
    """The stage that runs the residual test at half the size, where it sees twice as far.

    It restores what is too faint for a patch, but significant over tens or hundreds of pixels.
    """

    halo = Halo(0, 2 * RESTORE_HALO + 4)

    def __init__(self, bounds: Thresholds, psd: NoisePSD, strength: float) -> None:
        self.test = Restore(bounds, psd.halved(), strength)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """Return the pilot (channels, z, y, x) over `box`, with the detail restored."""
        outer = box.grown(self.halo).within(noisy.box)
        coarse_box = box.halved().grown(Halo(0, 1)).within(outer.halved())
        coarse_outer = coarse_box.grown(self.test.halo).within(outer.halved())
        residual = FloatPlanes(noisy.take(outer) - pilot.take(outer), outer)
        variance = None
        if noisy.variance is not None:
            variance = halve(noisy.with_pixels(noisy.variance), coarse_outer)
        coarse = FloatPlanes(halve(residual, coarse_outer), coarse_outer, variance)
        nothing = coarse.with_pixels(np.zeros_like(coarse.pixels))
        detail = self.test(coarse, nothing, coarse_box, checkpoint)
        return pilot.take(box) + double(FloatPlanes(detail, coarse_box), box)
