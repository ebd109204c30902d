"""The memory layout of the buffers that kernels read and write."""

import numpy as np

from pnlm_kernels.arguments import aligned, round_up
from pnlm_kernels.loader import kernel
from pnlm_kernels.signatures import OVERRUN, WRITTEN_MULTIPLE, BlendArguments

from .regions import Box, FloatPlanes, Halo


class BufferLayout:
    """The layout of float32 buffers that cover `box` and a halo around it.

    A buffer has the shape (channels, z, y, row_stride). Its rows are padded so that the box's first
    column lies on a vector boundary. `outer` is the box with its halo. `row_stride`, `z_stride` and
    `channel_stride` count elements.
    """

    def __init__(self, box: Box, halo: Halo) -> None:
        self.box = box
        self.halo = halo
        self.outer = box.grown(halo)
        depth, height, _ = self.outer.shape
        width = box.shape[2]
        self._left = round_up(halo.pixels)
        written = round_up(width, WRITTEN_MULTIPLE)
        self.row_stride = round_up(self._left + max(width + halo.pixels, written))
        self.z_stride = height * self.row_stride
        self.channel_stride = depth * self.z_stride

    def zeros(self, channels: int) -> np.ndarray:
        """Return a buffer of zeros. Kernels may read, but never use, a little memory beyond it."""
        depth, height, _ = self.outer.shape
        padding = 2 * (self.row_stride + self._left + OVERRUN)
        return aligned(channels, depth, height, self.row_stride, padding=padding)

    def copy_in(self, image: FloatPlanes) -> np.ndarray:
        """Return a new buffer that holds `image` over the outer box, mirrored beyond its edges."""
        planes = self.zeros(len(image.pixels))
        image.take(self.outer, self.view(planes, self.outer))
        return planes

    def copy_variance_in(self, image: FloatPlanes) -> np.ndarray | None:
        """Return a new buffer that holds the image's variance map, or None if it has none."""
        return None if image.variance is None else self.copy_in(image.with_pixels(image.variance))

    def view(self, planes: np.ndarray, box: Box) -> np.ndarray:
        """Return the view (channels, z, y, x) of a buffer that holds `box`."""
        return planes[..., self._left - self.halo.pixels :][:, *box.slices(self.outer)]

    def inner(self, planes: np.ndarray) -> np.ndarray:
        """Return the view (channels, z, y, x) of a buffer without its halo."""
        return self.view(planes, self.box)

    def origin(self, planes: np.ndarray, z: int = 0, y: int = 0, channel: int = 0) -> np.ndarray:
        """Return the view (y, x) that a kernel takes, which begins at (z, y, 0) of the box."""
        return planes[channel, self.halo.planes + z, self.halo.pixels + y :, self._left :]

    def optional_origin(
        self, planes: np.ndarray | None, z: int = 0, y: int = 0
    ) -> np.ndarray | None:
        """Return the `origin` of a buffer, or None if there is no buffer."""
        return None if planes is None else self.origin(planes, z, y)


def add_noise_back(
    pilot: np.ndarray, noisy: np.ndarray, data_noise: float, guide_noise: float, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn two buffers, in place, into the data that is averaged and the guide that is matched.

    Each result is pilot + f × (noisy − pilot), where the fraction f is `data_noise` or
    `guide_noise`. The guide is then multiplied by `gains` (channels,). Return (data, guide).
    """
    for data, guide, gain in zip(pilot, noisy, gains, strict=True):
        args = BlendArguments(
            data=data,
            guide=guide,
            length=data.size,
            data_noise=data_noise,
            guide_noise=guide_noise,
            gain=gain,
        )
        kernel("blend")(args)
    return pilot, noisy
