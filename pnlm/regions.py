"""Boxes in image coordinates, and the pixels that fill them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pnlm_kernels.jobs import LANES

Triple = tuple[int, int, int]


class Reach(NamedTuple):
    """How far the input that decides a pixel can lie from it."""

    planes: int
    pixels: int

    def plus(self, other: "Reach") -> "Reach":
        return Reach(self.planes + other.planes, self.pixels + other.pixels)


class Box(NamedTuple):
    """Half-open bounds along z, y and x."""

    start: Triple
    stop: Triple

    @property
    def shape(self) -> Triple:
        return triple(b - a for a, b in zip(self.start, self.stop, strict=True))

    def grown(self, reach: Reach) -> "Box":
        (z0, y0, x0), (z1, y1, x1), (dz, d) = self.start, self.stop, reach
        return Box((z0 - dz, y0 - d, x0 - d), (z1 + dz, y1 + d, x1 + d))

    def within(self, other: "Box") -> "Box":
        return Box(
            triple(map(max, self.start, other.start)), triple(map(min, self.stop, other.stop))
        )

    def slices(self, outer: "Box") -> tuple[slice, ...]:
        """Where this box lies in an array that fills `outer`."""
        bounds = zip(self.start, self.stop, outer.start, strict=True)
        return tuple(slice(a - origin, b - origin) for a, b, origin in bounds)


def triple(values: Iterable[int]) -> Triple:
    z, y, x = values
    return z, y, x


@dataclass(frozen=True)
class Source:
    """`pixels` is (z, y, x, channels) and begins at `origin` of the whole image. `sigma_map` and
    `hidden` (pixels to keep as they are and never learn from) are (z, y, x).
    """

    pixels: np.ndarray
    sigma_map: np.ndarray | None = None
    hidden: np.ndarray | None = None
    origin: tuple[int, int, int] = (0, 0, 0)

    @property
    def box(self) -> Box:
        (z, y, x), (depth, height, width, _) = self.origin, self.pixels.shape
        return Box(self.origin, (z + depth, y + height, x + width))

    def cut(self, box: Box) -> "Source":
        region = box.slices(self.box)
        sigma_map = None if self.sigma_map is None else self.sigma_map[region]
        hidden = None if self.hidden is None else self.hidden[region]
        return Source(self.pixels[region], sigma_map, hidden, box.start)


@dataclass(frozen=True)
class Block:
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
            out = np.empty((len(pixels), *box.shape), np.float32)
        out[:, *inner.slices(box)] = pixels
        for axis in 2, 1, 0:
            lines = np.moveaxis(out, axis + 1, 0)
            first, size = inner.start[axis] - box.start[axis], inner.shape[axis]
            if size < len(lines):
                outside = np.r_[:first, first + size : len(lines)]
                phase = (outside - first) % (2 * size)
                lines[outside] = lines[first + np.minimum(phase, 2 * size - 1 - phase)]
        return out

    def holding(self, pixels: np.ndarray) -> "Block":
        return replace(self, pixels=pixels)


def aligned(*shape: int, slack: int = 0) -> np.ndarray:
    """Float32 zeros that start on a vector boundary, with `slack` more before and after them."""
    size, slack = math.prod(shape), whole_vectors(slack)
    memory = np.zeros(size + 2 * slack + LANES, np.float32)
    first = slack + -memory.ctypes.data % (4 * LANES) // 4
    return memory[first : first + size].reshape(shape)


def whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


class Canvas:
    """The memory layout that kernels read: `box` with a margin, each row of it vector-aligned."""

    def __init__(self, box: Box, margin: Reach) -> None:
        self.box, self.margin, self.outer = box, margin, box.grown(margin)
        self._left = whole_vectors(margin.pixels)
        self.row = whole_vectors(self._left + box.shape[2] + margin.pixels)
        self.depth_stride = self.outer.shape[1] * self.row
        self.plane = self.outer.shape[0] * self.depth_stride

    def blank(self, channels: int) -> np.ndarray:
        """Zeros over the outer box, in padded rows.

        Kernels may read, but never use, a row and a little beyond.
        """
        depth, height, _ = self.outer.shape
        return aligned(
            channels, depth, height, self.row, slack=self.row + 2 * self._left + 8 * LANES
        )

    def draw(self, block: Block) -> np.ndarray:
        planes = self.blank(len(block.pixels))
        block.take(self.outer, self.view(planes, self.outer))
        return planes

    def view(self, planes: np.ndarray, box: Box) -> np.ndarray:
        """The part of `planes` that holds `box`."""
        return planes[..., self._left - self.margin.pixels :][:, *box.slices(self.outer)]

    def inner(self, planes: np.ndarray) -> np.ndarray:
        return self.view(planes, self.box)

    def address(self, planes: np.ndarray, z: int = 0) -> int:
        """Of the box's first pixel in its plane z."""
        index = (
            (self.margin.planes + z) * self.depth_stride
            + self.margin.pixels * self.row
            + self._left
        )
        return planes.ctypes.data + 4 * index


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
