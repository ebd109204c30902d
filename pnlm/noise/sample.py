"""A fixed-size sample of an image: all that is looked at before tiles are denoised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

SIDE = 16
MEASURING, PLANNING = 1024, 128  # how many squares it takes to measure noise, or only to plan
PLANES = 16  # the most planes of a stack that are sampled

Limits = tuple[float, float] | None  # where an integer file clips


def limits_of(dtype: np.dtype) -> Limits:
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None


def full_scale(limits: Limits) -> float:
    return limits[1] - limits[0] if limits else 1.0


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` indices, spread evenly over range(count)."""
    taken = min(count, most)
    return [(2 * i + 1) * count // (2 * taken) for i in range(taken)]


def lines(height: int, width: int, squares: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns that cross in a grid of at most this many squares."""
    down, across = max(height // SIDE, 1), max(width // SIDE, 1)
    rows = min(down, max(round(math.sqrt(squares * down / across)), 1), squares)
    picks = spaced(down, rows), spaced(across, squares // rows)
    ys, xs = (
        (np.array(starts)[:, None] * SIDE + np.arange(min(SIDE, size))).ravel()
        for starts, size in zip(picks, (height, width), strict=True)
    )
    return ys, xs


def crossings(plane: np.ndarray, squares: int) -> np.ndarray:
    """The sampled part of a (y, x, ...) array, which may be a Dask array."""
    ys, xs = lines(plane.shape[0], plane.shape[1], squares)
    return plane[ys].take(xs, axis=1) if isinstance(plane, np.ndarray) else plane[ys][:, xs]


@dataclass(frozen=True)
class Sample:
    """`squares` is (channels, count, 16, 16), or smaller for a tiny image. NaN marks a hole."""

    squares: np.ndarray
    limits: Limits

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], limits: Limits) -> "Sample":
        """From the `crossings` of one or more (y, x, channels) planes."""
        stacks = []
        for part in parts:
            height, width, channels = part.shape
            h, w = min(SIDE, height), min(SIDE, width)
            grid = part.reshape(height // h, h, width // w, w, channels).transpose(4, 0, 2, 1, 3)
            exact = np.result_type(part.dtype, np.float32)
            stacks.append(np.ascontiguousarray(grid, exact).reshape(channels, -1, h, w))
        return cls(stacks[0] if len(stacks) == 1 else np.concatenate(stacks, 1), limits)

    def is_grey(self) -> bool:
        """Whether this is grey saved as RGB."""
        if len(self.squares) != 3:
            return False
        red, green, blue = self.squares
        finite = np.isfinite(red + green + blue)
        differing = np.count_nonzero(((red != green) | (green != blue)) & finite)
        return bool(
            differing <= red.size // 1000 and np.count_nonzero(red != red.flat[0]) > differing
        )

    def brightness(self) -> tuple[float, float]:
        """The median and the contrast, neither of which noise or a few outliers move much."""
        step = max(self.squares.shape[1] // PLANNING, 1)
        with np.errstate(all="ignore"):
            rows = self.squares[:, ::step].mean(axis=(0, 3), dtype=float).ravel()
        rows = np.sort(rows[np.isfinite(rows)])
        if not len(rows):
            return 0.0, 0.0
        tail = len(rows) // 40
        return float(rows[len(rows) // 2]), float(rows[-1 - tail] - rows[tail])
