"""Wiener's filter in a sliding DCT. It gives back the texture that averaging has flattened."""

from dataclasses import dataclass

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.arguments import aligned
from pnlm_kernels.jobs import BLOCK, WIENER_STEP
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout
from ..noise.psd import NoisePSD, dct_matrix
from ..regions import Box, FloatPlanes, Halo
from .stages import Checkpoint


@dataclass(frozen=True)
class WienerParameters:
    """A coefficient's gain is P / (P + noise_scale × its noise), where P is the pilot's power
    there.
    """

    noise_scale: float
    neighbours: float  # the say that the two adjacent coefficients have in P
    pilot_shrinkage: float  # the share of the pilot that goes too, where the gain is 0
    blend: float  # of the change to the pilot that is made
    dc_blend: float  # the same, for a block's mean


class Wiener:
    halo = Halo(0, BLOCK - 1)

    def __init__(self, gains: WienerParameters, psd: NoisePSD, strength: float) -> None:
        self.gains = gains
        variances = psd.coefficient_variances(dct_matrix(BLOCK))
        self.noise = (gains.noise_scale * strength**2 * variances).astype(np.float32)
        self.noise[:, 0, 0] = 0
        self.shares = np.full((BLOCK, BLOCK), gains.blend, np.float32)
        self.shares[0, 0] = gains.dc_blend

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        depth, height, width = box.shape
        canvas = BufferLayout(box, Halo(0, BLOCK))
        variance = canvas.draw_variance(noisy)
        out = canvas.blank(len(noisy.pixels))
        for channel, noise in enumerate(self.noise):
            data, guess = (canvas.draw(block.channel(channel)) for block in (noisy, pilot))
            for z in range(depth):
                checkpoint()
                job = jobs.Wiener(
                    noisy=canvas.corner(data, z),
                    pilot=canvas.corner(guess, z),
                    variance=canvas.corner_if_any(variance, z),
                    out=canvas.corner(out, z, channel=channel),
                    height=height,
                    width=width,
                    row=canvas.row,
                    phase=box.start[1] % WIENER_STEP,
                    noise=noise,
                    shares=self.shares,
                    scratch=aligned(jobs.wiener_scratch(height)),
                    neighbours=self.gains.neighbours,
                    pilot_shrinkage=self.gains.pilot_shrinkage,
                )
                kernel("wiener")(job)
        return canvas.inner(out)
