"""A fixed-size sample of an image: all that is looked at before tiles are denoised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

SIDE = 16
PATCHES_TO_ESTIMATE, PATCHES_TO_PLAN = (
    1024,
    256,
)  # how many squares it takes to measure noise, or only to plan
PLANES = 16  # the most planes of a stack that are sampled

Limits = tuple[float, float] | None  # where an integer file clips


def limits_of(dtype: np.dtype) -> Limits:
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None


def full_scale(limits: Limits) -> float:
    return limits[1] - limits[0] if limits else 1.0


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` indices, at the middles of equal parts of range(count)."""
    taken = min(count, most)
    return [(2 * i + 1) * count // (2 * taken) for i in range(taken)]


def sampled_planes(count: int) -> list[int]:
    """At equal steps from the first to the last."""
    return np.linspace(0, count - 1, min(count, PLANES)).round().astype(int).tolist()


def place_of(plane: Any, count: int) -> Any:
    """From 0 for a stack's first plane to 1 for its last."""
    return plane / max(count - 1, 1)


def _lines(size: int, most: int) -> np.ndarray:
    """The pixels of up to `most` squares along one axis.

    Where some are left out, they come in pairs, so that a mosaic's phases make whole squares too.
    """
    if size // SIDE <= max(most, 1):
        return np.arange(size // SIDE * SIDE or size)
    pair = 2 * SIDE
    starts = np.array(spaced(size // pair, max(most // 2, 1))) * pair
    return (starts[:, None] + np.arange(pair)).ravel()


def patch_grid(plane: Any, squares: int) -> Any:
    """A grid of about this many squares from a (y, x, ...) array, which may be a Dask array."""
    height, width = plane.shape[:2]
    down, across = max(height // SIDE, 1), max(width // SIDE, 1)
    ys = _lines(height, min(round(math.sqrt(squares * down / across)), squares))
    xs = _lines(width, squares // max(len(ys) // SIDE, 1))
    return plane[ys].take(xs, axis=1) if isinstance(plane, np.ndarray) else plane[ys][:, xs]


@dataclass(frozen=True)
class PatchSample:
    """`squares` is (channels, count, 16, 16), or smaller for a tiny image. NaN marks a hole.

    They lie in a grid of `columns`, with one plane below the other.
    """

    patches: np.ndarray
    limits: Limits
    columns: int
    planes: int = 1
    has_places: bool = True  # false if the grid does not map one frame, or one stack

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], limits: Limits) -> "PatchSample":
        """From the `patch_grid` of one or more (y, x, channels) planes of one size."""
        height, width, channels = parts[0].shape
        h, w = min(SIDE, height), min(SIDE, width)
        rows, columns = height // h, width // w
        exact = np.result_type(np.float32, *(part.dtype for part in parts))
        squares = np.empty((channels, len(parts), rows, columns, h, w), exact)
        for number, part in enumerate(parts):
            grid = part[: rows * h, : columns * w].reshape(rows, h, columns, w, channels)
            squares[:, number] = grid.transpose(4, 0, 2, 1, 3)
        return cls(squares.reshape(channels, -1, h, w), limits, columns, len(parts))

    @classmethod
    def pooled(cls, samples: Sequence["PatchSample"], most: int) -> "PatchSample":
        """From several images with the same noise."""
        squares = np.concatenate([sample.patches for sample in samples], 1)
        columns = math.isqrt(min(squares.shape[1], most))
        rows = min(squares.shape[1], most) // columns
        picked = squares[:, spaced(squares.shape[1], rows * columns)]
        return cls(picked, samples[0].limits, columns, has_places=False)

    @property
    def channels(self) -> int:
        return len(self.patches)

    def channel(self, index: int) -> "PatchSample":
        return replace(self, patches=self.patches[index : index + 1])

    def is_grey(self) -> bool:
        """Whether this is grey saved as RGB, but for a coloured mark or two."""
        if self.channels != 3:
            return False
        red, green, blue = self.patches
        with np.errstate(all="ignore"):
            finite = np.isfinite(red + green + blue)
        coloured = np.count_nonzero(((red != green) | (green != blue)) & finite)
        varied = np.count_nonzero(red != red.flat[0])
        return bool(coloured <= red.size // 1000 and varied > coloured)

    def brightness(self) -> tuple[float, float]:
        """The median and the contrast, neither of which noise or a few outliers move much."""
        step = max(self.patches.shape[1] // PATCHES_TO_PLAN, 1)
        with np.errstate(all="ignore"):
            rows = self.patches[:, ::step].mean(axis=(0, 3), dtype=float).ravel()
        rows = np.sort(rows[np.isfinite(rows)])
        if not len(rows):
            return 0.0, 0.0
        tail = len(rows) // 40
        return float(rows[len(rows) // 2]), float(rows[-1 - tail] - rows[tail])

    def rounding_loss(self) -> float:
        """The share of the signal that would go if a smooth result were rounded to integers.

        Errors may cancel among the values that round to one integer, but not between integers.
        """
        with np.errstate(all="ignore"):
            means = self.patches.mean(axis=(2, 3), dtype=float).ravel()
        means = means[np.isfinite(means)]
        _, bins = np.unique(np.rint(means), return_inverse=True)
        lost = abs(np.bincount(bins, means - np.rint(means))).sum()
        return float(lost / (abs(means).sum() or 1))
