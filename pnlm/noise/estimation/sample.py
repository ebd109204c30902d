"""A fixed-size sample of patches from an image. The noise is estimated on this alone."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...tiles.dtypes import Limits
from .padding import Padding
from .quantiles import median

SIDE = 16  # A patch is this many pixels wide and high.
BLOCK = 2 * SIDE  # Patches are sampled in blocks of 2 × 2, so each phase of a mosaic fills one.
PATCHES_TO_ESTIMATE = 1024
PATCHES_TO_PLAN = 256  # These are enough to find the brightness and the contrast.
ROWS_FOR_FINE_COLOUR = 4  # These rows of each patch are enough to measure its fine colour.
MOST_SAMPLED_PLANES = 16
FEWEST_COMPLETE_PATCHES = 16


def evenly_spaced(count: int, most: int) -> list[int]:
    """Return up to `most` indices, at the middles of equal parts of range(count)."""
    taken = min(count, most)
    return [(2 * i + 1) * count // (2 * taken) for i in range(taken)]


def spread_indices(count: int, most: int) -> list[int]:
    """Return up to `most` indices of range(count), at equal steps from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def sampled_planes(count: int) -> list[int]:
    """Return which planes of a stack to sample, at equal steps from the first to the last."""
    return spread_indices(count, MOST_SAMPLED_PLANES)


def patch_grid(
    height: int, width: int, patches: int
) -> tuple[range | tuple[int, ...], range | tuple[int, ...]]:
    """Return the rows and the columns of a plane that cross in about this many patches."""
    down, across = max(height // SIDE, 1), max(width // SIDE, 1)
    rows = _grid_lines(height, min(round(math.sqrt(patches * down / across)), patches))
    return rows, _grid_lines(width, patches // max(len(rows) // SIDE, 1))


@functools.lru_cache(64)
def _grid_lines(size: int, most_patches: int) -> range | tuple[int, ...]:
    """Return the pixel indices of up to `most_patches` patches along one axis."""
    if size // SIDE <= max(most_patches, 1):
        return range(size // SIDE * SIDE or size)
    blocks = evenly_spaced(size // BLOCK, max(most_patches // 2, 1))
    return tuple(block * BLOCK + offset for block in blocks for offset in range(BLOCK))


def patch_means(patches: np.ndarray) -> np.ndarray:
    """Return the means over the last two axes. On rows so short, `mean` is several times slower."""
    return np.einsum("...yx->...", patches) / (patches.shape[-2] * patches.shape[-1])


def patch_extremes(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima and the maxima over the last two axes. A NaN makes both of them NaN."""
    # `reduceat` has far less overhead for each patch than `min` and `max` have.
    values, shape = patches.ravel(), patches.shape[:-2]
    starts = np.arange(0, values.size, patches.shape[-2] * patches.shape[-1])
    with np.errstate(invalid="ignore"):
        lows, highs = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    return lows.reshape(shape), highs.reshape(shape)


def backward_difference(patches: np.ndarray, axis: int) -> np.ndarray:
    """Return the difference of (..., y, x) values along axis −2 or −1, with 0 in its first line.

    Subtracting the flattened arrays is several times faster than `np.diff` on such short rows.
    """
    values, step = patches.ravel(), patches.shape[-1] if axis == -2 else 1
    result = np.empty_like(values)
    np.subtract(values[step:], values[:-step], out=result[step:])
    result = result.reshape(patches.shape)
    result.swapaxes(-2, axis)[..., 0, :] = 0
    return result


def detail_power(patches: np.ndarray) -> np.ndarray:
    """Return the mean square of the mixed second difference of each (..., 16, 16) patch.

    Slopes and straight edges hardly affect it. For white noise it is 4 times the variance.
    """
    detail = backward_difference(backward_difference(patches, -2), -1)
    return np.einsum("...yx,...yx->...", detail, detail) / (SIDE - 1) ** 2


@dataclass(frozen=True)
class PatchSample:
    """Patches from a regular grid over one or more planes. NaN marks a masked sample.

    `patches` has the shape (channels, count, 16, 16), or smaller patches for a tiny image. They are
    in raster order on a grid with `columns` columns, where each plane lies below the one before.
    """

    patches: np.ndarray
    limits: Limits
    columns: int
    planes: int = 1
    has_positions: bool = True  # This is false if the grid does not map onto one frame or stack.
    padding: Padding | None = None

    @classmethod
    def of(cls, grids: Sequence[np.ndarray], limits: Limits) -> "PatchSample":
        """Cut (y, x, channels) arrays of one size, such as `patch_grid` selects, into patches."""
        height, width, channels = grids[0].shape
        h, w = min(SIDE, height), min(SIDE, width)
        rows, columns = height // h, width // w
        exact = np.result_type(np.float32, *(grid.dtype for grid in grids))
        patches = np.empty((channels, len(grids), rows, columns, h, w), exact)
        for number, grid in enumerate(grids):
            # Each row of a patch is moved as one item, which is far faster than sample by sample.
            planar = np.ascontiguousarray(grid[: rows * h, : columns * w].transpose(2, 0, 1))
            lines = planar.view(f"V{w * grid.itemsize}").reshape(channels, rows, h, columns)
            cut = np.ascontiguousarray(lines.swapaxes(2, 3)).view(grid.dtype)
            patches[:, number] = cut.reshape(channels, rows, columns, h, w)
        return cls(patches.reshape(channels, -1, h, w), limits, columns, len(grids))

    @classmethod
    def pooled(cls, samples: Sequence["PatchSample"], most: int) -> "PatchSample":
        """Join the samples of several images that have the same noise, up to `most` patches."""
        patches = np.concatenate([sample.patches for sample in samples], 1)
        columns = math.isqrt(min(patches.shape[1], most))
        rows = min(patches.shape[1], most) // columns
        picked = patches[:, evenly_spaced(patches.shape[1], rows * columns)]
        return cls(picked, samples[0].limits, columns, has_positions=False)

    @property
    def channels(self) -> int:
        return len(self.patches)

    @functools.cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The minimum and the maximum (channels, count) of each patch. Many checks share them."""
        return patch_extremes(self.patches)

    @property
    def is_complete(self) -> np.ndarray:
        """Whether all of a patch's samples are finite, as (count,)."""
        return np.isfinite(np.vstack(self.extremes)).all(0)

    def channel(self, index: int) -> "PatchSample":
        return replace(self, patches=self.patches[index : index + 1])

    def with_channels(self, indices: list[int]) -> "PatchSample":
        return (
            self if len(indices) == self.channels else replace(self, patches=self.patches[indices])
        )

    def without_padding(self, padding: Padding | None) -> "PatchSample":
        """Record the image's padding, and mask it in the patches that hold data too.

        The estimator ignores those patches then. They are kept if too few others would be left.
        """
        if padding is None:
            return self
        if not (padded := replace(self, padding=padding)).has_enough_complete_patches():
            return padded
        is_padding = padding.find(np.moveaxis(self.patches, 0, -1))
        is_padding &= ~is_padding.all((1, 2), keepdims=True)
        return replace(padded, patches=np.where(is_padding, np.float32("nan"), self.patches))

    def has_enough_complete_patches(self) -> bool:
        """Return whether enough patches for an estimate have no missing sample and no padding."""
        is_complete = self.is_complete
        if self.padding:
            is_complete &= ~self.padding.find(np.moveaxis(self.patches, 0, -1)).any((1, 2))
        return bool(np.count_nonzero(is_complete) >= FEWEST_COMPLETE_PATCHES)

    def with_small_holes_filled(self) -> "PatchSample":
        """If too few patches are complete, give isolated missing samples a neighbour's value.

        A copy keeps the noise's variance, where an interpolation would lower it. A patch that
        lacks more than one row's worth of samples stays incomplete.
        """
        if self.has_enough_complete_patches() or self.patches.shape[2:] != (SIDE, SIDE):
            return self
        is_missing = ~np.isfinite(self.patches)
        is_missing &= is_missing.sum((2, 3), keepdims=True) <= SIDE
        # Each column takes the one to its left, except that the first takes the second.
        neighbours = self.patches[..., [1, *range(SIDE - 1)]]
        return replace(self, patches=np.where(is_missing, neighbours, self.patches))

    def with_quarters_joined(self) -> "PatchSample":
        """If no patch is complete, as within a small mask, build patches from complete quarters.

        Quarters of similar brightness are joined, so that the seams between them are faint.
        """
        if self.is_complete.any() or self.patches.shape[2:] != (SIDE, SIDE):
            return self
        channels, half = self.channels, SIDE // 2
        quarters = self.patches.reshape(channels, -1, 2, half, 2, half).swapaxes(3, 4)
        quarters = quarters.reshape(channels, -1, half, half)
        quarters = quarters[:, np.isfinite(quarters).all((0, 2, 3))]
        if not (count := quarters.shape[1] // 4):
            return self
        order = np.argsort(quarters.mean((0, 2, 3), dtype=float), kind="stable")[: 4 * count]
        joined = quarters[:, order].reshape(channels, count, 2, 2, half, half).swapaxes(3, 4)
        patches = joined.reshape(channels, count, SIDE, SIDE)
        return self.pooled([replace(self, patches=patches)], PATCHES_TO_ESTIMATE)

    def as_image(self, most_blocks: int | None = None) -> np.ndarray:
        """Lay the patches side by side as (y, x, channels), up to `most_blocks` blocks each way."""
        channels, _, h, w = self.patches.shape
        grid = self.patches.reshape(channels, -1, self.columns, h, w)
        for axis in 1, 2:
            if most_blocks and grid.shape[axis] > 2 * most_blocks:
                blocks = evenly_spaced(grid.shape[axis] // 2, most_blocks)
                grid = grid.take([2 * block + half for block in blocks for half in (0, 1)], axis)
        return grid.transpose(1, 3, 2, 4, 0).reshape(grid.shape[1] * h, -1, channels)

    def varying_channels(self) -> list[int]:
        """Return the channels that hold more than one value, apart from NaN."""
        values = np.hstack(self.extremes) if self.is_complete.all() else self.patches
        values = values.reshape(self.channels, -1)
        return np.flatnonzero(np.fmin.reduce(values, 1) < np.fmax.reduce(values, 1)).tolist()

    def is_grey(self) -> bool:
        """Return whether this is a grey image saved as RGB, but for a coloured mark or two."""
        if self.channels != 3:
            return False
        lows, highs = self.extremes
        # A patch whose channels have different extremes holds a coloured pixel.
        is_coloured = ((lows[0] != lows[1]) | (highs[2] != highs[1])) & self.is_complete
        red, green, blue = self.patches
        if np.count_nonzero(is_coloured) > red.size // 1000:
            return False
        with np.errstate(all="ignore"):
            finite = np.isfinite(red + green + blue)
        coloured = np.count_nonzero(((red != green) | (green != blue)) & finite)
        varied = np.count_nonzero(red != red.flat[0])
        return bool(coloured <= red.size // 1000 and varied > coloured)

    def _thinned(self) -> np.ndarray:
        return self.patches[:, :: max(self.patches.shape[1] // PATCHES_TO_PLAN, 1)]

    def fine_colour_rms(self) -> float:
        """Return the RMS of the chroma that halving an RGB image would lose, or 0 if it is not RGB.

        What is lost is each pixel's difference from the mean chroma of its 2 × 2 cell.
        """
        if self.channels != 3 or self.patches.shape[2:] != (SIDE, SIDE):
            return 0.0
        rows = self.patches[:, self.is_complete, :ROWS_FOR_FINE_COLOUR].astype(float)
        if not rows.size:
            return 0.0
        chroma = rows - rows.mean(0)
        corners = [chroma[..., y::2, x::2] for y, x in np.ndindex(2, 2)]
        with np.errstate(over="ignore"):
            return float(np.sqrt(np.var(corners, 0).sum(0).mean()))

    def brightness(self) -> tuple[float, float]:
        """Return the median and the range of the central 95% of the brightness.

        Both are taken on the means of the patches' rows, so noise and outliers hardly move them.
        """
        with np.errstate(all="ignore"):
            patches = self._thinned()
            # The sums of integers of up to 16 bits are exact in float32.
            is_exact = self.limits and max(map(abs, self.limits)) < 2**16
            ones = np.ones(patches.shape[3], patches.dtype if is_exact else float)
            sums = (patches @ ones).sum(0, dtype=float)
        rows = sums.ravel() / (self.channels * self.patches.shape[3])
        if self.padding and (rows != self.padding.value).any():
            rows = rows[rows != self.padding.value]
        rows = np.sort(rows[np.isfinite(rows)])
        if not len(rows):
            return 0.0, 0.0
        tail = len(rows) // 40
        return float(rows[len(rows) // 2]), float(rows[-1 - tail] - rows[tail])

    def typical_deviation(self) -> float:
        """Return the median standard deviation of the patches that are not blank.

        It includes the scene's own detail, so it is roughly an upper bound on the noise.
        """
        with np.errstate(all="ignore"):
            # Without its first sample, a blank patch is exactly 0, and a high level cancels.
            patches = self._thinned() - self._thinned()[..., :1, :1]
            squares = np.einsum("cnyx,cnyx->cn", patches, patches) / patches[0, 0].size
            deviations = np.sqrt((squares - patch_means(patches) ** 2).mean(0))
        if not np.isfinite(deviations).any():  # Every patch lacks a sample, as within a small mask.
            known = self.patches[np.isfinite(self.patches)]
            return float(known.std(dtype=float)) if len(known) else 0.0
        deviations = deviations[np.isfinite(deviations) & (deviations > 0)]
        return float(median(deviations)) if len(deviations) else 0.0

    def rounding_loss(self) -> float:
        """Return the fraction of the signal that rounding a smooth result to integers would lose.

        Errors may cancel among the values that round to one integer, but not between integers.
        """
        with np.errstate(all="ignore"):
            means = patch_means(self.patches).ravel().astype(float)
        means = means[np.isfinite(means)]
        rounded = np.rint(means)
        lost = abs(np.bincount(np.sort(rounded).searchsorted(rounded), means - rounded)).sum()
        return float(lost / (abs(means).sum() or 1))
