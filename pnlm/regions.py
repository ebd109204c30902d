"""Boxes in image coordinates, and the pixels that fill them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Triple = tuple[int, int, int]


class Halo(NamedTuple):
    """How far the input that decides a pixel can lie from it."""

    planes: int
    pixels: int

    def plus(self, other: "Halo") -> "Halo":
        return Halo(self.planes + other.planes, self.pixels + other.pixels)


class Box(NamedTuple):
    """Half-open bounds along z, y and x."""

    start: Triple
    stop: Triple

    @property
    def shape(self) -> Triple:
        return triple(b - a for a, b in zip(self.start, self.stop, strict=True))

    def grown(self, reach: Halo) -> "Box":
        (z0, y0, x0), (z1, y1, x1), (dz, d) = self.start, self.stop, reach
        return Box((z0 - dz, y0 - d, x0 - d), (z1 + dz, y1 + d, x1 + d))

    def within(self, other: "Box") -> "Box":
        return Box(
            triple(map(max, self.start, other.start)), triple(map(min, self.stop, other.stop))
        )

    def at(self, z: int) -> "Box":
        """One plane of it."""
        return Box((z, *self.start[1:]), (z + 1, *self.stop[1:]))

    def moved(self, dy: int, dx: int) -> "Box":
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, y0 + dy, x0 + dx), (z1, y1 + dy, x1 + dx))

    def halved(self) -> "Box":
        """The 2 × 2 cells that it touches."""
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, y0 // 2, x0 // 2), (z1, (y1 + 1) // 2, (x1 + 1) // 2))

    def doubled(self) -> "Box":
        (z0, y0, x0), (z1, y1, x1) = self
        return Box((z0, 2 * y0, 2 * x0), (z1, 2 * y1, 2 * x1))

    def slices(self, outer: "Box") -> tuple[slice, ...]:
        """Where this box lies in an array that fills `outer`."""
        bounds = zip(self.start, self.stop, outer.start, strict=True)
        return tuple(slice(a - origin, b - origin) for a, b, origin in bounds)


def triple(values: Iterable[int]) -> Triple:
    z, y, x = values
    return z, y, x


@dataclass(frozen=True)
class PixelRegion:
    """Samples (z, y, x, channels), and where in the whole image they lie."""

    pixels: np.ndarray
    sigma_map: np.ndarray | None = None  # (z, y, x)
    hidden: np.ndarray | None = None  # (z, y, x): pixels to keep as they are, and never learn from
    origin: Triple = (0, 0, 0)
    frame: tuple[int, int] | None = None  # the whole image's height and width, if this is a part
    places: np.ndarray | None = None  # (z): from 0 for a stack's first plane to 1 for its last

    @property
    def box(self) -> Box:
        (z, y, x), (depth, height, width, _) = self.origin, self.pixels.shape
        return Box(self.origin, (z + depth, y + height, x + width))

    @property
    def frame_size(self) -> tuple[int, int]:
        return self.frame or (self.pixels.shape[1], self.pixels.shape[2])

    def cut(self, box: Box) -> "PixelRegion":
        region = box.slices(self.box)
        return PixelRegion(
            pixels=self.pixels[region],
            sigma_map=None if self.sigma_map is None else self.sigma_map[region],
            hidden=None if self.hidden is None else self.hidden[region],
            origin=box.start,
            frame=self.frame_size,
            places=None if self.places is None else self.places[region[0]],
        )


@dataclass(frozen=True)
class FloatPlanes:
    """Float32 planes (channels, z, y, x) over `box`, in units of each channel's noise deviation.

    If the noise varies across the frame, `variance` (1, z, y, x) holds its relative variance.
    """

    pixels: np.ndarray
    box: Box
    variance: np.ndarray | None = None

    def take(self, box: Box, out: np.ndarray | None = None) -> np.ndarray:
        """The pixels over `box`.

        The border rule: beyond its edges a block mirrors, edge pixel included. Tiles are cut with
        enough margin for this to happen at the image's own edges only.
        """
        inner = box.within(self.box)
        pixels = self.pixels[:, *inner.slices(self.box)]
        if out is None:
            if inner == box:
                return pixels
            out = np.empty((len(pixels), *box.shape), self.pixels.dtype)
        out[:, *inner.slices(box)] = pixels
        for axis in 2, 1, 0:
            lines = np.moveaxis(out, axis + 1, 0)
            first, size = inner.start[axis] - box.start[axis], inner.shape[axis]
            if size < len(lines):
                outside = np.r_[:first, first + size : len(lines)]
                phase = (outside - first) % (2 * size)
                lines[outside] = lines[first + np.minimum(phase, 2 * size - 1 - phase)]
        return out

    def holding(self, pixels: np.ndarray) -> "FloatPlanes":
        return replace(self, pixels=pixels)

    def plane(self, z: int) -> "FloatPlanes":
        """Moved to z = 0."""
        one = slice(z - self.box.start[0], z - self.box.start[0] + 1)
        variance = None if self.variance is None else self.variance[:, one]
        return FloatPlanes(self.pixels[:, one], self.box.at(0), variance)

    def channel(self, index: int) -> "FloatPlanes":
        return self.holding(self.pixels[index : index + 1])


def box_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Sums over each size × size window that fits in the last two axes."""
    return _window_sums(_window_sums(values, size, -2), size, -1)


def _window_sums(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Sums of `size` neighbours, by doubling. A running sum would depend on where it started."""
    if size == 1:
        return values
    half, lines = size // 2, np.moveaxis(values, axis, 0)
    halves = np.moveaxis(_window_sums(values, half, axis), axis, 0)
    sums = halves[:-half] + halves[half:]
    return np.moveaxis(sums[:-1] + lines[size - 1 :] if size % 2 else sums, 0, axis)
