"""An empirical Wiener filter in a sliding DCT, which restores texture that averaging flattened."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels.filters.wiener_arguments import WienerArguments, wiener_scratch
from pnlm_kernels.runtime.arguments import aligned
from pnlm_kernels.runtime.loader import kernel
from pnlm_kernels.simd.blocks import BLOCK

from ..noise.psd import NoisePSD, dct_matrix
from ..tiles.buffers import BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from .stages import Checkpoint


@dataclass(frozen=True)
class WienerParameters:
    """The constants of the Wiener stage.

    A DCT coefficient's gain is P / (P + `noise_scale` × its noise variance), where P is the pilot's
    power in that coefficient.

    - `neighbours` is the weight of the two adjacent coefficients in P.
    - `pilot_shrinkage` is the fraction of the pilot that is also removed where the gain is 0.
    - `blend` is the fraction of the change to the pilot that is applied.
    - `dc_blend` is the same fraction for a block's mean.
    - `step` is the distance between the rows at which blocks begin. They begin at every column.
    """

    noise_scale: float
    neighbours: float
    blend: float
    dc_blend: float
    pilot_shrinkage: float = 1.0
    step: int = 2


class Wiener:
    """The stage that filters overlapping 8 × 8 blocks of each channel, and aggregates them.

    `psd` gives each coefficient's noise, whose standard deviation is multiplied by `strength`.
    """

    halo = Halo(0, BLOCK - 1)

    def __init__(self, gains: WienerParameters, psd: NoisePSD, strength: float) -> None:
        self.parameters = gains
        variances = psd.coefficient_variances(dct_matrix(BLOCK))
        self.noise = (gains.noise_scale * strength**2 * variances).astype(np.float32)
        # A block's mean has a gain of 1, so that an offset in the data changes nothing.
        self.noise[:, 0, 0] = 0
        self.blend = np.full((BLOCK, BLOCK), gains.blend, np.float32)
        self.blend[0, 0] = gains.dc_blend

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the filtered planes over `box`."""
        depth, height, width = box.shape
        layout = BufferLayout.beside(noisy, box, Halo(0, BLOCK))
        variance = layout.read_variance(noisy)
        out = layout.empty(len(noisy.pixels))
        noisy_buffer, pilot_buffer = layout.read(noisy), layout.read(pilot)
        for channel, noise in enumerate(self.noise):
            for z in range(depth):
                checkpoint()
                args = WienerArguments(
                    noisy=layout.origin(noisy_buffer, z, channel=channel),
                    pilot=layout.origin(pilot_buffer, z, channel=channel),
                    variance=layout.optional_origin(variance, z),
                    out=layout.origin(out, z, channel=channel),
                    height=height,
                    width=width,
                    row_stride=layout.row_stride,
                    step=self.parameters.step,
                    phase=-box.start[1] % self.parameters.step,
                    noise=noise,
                    blend=self.blend,
                    scratch=aligned(wiener_scratch(height)),
                    neighbour_weight=self.parameters.neighbours,
                    pilot_shrinkage=self.parameters.pilot_shrinkage,
                )
                kernel("wiener")(args)
        return layout.wrap(out)
