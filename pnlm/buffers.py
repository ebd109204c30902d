"""The memory layout that kernels read and write."""

import numpy as np

from pnlm_kernels.arguments import aligned, round_up
from pnlm_kernels.jobs import OVERRUN, WRITTEN_MULTIPLE, Blend
from pnlm_kernels.loader import kernel

from .regions import Box, FloatPlanes, Halo


class BufferLayout:
    """`box` with a margin around it, in rows that begin on a vector boundary.

    `row`, `layer` and `plane` are the strides along y, z and the channels.
    """

    def __init__(self, box: Box, margin: Halo) -> None:
        self.box = box
        self.margin = margin
        self.outer = box.grown(margin)
        depth, height, _ = self.outer.shape
        width = box.shape[2]
        self._left = round_up(margin.pixels)
        written = round_up(width, WRITTEN_MULTIPLE)
        self.row = round_up(self._left + max(width + margin.pixels, written))
        self.layer = height * self.row
        self.plane = depth * self.layer

    def blank(self, channels: int) -> np.ndarray:
        """Zeros over the outer box. Kernels may read, but never use, a little beyond it."""
        depth, height, _ = self.outer.shape
        slack = 2 * (self.row + self._left + OVERRUN)
        return aligned(channels, depth, height, self.row, slack=slack)

    def draw(self, block: FloatPlanes) -> np.ndarray:
        planes = self.blank(len(block.pixels))
        block.take(self.outer, self.view(planes, self.outer))
        return planes

    def draw_variance(self, block: FloatPlanes) -> np.ndarray | None:
        return None if block.variance is None else self.draw(block.holding(block.variance))

    def view(self, planes: np.ndarray, box: Box) -> np.ndarray:
        """The part of `planes` that holds `box`."""
        return planes[..., self._left - self.margin.pixels :][:, *box.slices(self.outer)]

    def inner(self, planes: np.ndarray) -> np.ndarray:
        return self.view(planes, self.box)

    def corner(self, planes: np.ndarray, z: int = 0, y: int = 0, channel: int = 0) -> np.ndarray:
        """What a kernel is given: a view that begins in the box's first column."""
        return planes[channel, self.margin.planes + z, self.margin.pixels + y :, self._left :]

    def corner_if_any(self, planes: np.ndarray | None, z: int = 0, y: int = 0) -> np.ndarray | None:
        return None if planes is None else self.corner(planes, z, y)


def put_noise_back(
    pilot: np.ndarray, noisy: np.ndarray, in_data: float, in_guide: float, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turns two drawn images, in place, into what is averaged and what is matched on.

    Each is the pilot with its share of the noise put back. The second is scaled by `gains`.
    """
    for data, guide, gain in zip(pilot, noisy, gains, strict=True):
        job = Blend(
            data=data,
            guide=guide,
            length=data.size,
            data_noise=in_data,
            guide_noise=in_guide,
            gain=gain,
        )
        kernel("blend")(job)
    return pilot, noisy
