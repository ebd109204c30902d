"""The residual test. What was removed should be noise, and detail that exceeds it is restored."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels.filters.restore_arguments import (
    RESTORE_HALO,
    SCALES,
    RestoreArguments,
    restore_pitch,
    restore_scratch,
)
from pnlm_kernels.runtime.arguments import aligned
from pnlm_kernels.runtime.loader import kernel

from ..noise.psd import NoisePSD
from ..tiles.buffers import BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from .pyramid import double, halve_with_variance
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

    It ends a chain. Each channel is tested on its own, and `strength` may be (channels, 1).
    `pnlm_kernels.filters.restore` describes the test.
    """

    halo = Halo(0, RESTORE_HALO)

    def __init__(self, bounds: Thresholds, psd: NoisePSD, strength: float | np.ndarray) -> None:
        variances = strength**2 * psd.smoothed_variances(SCALES)
        extra = bounds.single_pixel_extra * (np.arange(SCALES + 1) == 0)
        lower_power, upper_power = (
            variances * (bound + extra) ** 2 for bound in (bounds.lower, bounds.upper)
        )
        self.limits = lower_power.astype(np.float32)
        self.slopes = (1 / (upper_power - lower_power)).astype(np.float32)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the pilot over `box`, with the detail restored."""
        depth, height, width = box.shape
        layout = BufferLayout.beside(noisy, box, self.halo)
        variance, estimate = layout.read_variance(noisy), layout.read(pilot)
        data = layout.read(noisy)
        result = layout.empty(len(data))
        pitch = restore_pitch(width)
        scratch = aligned(restore_scratch(pitch), is_cleared=False)
        for channel in range(len(result)):
            for z in range(depth):
                checkpoint()
                args = RestoreArguments(
                    noisy=layout.origin(data, z, channel=channel),
                    pilot=layout.origin(estimate, z, channel=channel),
                    out=layout.origin(result, z, channel=channel),
                    variance=layout.optional_origin(variance, z),
                    height=height,
                    width=width,
                    row_stride=layout.row_stride,
                    limits=self.limits[channel],
                    slopes=self.slopes[channel],
                    blend_until=np.zeros(pitch, np.int32),
                    scratch=scratch,
                    pitch=pitch,
                )
                kernel("restore")(args)
        return layout.wrap(result)


class RestoreWide:
    """The stage that runs the residual test at half the size, where it sees twice as far.

    It restores what is too faint for a patch, but significant over tens or hundreds of pixels. It
    overwrites the pilot over the box.
    """

    halo = Halo(0, 2 * RESTORE_HALO + 4)

    def __init__(self, bounds: Thresholds, psd: NoisePSD, strength: float) -> None:
        self.test = Restore(bounds, psd.halved(), strength)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the pilot over `box`, with the detail restored."""
        coarse_extent = box.grown(self.halo).within(noisy.box).halved()
        coarse_box = box.halved().grown(Halo(0, 1)).within(coarse_extent)
        coarse_outer = coarse_box.grown(self.test.halo).within(coarse_extent)
        residual = halve_with_variance(noisy, coarse_outer, less=pilot)
        layout = BufferLayout.beside(residual, coarse_outer, Halo(0, 0))
        nothing = layout.wrap(layout.zeros(len(residual.pixels)))
        detail = self.test(residual, nothing, coarse_box, checkpoint)
        layout = BufferLayout.beside(pilot, box, Halo(0, 0))
        result = layout.wrap(layout.read(pilot), layout.read_variance(pilot))
        double(result.pixels, detail, box, base=result.pixels)
        return result
