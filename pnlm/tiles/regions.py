"""Boxes in image coordinates, and the two kinds of pixel data that fill them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Triple = tuple[int, int, int]


class Halo(NamedTuple):
    """How far from a pixel its input can lie: `planes` along z, and `pixels` along y and x."""

    planes: int
    pixels: int

    def plus(self, other: "Halo") -> "Halo":
        return Halo(self.planes + other.planes, self.pixels + other.pixels)


class Box(NamedTuple):
    """A region with half-open bounds along z, y and x, in the coordinates of the whole image."""

    start: Triple
    stop: Triple

    @property
    def shape(self) -> Triple:
        (z0, y0, x0), (z1, y1, x1) = self
        return z1 - z0, y1 - y0, x1 - x0

    def grown(self, halo: Halo) -> "Box":
        """Return the box with a halo added on every side."""
        (z0, y0, x0), (z1, y1, x1), (dz, d) = self.start, self.stop, halo
        return Box((z0 - dz, y0 - d, x0 - d), (z1 + dz, y1 + d, x1 + d))

    def within(self, other: "Box") -> "Box":
        """Return the intersection of the two boxes."""
        (z0, y0, x0), (z1, y1, x1) = self
        (c0, b0, a0), (c1, b1, a1) = other
        return Box((max(z0, c0), max(y0, b0), max(x0, a0)), (min(z1, c1), min(y1, b1), min(x1, a1)))

    def at(self, z: int) -> "Box":
        """Return the same rectangle in the single plane z."""
        return Box((z, *self.start[1:]), (z + 1, *self.stop[1:]))

    def moved(self, dy: int, dx: int) -> "Box":
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, y0 + dy, x0 + dx), (z1, y1 + dy, x1 + dx))

    def halved(self) -> "Box":
        """Return the 2 × 2 cells that the box touches, in the coordinates of a half-size image."""
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, y0 // 2, x0 // 2), (z1, (y1 + 1) // 2, (x1 + 1) // 2))

    def doubled(self) -> "Box":
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, 2 * y0, 2 * x0), (z1, 2 * y1, 2 * x1))

    def slices(self, outer: "Box") -> tuple[slice, ...]:
        """Return the slices that cut this box from an array that covers `outer`."""
        (z0, y0, x0), (z1, y1, x1), (z, y, x) = *self, outer.start
        return slice(z0 - z, z1 - z), slice(y0 - y, y1 - y), slice(x0 - x, x1 - x)


def triple(values: Iterable[int]) -> Triple:
    z, y, x = values
    return z, y, x


@dataclass(frozen=True)
class PixelBlock:
    """A part of one channel group, in the image's own values, and where in the image it lies."""

    pixels: np.ndarray  # The shape is (z, y, x, channels).
    sigma_map: np.ndarray | None = None  # The shape is (z, y, x).
    mask: np.ndarray | None = None  # It is true for each sample that must be kept and not used.
    origin: Triple = (0, 0, 0)
    image_size: tuple[int, int] | None = None  # These are the whole image's height and width.
    # Each plane lies between 0 and 1 along the whole stack.
    stack_positions: np.ndarray | None = None
    neutral: np.ndarray | None = None  # `ImageInfo.neutral` describes this.

    @property
    def box(self) -> Box:
        (z, y, x), (depth, height, width, _) = self.origin, self.pixels.shape
        return Box(self.origin, (z + depth, y + height, x + width))

    @property
    def frame_size(self) -> tuple[int, int]:
        return self.image_size or (self.pixels.shape[1], self.pixels.shape[2])

    def cut(self, box: Box) -> "PixelBlock":
        """Return a view of the part that covers `box`."""
        region = box.slices(self.box)
        return PixelBlock(
            pixels=self.pixels[region],
            sigma_map=None if self.sigma_map is None else self.sigma_map[region],
            mask=None if self.mask is None else self.mask[region],
            origin=box.start,
            image_size=self.frame_size,
            stack_positions=None
            if self.stack_positions is None
            else self.stack_positions[region[0]],
            neutral=self.neutral,
        )


@dataclass(frozen=True)
class FloatPlanes:
    """What the stages work on: float32 planes (channels, z, y, x) that cover `box`.

    Their unit is the standard deviation of each channel's noise. If the noise still varies from
    pixel to pixel, `variance` (1, z, y, x) holds its relative variance.
    """

    pixels: np.ndarray
    box: Box
    variance: np.ndarray | None = None

    def take(self, box: Box, out: np.ndarray | None = None) -> np.ndarray:
        """Return the pixels over `box`, in `out` if that is given.

        Beyond their edges the planes are mirrored, with the edge pixel repeated. Tiles are cut with
        a full halo, so this happens only at the edges of the image itself.
        """
        inner = box.within(self.box)
        pixels = self.pixels[:, *inner.slices(self.box)]
        if out is None:
            if inner == box:
                return pixels
            out = np.empty((len(pixels), *box.shape), self.pixels.dtype)
        out[:, *inner.slices(box)] = pixels
        mirror_outwards(out, inner, box)
        return out

    def with_pixels(self, pixels: np.ndarray) -> "FloatPlanes":
        return FloatPlanes(pixels, self.box, self.variance)

    def plane(self, z: int) -> "FloatPlanes":
        """Return a view of the plane z, with its box moved to z = 0."""
        one = slice(z - self.box.start[0], z - self.box.start[0] + 1)
        variance = None if self.variance is None else self.variance[:, one]
        return FloatPlanes(self.pixels[:, one], self.box.at(0), variance)

    def at(self, z: int) -> "FloatPlanes":
        """Return a view of a single plane, with its box moved to z."""
        return replace(self, box=self.box.at(z))

    def channels(self, chosen: slice) -> "FloatPlanes":
        return self.with_pixels(self.pixels[chosen])


def mirror_outwards(pixels: np.ndarray, inner: Box, box: Box) -> None:
    """Fill (channels, z, y, x) over `box` by mirroring its part `inner`, with the edge repeated."""
    if inner == box:
        return
    for axis in 2, 1, 0:
        lines = pixels.swapaxes(0, axis + 1)
        start, stop = inner.start[axis] - box.start[axis], inner.stop[axis] - box.start[axis]
        # A part that is narrower than the border is mirrored several times.
        while start < stop and (count := min(start, stop - start)):
            lines[start - count : start] = lines[start : start + count][::-1]
            start -= count
        while start < stop and (count := min(len(lines) - stop, stop - start)):
            lines[stop : stop + count] = lines[stop - count : stop][::-1]
            stop += count


def box_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Return the sum over each size × size window that fits within the last two axes."""
    return _window_sums(_window_sums(values, size, -2), size, -1)


def _window_sums(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Sum `size` neighbours by doubling. A running sum's rounding would depend on the tile."""
    if size == 1:
        return values
    half, lines = size // 2, values.swapaxes(axis, 0)
    halves = _window_sums(values, half, axis).swapaxes(axis, 0)
    sums = halves[:-half] + halves[half:]
    return (sums[:-1] + lines[size - 1 :] if size % 2 else sums).swapaxes(0, axis)
