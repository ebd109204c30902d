"""Denoises a series of volumes by what they share, and then gives back what only some of them have.

1. The strong principal components of the whole series are denoised as volumes, and subtracted.
2. `local_signal` finds what stands above the noise in small blocks of the remainder.
3. `find_differences` marks where the remainder is clearly not noise. Those samples are not changed.
4. `AroundPrediction` denoises what is still left in each volume on its own.

Nothing is discarded unseen, since each step works on the remainder of the one before.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..methods.stages import Checkpoint, Stage
from ..tiles.regions import Box, FloatPlanes, Halo, Triple, triple

BLOCK_VOXELS, BLOCK_DEPTH = 216, 6  # A block is 6 × 6 × 6, or wider if the volume is thinner.
# The largest eigenvalue of a block of noise scatters around the Marchenko-Pastur edge.
EDGE_MARGIN = 1.1
SQUARINGS = 5  # This many squarings of a matrix tell whether any eigenvalue is near the edge.
CUBE_SIDES = 1, 2, 3  # Differences between volumes are sought in cubes of these sides.
SIGNIFICANCE = 5  # A difference must exceed the noise by this many standard deviations.


class AroundPrediction:
    """The stage that keeps the predicted part of a volume, and applies `stage` to the remainder.

    `remainder` is the stabilised volume minus its prediction. It covers every tile with its halo.
    """

    def __init__(self, stage: Stage, remainder: FloatPlanes) -> None:
        self.stage, self.remainder = stage, remainder
        self.halo = stage.halo

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        remainder = noisy.with_pixels(np.ascontiguousarray(self.remainder.take(noisy.box)))
        removed = remainder.take(box) - self.stage(remainder, remainder, box, checkpoint).pixels
        return FloatPlanes(noisy.take(box) - removed, box)


class BlockGrid:
    """Blocks that overlap by half, at fixed places in a volume of the given shape (z, y, x)."""

    def __init__(self, shape: Triple) -> None:
        depth = min(BLOCK_DEPTH, shape[0])
        side = 2 * round(math.sqrt(BLOCK_VOXELS / depth) / 2)
        self.block = triple(map(min, (depth, side, side), shape))
        self.halo = Halo(depth - 1, side - 1)
        self.starts = [
            sorted({*range(0, size - length, max(length // 2, 1)), size - length})
            for size, length in zip(shape, self.block, strict=True)
        ]

    def rows(self, box: Box) -> Iterator[list[Box]]:
        """Yield the blocks that touch `box`, as rows along x and always in the same order."""
        zs, ys, xs = (
            [start for start in starts if low - length < start < high]
            for starts, length, low, high in zip(self.starts, self.block, *box, strict=True)
        )
        depth, height, width = self.block
        for z, y in itertools.product(zs, ys):
            yield [Box((z, y, x), (z + depth, y + height, x + width)) for x in xs]

    def coverage(self, box: Box) -> np.ndarray:
        """Return how many blocks cover each voxel of `box`, as (z, y, x)."""
        z, y, x = (
            np.array([sum(0 <= at - start < length for start in starts) for at in range(low, high)])
            for starts, length, low, high in zip(self.starts, self.block, *box, strict=True)
        )
        return (z[:, None, None] * y[:, None] * x).astype(np.float32)


def local_signal(blocks: np.ndarray, edge: float) -> dict[int, np.ndarray]:
    """Project blocks (count, volumes, voxels) onto their components that are stronger than noise.

    `edge` is the largest eigenvalue that unit noise gives a block's covariance. It is raised where
    the typical volume shows more noise than that. The projections are returned by the block's
    index, and a block of nothing but noise has none. They are not shrunk, so that a difference
    that is found keeps its amplitude.
    """
    covariances = (blocks @ blocks.transpose(0, 2, 1)).astype(float) / blocks.shape[2]
    variances = np.sort(np.diagonal(covariances, axis1=1, axis2=2), axis=1)
    noise = np.maximum(variances[:, (variances.shape[1] - 1) // 2], 1)
    covariances /= (EDGE_MARGIN * edge * noise)[:, None, None]

    # A high power of a matrix vanishes if all its eigenvalues are below 1, and costs far less than
    # they do. One that overflows is taken for signal too.
    power = covariances
    with np.errstate(all="ignore"):
        for _ in range(SQUARINGS):
            power = power @ power
        candidates = np.flatnonzero(~(np.square(power).sum((1, 2)) < 1))
    projections = {}
    for index in candidates.tolist():
        eigenvalues, vectors = np.linalg.eigh(covariances[index])
        strong = vectors[:, eigenvalues > 1].astype(np.float32)
        projections[index] = strong @ (strong.T @ blocks[index])
    return projections


def cube_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Return the sum over each cube that fits within (z, y, x). A thin axis is summed whole."""
    for axis, size in enumerate(values.shape):
        lines, length = np.moveaxis(values, axis, 0), min(side, size)
        parts = (lines[offset : offset + size - length + 1] for offset in range(length))
        values = np.moveaxis(functools.reduce(np.add, parts), 0, axis)
    return values


def _covered(cubes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return which voxels of `shape` lie in a marked cube. `cubes` is like a `cube_sums` result."""
    covered = np.zeros(shape, bool)
    if cubes.any():
        lengths = (size - count + 1 for size, count in zip(shape, cubes.shape, strict=True))
        for start in np.ndindex(*lengths):
            covered[tuple(map(slice, start, np.add(start, cubes.shape)))] |= cubes
    return covered


def find_differences(remainders: np.ndarray, cube_variances: Sequence[float]) -> np.ndarray:
    """Mark the samples of (volumes, z, y, x) remainders, of unit noise, that hold a real signal.

    A cube's sum may stand out in one volume, as a lesion does. Or its squares may add up to too
    much over all volumes, as with a weak activation, and then the cube is marked in all of them.
    `cube_variances` has the variance of a sum of noise for each of `CUBE_SIDES`. A mark depends on
    the samples within three voxels.
    """
    count, shape = len(remainders), remainders.shape[1:]
    power = functools.reduce(np.add, map(np.square, remainders)) / count
    # Noise that is stronger than its model is no signal.
    noise = np.maximum(cube_sums(np.pad(power, 1, "edge"), 3) / 3**3, 1)
    # This is Wilson and Hilferty's approximation to the quantile of the mean of squares.
    most_power = (1 - 2 / (9 * count) + SIGNIFICANCE * math.sqrt(2 / (9 * count))) ** 3
    marked = np.zeros(remainders.shape, bool)
    for side, cube_variance in zip(CUBE_SIDES, cube_variances, strict=True):
        voxels = math.prod(min(side, size) for size in shape)
        variance = cube_sums(noise, side) * np.float32(cube_variance / voxels)
        total = np.zeros_like(variance)
        for remainder, marks in zip(remainders, marked, strict=True):
            squares = np.square(cube_sums(remainder, side)) / variance
            marks |= _covered(squares > SIGNIFICANCE**2, shape)
            total += np.minimum(squares, SIGNIFICANCE**2)
        marked |= _covered(total > count * most_power, shape)
    return marked
