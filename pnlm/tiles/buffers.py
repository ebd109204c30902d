"""The memory in which a tile stays from its stabilisation to its result.

At each scale of the pyramid, all buffers of a tile have one *extent*: the tile, its halo and a
margin. So they have the same strides, and a kernel can read one stage's result where it lies. At
the image's edge, the margin is filled by mirroring. A stage that needs more room than the margin,
as a 3-D search does, works on a copy.

A buffer is not cleared, and holds arbitrary values outside the box that was written. Kernels read
some of those into lanes whose results nobody uses.
"""

from dataclasses import dataclass, replace

import numpy as np

from pnlm_kernels.runtime.arguments import ALIGNMENT, OVERRUN, WRITTEN_MULTIPLE, aligned, round_up

from .regions import Box, FloatPlanes, Halo, mirror_outwards

MARGIN = Halo(0, 16)  # This holds the halo of any one 2-D stage, at the presets' own sizes.


@dataclass(frozen=True, kw_only=True)
class BufferedPlanes(FloatPlanes):
    """Planes whose `pixels` and `variance` are views of buffers that cover `extent`."""

    extent: Box
    buffer: np.ndarray
    variance_buffer: np.ndarray | None = None

    def plane(self, z: int) -> "BufferedPlanes":
        one = slice(z - self.extent.start[0], z - self.extent.start[0] + 1)
        variance = None if self.variance_buffer is None else self.variance_buffer[:, one]
        layout = BufferLayout(self.box.at(0), Halo(0, 0), self.extent.at(0))
        return layout.wrap(self.buffer[:, one], variance)

    def at(self, z: int) -> "BufferedPlanes":
        return replace(self, box=self.box.at(z), extent=self.extent.at(z))

    def channels(self, chosen: slice) -> "BufferedPlanes":
        return replace(self, pixels=self.pixels[chosen], buffer=self.buffer[chosen])


class BufferLayout:
    """The layout of float32 buffers in which a stage reads `outer`, and writes `box`.

    `outer` is the box with its halo. A buffer has the shape (channels, *`extent`.shape). Columns
    whose x is a multiple of 16 lie on a vector boundary. The strides count elements.
    """

    def __init__(self, box: Box, halo: Halo, extent: Box | None = None) -> None:
        self.box, self.halo, self.outer = box, halo, box.grown(halo)
        self.extent = extent or _extent_around(self.outer)
        depth, height, self.row_stride = self.extent.shape
        self.z_stride = height * self.row_stride
        self.channel_stride = depth * self.z_stride

    @classmethod
    def beside(cls, image: FloatPlanes, box: Box, halo: Halo) -> "BufferLayout":
        """Return a layout with the extent of the buffers of `image`, if there is room in that."""
        if isinstance(image, BufferedPlanes):
            needed = _with_overrun(box.grown(halo))
            # A buffer for all frames of a long halo would be mostly unused.
            is_compact = image.extent.shape[0] < 2 * needed.shape[0]
            if is_compact and needed.within(image.extent) == needed:
                return cls(box, halo, image.extent)
        return cls(box, halo)

    def empty(self, channels: int) -> np.ndarray:
        """Return a new buffer. Kernels may read, but never use, a little memory beyond it."""
        padding = 2 * (self.row_stride + OVERRUN)
        return aligned(channels, *self.extent.shape, padding=padding, is_cleared=False)

    def zeros(self, channels: int) -> np.ndarray:
        """Return a new buffer that is 0 over the outer box."""
        buffer = self.empty(channels)
        self.view(buffer, _with_overrun(self.outer)).fill(0)
        return buffer

    def read(self, image: FloatPlanes) -> np.ndarray:
        """Return a buffer that holds `image` over the outer box, mirrored beyond its edges.

        That is the image's own buffer if it has this layout, so it must not be written to.
        """
        own = image.buffer if isinstance(image, BufferedPlanes) else None
        return self._read(image, image.pixels, own)

    def read_variance(self, image: FloatPlanes) -> np.ndarray | None:
        """Do the same for the image's variance map. Return None if it has none."""
        own = image.variance_buffer if isinstance(image, BufferedPlanes) else None
        return None if image.variance is None else self._read(image, image.variance, own)

    def _read(self, image: FloatPlanes, pixels: np.ndarray, own: np.ndarray | None) -> np.ndarray:
        inside = self.outer.within(image.box)
        if own is None or not self._fits(image, own):
            own = self.empty(len(pixels))
            self.view(own, inside)[...] = pixels[:, *inside.slices(image.box)]
        mirror_outwards(self.view(own, self.outer), inside, self.outer)
        return own

    def _fits(self, image: FloatPlanes, buffer: np.ndarray) -> bool:
        has_stride = len(buffer) == 1 or buffer.strides[0] == self.channel_stride * buffer.itemsize
        return isinstance(image, BufferedPlanes) and image.extent == self.extent and has_stride

    def wrap(self, buffer: np.ndarray, variance: np.ndarray | None = None) -> BufferedPlanes:
        """Return the planes that a buffer holds over the box, with an optional variance buffer."""
        return BufferedPlanes(
            self.inner(buffer),
            self.box,
            None if variance is None else self.inner(variance),
            extent=self.extent,
            buffer=buffer,
            variance_buffer=variance,
        )

    def view(self, buffer: np.ndarray, box: Box) -> np.ndarray:
        """Return the view (channels, z, y, x) of a buffer that holds `box`."""
        return buffer[:, *box.slices(self.extent)]

    def inner(self, buffer: np.ndarray) -> np.ndarray:
        """Return the view (channels, z, y, x) of a buffer over the box."""
        return self.view(buffer, self.box)

    def origin(self, buffer: np.ndarray, z: int = 0, y: int = 0, channel: int = 0) -> np.ndarray:
        """Return the view (y, x) that a kernel takes, which begins at (z, y, 0) of the box."""
        (first, top, left), (z0, y0, x0) = self.box.start, self.extent.start
        return buffer[channel, first - z0 + z, top - y0 + y :, left - x0 :]

    def optional_origin(
        self, buffer: np.ndarray | None, z: int = 0, y: int = 0
    ) -> np.ndarray | None:
        """Return the `origin` of a buffer, or None if there is no buffer."""
        return None if buffer is None else self.origin(buffer, z, y)


def padded_view(image: FloatPlanes, box: Box) -> np.ndarray:
    """Return `image.take(box)` within a buffer, so that a kernel may read beyond its rows' ends."""
    layout = BufferLayout.beside(image, box, Halo(0, 0))
    if isinstance(image, BufferedPlanes) and layout.extent == image.extent:
        mirror_outwards(layout.inner(image.buffer), box.within(image.box), box)
        return layout.inner(image.buffer)
    return layout.inner(layout.read(image))


def variance_of(image: FloatPlanes) -> FloatPlanes | None:
    """Return an image's variance map as planes of its own, or None if it has none."""
    if isinstance(image, BufferedPlanes) and image.variance_buffer is not None:
        return BufferLayout(image.box, Halo(0, 0), image.extent).wrap(image.variance_buffer)
    return None if image.variance is None else FloatPlanes(image.variance, image.box)


def aligned_within(box: Box, limit: Box) -> Box:
    """Extend `box` leftwards to a vector boundary, which is faster, and cut it to `limit`."""
    z, y, x = box.start
    return Box((z, y, x - x % ALIGNMENT), box.stop).within(limit)


def _with_overrun(box: Box) -> Box:
    """Extend a box by the columns that a kernel may write beyond its rows' ends."""
    z, y, x = box.stop
    return Box(box.start, (z, y, x + WRITTEN_MULTIPLE))


def _extent_around(box: Box) -> Box:
    (first, top, left), (stop, bottom, right) = _with_overrun(box)
    left -= left % ALIGNMENT
    # An odd number of vectors keeps successive rows from competing for the same lines of cache.
    width = round_up(right - left) | ALIGNMENT
    return Box((first, top, left), (stop, bottom, left + width))
