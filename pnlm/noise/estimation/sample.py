"""A sample of patches from an image. The noise is estimated on this alone."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...tiles.dtypes import Limits
from .padding import Padding
from .quantiles import median

SIDE = 16  # A patch is this many pixels wide and high.
CELL = SIDE // 2  # The map of the noise has one value for each quarter of a patch.
# Patches are sampled in blocks of 2 × 2. A block gives one patch at half the size.
BLOCK = 2 * SIDE
CODEC_GRID = 8  # Blocks begin on JPEG's grid, where its effect on the noise is clearest.
BLOCKS_TO_REACH_EDGES = 12  # With this many along an axis, two can be spared for its ends.
PATCHES_TO_ESTIMATE = 1024
PATCHES_TO_PLAN = 256  # These are enough to find the brightness and the contrast.
ROWS_FOR_FINE_COLOUR = 4  # These rows of each patch are enough to measure its fine colour.
MOST_SAMPLED_PLANES = 16
FEWEST_COMPLETE_PATCHES = 16
MOST_CLIPPED = 0.8  # Noise clips no more than this fraction of a patch, unless it is extreme.
BYTE_WHITE = 255
LEAST_FILLED = 1 / 4  # Below this fraction of its range, a type may hold data of fewer bits.

Indices = range | tuple[int, ...]


def evenly_spaced(count: int, most: int) -> list[int]:
    """Return up to `most` indices, at the middles of equal parts of range(count)."""
    taken = min(count, most)
    return [(2 * i + 1) * count // (2 * taken) for i in range(taken)]


def spread_indices(count: int, most: int) -> list[int]:
    """Return up to `most` indices of range(count), at equal steps from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


class Placement(NamedTuple):
    """The rows and the columns that a sample takes from a frame of this height and width."""

    rows: Indices
    columns: Indices
    height: int
    width: int


def patch_grid(height: int, width: int, patches: int) -> Placement:
    """Return the rows and the columns of a plane that cross in about this many patches."""
    down, across = max(height // SIDE, 1), max(width // SIDE, 1)
    rows = _grid_lines(height, min(round(math.sqrt(patches * down / across)), patches))
    columns = _grid_lines(width, patches // max(len(rows) // SIDE, 1))
    return Placement(rows, columns, height, width)


@functools.lru_cache(64)
def _grid_lines(size: int, most_patches: int) -> Indices:
    """Return the pixel indices of up to `most_patches` patches along one axis."""
    count = min(size // SIDE, max(most_patches // 2, 1) * 2)
    blocks, spare = (count + 1) // 2, size - count * SIDE
    if not (count and spare):
        return range(size)
    if blocks >= BLOCKS_TO_REACH_EDGES or (blocks > 1 and spare < SIDE):
        shifts = [spare * b // (blocks - 1) // CODEC_GRID * CODEC_GRID for b in range(blocks - 1)]
        shifts.append(spare // 2 * 2)
    else:
        shifts = [
            spare * (2 * b + 1) // (2 * blocks * CODEC_GRID) * CODEC_GRID for b in range(blocks)
        ]
    return tuple(line + shifts[line // BLOCK] for line in range(count * SIDE))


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
    `placement` is None if the grid does not map onto one frame or stack.
    """

    patches: np.ndarray
    limits: Limits
    columns: int
    planes: int = 1
    placement: Placement | None = None
    has_blocks: bool = True  # This is false unless each block of 2 × 2 patches is in one piece.
    is_sensor_data: bool = False  # This is true for a raw mosaic that has lost its pattern.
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
        placement = Placement(range(rows * h), range(columns * w), height, width)
        return cls(patches.reshape(channels, -1, h, w), limits, columns, len(grids), placement)

    @classmethod
    def pooled(cls, samples: Sequence["PatchSample"], most: int) -> "PatchSample":
        """Join the samples of several images that have the same noise, up to `most` patches."""
        patches = np.concatenate([sample.patches for sample in samples], 1)
        columns = math.isqrt(min(patches.shape[1], most))
        rows = min(patches.shape[1], most) // columns
        picked = patches[:, evenly_spaced(patches.shape[1], rows * columns)]
        unplaced = replace(samples[0], placement=None, has_blocks=False)
        return replace(unplaced, patches=picked, columns=columns, planes=1)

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

    @property
    def covers_frame(self) -> bool:
        """Whether the patches cover a single plane, but for gaps that are narrower than one."""
        if self.placement is None or self.planes > 1:
            return False
        rows, columns, height, width = self.placement
        return height - len(rows) < SIDE and width - len(columns) < SIDE

    def channel(self, index: int) -> "PatchSample":
        return replace(self, patches=self.patches[index : index + 1])

    def with_channels(self, indices: list[int]) -> "PatchSample":
        return (
            self if len(indices) == self.channels else replace(self, patches=self.patches[indices])
        )

    def without_padding(self, padding: Padding | None) -> "PatchSample":
        """Record the image's padding, and mask it in the patches that hold data too."""
        if padding is None:
            return self
        is_padding = padding.find(np.moveaxis(self.patches, 0, -1))
        is_padding &= ~is_padding.all((1, 2), keepdims=True)
        patches = np.where(is_padding, np.float32("nan"), self.patches)
        return replace(self, patches=patches, padding=padding)

    def has_enough_complete_patches(self) -> bool:
        """Return whether enough patches for an estimate vary, and have no missing sample."""
        lows, highs = self.extremes
        is_usable = self.is_complete & (lows < highs).any(0)
        return bool(np.count_nonzero(is_usable) >= FEWEST_COMPLETE_PATCHES)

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
        # The variance of a cell is the sum of its three squared Haar details.
        with np.errstate(over="ignore", invalid="ignore"):
            top, bottom = chroma[..., ::2, :], chroma[..., 1::2, :]
            vertical, sums = top - bottom, top + bottom
            horizontal = sums[..., ::2] - sums[..., 1::2]
            total = 2 * np.square(vertical).sum() + np.square(horizontal).sum()
            return float(np.sqrt(total / (16 * horizontal[0].size)))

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

    def white_level(self) -> float | None:
        """Return the value of white in a picture, or None if it has no range from black to white.

        Only an integer type that is well filled says where white is. Other data may have any units.
        If it has the levels of 8 bits, white is the last of them. If it is clipped at 0, as a dark
        picture is, white is taken to be its greatest value.
        """
        lows, highs = self.extremes
        low, high = float(np.fmin.reduce(lows, None)), float(np.fmax.reduce(highs, None))
        black, limit = self.limits or (0, math.inf)
        if black or not 0 <= low < high < math.inf:
            return None
        if limit <= BYTE_WHITE or high > limit * LEAST_FILLED:
            return limit
        steps = abs(np.diff(self._thinned()))
        white = BYTE_WHITE * float(steps[steps > 0].min(initial=high))
        return float(f"{white:.4g}") if high < 1.01 * white else None if low else high

    def noise_left_by_clipping(self) -> float:
        """Return the fraction of Gaussian noise's σ that clipping at the limits has left.

        A patch with k samples at black has lost the lowest k quantiles of its noise, and likewise
        at white. A patch that is nearly all clipped is a bar or a blown highlight, and is left out.
        """
        if self.limits is None:
            return 1.0
        patches = self._thinned().reshape(-1, size := self.patches[0, 0].size)
        low, high = ((patches == limit).sum(1) for limit in self.limits)
        if not (low + high)[has_noise := low + high < MOST_CLIPPED * size].any():
            return 1.0
        grid = np.linspace(-4, 4, 513)
        erfs = list(map(math.erf, (grid / math.sqrt(2)).tolist()))
        normal = np.interp((2 * np.arange(size) + 1) / size - 1, erfs, grid)
        clipped = np.clip(normal, normal[low[has_noise], None], normal[-1 - high[has_noise], None])
        return float(np.sqrt(clipped.var(1).mean() / normal.var()))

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
