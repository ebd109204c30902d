"""Motion compensation, which finds where each block of a frame lies in its neighbours.

Blocks lie on one grid for the whole image. Large blocks are searched for at a quarter of the size,
and then at full size. A small block only chooses among the vectors of the large blocks around it,
because one that is free to choose finds noise like its own, and averaging with that removes
nothing. A least-squares fit then moves it by up to one more pixel, in fractions of a pixel.

A block's *mismatch* is the variance of its difference from the block that it is matched with.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.motion_arguments import (
    MATCH_STATISTICS,
    MOTION_BLOCK,
    TAPS,
    MotionArguments,
)
from pnlm_kernels.runtime.loader import kernel

from ..methods.pyramid import halve
from ..noise.psd import NoisePSD, dct_matrix
from ..tiles.buffers import BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo


class NoiseInBlocks(NamedTuple):
    """What independent noise does to the statistics of two blocks.

    `mismatch` is the mean mismatch per unit of the blocks' summed variances, and `deviation` is its
    relative standard deviation. `gradient_power` is the mean square of one block's gradient per
    unit of its variance, and `gradient_deviation` is that of the two blocks' product, in this unit.
    `mean_variance` is the variance of one block's mean, per unit of its variance.
    """

    mismatch: float
    deviation: float
    gradient_power: float
    gradient_deviation: float
    mean_variance: float

    @classmethod
    def of(cls, psd: NoisePSD) -> "NoiseInBlocks":
        """Derive the statistics of MOTION_BLOCK² pixels from the first channel's spectrum."""
        powers = psd.coefficient_variances(dct_matrix(MOTION_BLOCK))[0]
        mean_variance = float(powers[0, 0]) / MOTION_BLOCK**2
        powers[0, 0] = 0  # The blocks' means are not compared.
        response = 4 * np.sin(np.arange(MOTION_BLOCK) * np.pi / (2 * MOTION_BLOCK)) ** 2
        gradients = powers * (response[:, None] + response)
        return cls(
            float(powers.mean()),
            float(np.sqrt(2) * np.linalg.norm(powers) / powers.sum()),
            float(gradients.mean()),
            float(np.linalg.norm(gradients) / gradients.sum()),
            mean_variance,
        )

    @property
    def explained(self) -> float:
        """The mismatch up to which two blocks with noise of variance 1 count as the same."""
        return 2 * self.mismatch * (1 + EXPLAINED * self.deviation)


class SearchLevel(NamedTuple):
    """The settings of one level of the search, for blocks of `side` pixels within ±`radius`.

    The first search tries every `stride` pixels. Each further one, up to `steps` in all, tries the
    positions next to the best so far.

    Some offset always matches the noise a little better. So a move must lower the first candidate's
    mismatch by `significance` times its standard deviation under pure noise.
    """

    side: int
    radius: int
    significance: float
    steps: int = 1
    stride: int = 1

    @property
    def largest_move(self) -> int:
        return self.radius + self.steps - 1

    def move_ratio(self, noise: NoiseInBlocks) -> float:
        area = self.side**2 / (2 if self.side > MOTION_BLOCK else 1)  # The kernel skips rows.
        return math.exp(-self.significance * noise.deviation * MOTION_BLOCK / math.sqrt(area))


DOWNSAMPLING = 4
LARGE_BLOCK = DOWNSAMPLING * MOTION_BLOCK
COARSE = SearchLevel(side=MOTION_BLOCK, radius=12, significance=2.6, steps=2, stride=3)
COARSE_PREDICTED = SearchLevel(side=MOTION_BLOCK, radius=4, significance=3.2, steps=2, stride=2)
MAX_COARSE_SHIFT = 20
LARGE = SearchLevel(side=LARGE_BLOCK, radius=1, significance=1.4, steps=2)
# This second round lets a block that went astray follow its neighbours.
CONSENSUS = SearchLevel(side=LARGE_BLOCK, radius=0, significance=2.8)
SMALL = SearchLevel(side=MOTION_BLOCK, radius=0, significance=1.3)
# A block is not searched for if its mismatch is within this many deviations of the noise's.
EXPLAINED = 1.5
# This is the largest motion between two frames, in pixels.
MAX_SHIFT = DOWNSAMPLING * MAX_COARSE_SHIFT + LARGE.largest_move + 1
REACH_BLOCKS = (MAX_SHIFT + MOTION_BLOCK // 2) // MOTION_BLOCK
NEIGHBOUR_ROUNDS = 3  # Each level at full size tries the vectors of neighbouring large blocks.
# The statistics of the blocks are pooled over this many blocks each way.
CONTEXT_BLOCKS = 2
CONTEXT_SIDE = 2 * CONTEXT_BLOCKS + 1
# A block that comes from farther than this beyond the frame's edge is not used.
OVERHANG = 8
HALO = MAX_SHIFT + (CONTEXT_BLOCKS + 1) * MOTION_BLOCK + (NEIGHBOUR_ROUNDS + 1) * LARGE_BLOCK


class Matches(NamedTuple):
    """The result of a search. Each field begins with the axes (rows, columns)."""

    vectors: np.ndarray  # These are (dy, dx), in whole pixels.
    taps: np.ndarray  # These filter the match, which moves it by a further fraction of a pixel.
    mismatch: np.ndarray
    own_means: np.ndarray
    other_means: np.ndarray
    x_product: np.ndarray  # This is the mean product of the two blocks' gradients along x.
    y_product: np.ndarray


def without_context(values: np.ndarray) -> np.ndarray:
    """Drop the outer blocks of (neighbours, rows, columns, ...), which serve only for pooling."""
    return values[:, CONTEXT_BLOCKS:-CONTEXT_BLOCKS, CONTEXT_BLOCKS:-CONTEXT_BLOCKS]


def _snap_to_grid(box: Box, side: int) -> Box:
    """Return `box` grown to whole blocks of `side` pixels, at z = 0."""
    (_, top, left), (_, bottom, right) = box
    start = top // side * side, left // side * side
    stop = -(-bottom // side) * side, -(-right // side) * side
    return Box((0, *start), (1, *stop))


def _scale_down(box: Box, factor: int) -> Box:
    (_, top, left), (_, bottom, right) = box
    return Box((0, top // factor, left // factor), (1, bottom // factor, right // factor))


class Aligner:
    """The motion compensation of frames over `box`, in an image whose extent is `frame`.

    Frames are passed with one z-plane, at z = 0. `blocks` is `box` grown to whole small blocks, and
    `context` adds the blocks over which statistics are pooled. `reach` adds those that their
    matches can lie in. `fine` and `coarse` are the layouts of full-size and downsampled frames,
    whose noise `noise` and `coarse_noise` describe.
    """

    def __init__(
        self, box: Box, frame: Box, noise: NoiseInBlocks, coarse_noise: NoiseInBlocks
    ) -> None:
        self.frame = frame
        self.noise, self.coarse_noise = noise, coarse_noise
        self.blocks = _snap_to_grid(box, MOTION_BLOCK)
        self.context = self.blocks.grown(Halo(0, CONTEXT_BLOCKS * MOTION_BLOCK))
        self.reach = self.context.grown(Halo(0, REACH_BLOCKS * MOTION_BLOCK))
        around = _snap_to_grid(
            self.context.grown(Halo(0, NEIGHBOUR_ROUNDS * LARGE_BLOCK)), LARGE_BLOCK
        )
        frame_blocks = _snap_to_grid(frame, LARGE_BLOCK)
        self.large_blocks = around.within(frame_blocks)
        # Beyond the frame, only the context is needed, since a match that far out is not used.
        padding = Halo(0, (CONTEXT_BLOCKS + 1) * MOTION_BLOCK + 1)
        searched = self.large_blocks.grown(Halo(0, MAX_SHIFT)).within(frame_blocks)
        self.fine = BufferLayout(searched, padding)
        self.coarse = BufferLayout(
            _scale_down(self.large_blocks, DOWNSAMPLING), Halo(0, MAX_COARSE_SHIFT + 1)
        )

    def downsample(self, frame: FloatPlanes) -> np.ndarray:
        """Return a coarse buffer with the first channel, halved twice."""
        half = halve(frame.channels(slice(1)), frame.box.halved())
        return self.coarse.read(halve(half, half.box.halved()))

    def coarse_vectors(
        self, own: np.ndarray, others: Sequence[np.ndarray], variances: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the large blocks' vectors (rows, columns, 2), in pixels, into each of `others`.

        All frames are downsampled, and `others` are ordered by their distance from `own`. After the
        first, each is searched where steady motion would have taken the block. `variances` has the
        noise variance of each large block.
        """
        rows, columns = (size // LARGE_BLOCK for size in self.large_blocks.shape[1:])
        vectors = zero = np.zeros((rows, columns, 2), np.int32)
        for distance, other in enumerate(others, 1):
            level = COARSE if distance == 1 else COARSE_PREDICTED
            limit = MAX_COARSE_SHIFT - level.radius - 1
            expected = np.clip(np.rint(vectors * distance / max(distance - 1, 1)), -limit, limit)
            candidates = np.stack([zero, expected], axis=2)
            search = _Search(self.coarse, self.coarse.box, own, other, self.coarse_noise)
            vectors = search.run(candidates, level, variances)
            yield vectors * DOWNSAMPLING

    def refine(
        self, own: np.ndarray, other: np.ndarray, vectors: np.ndarray, variances: np.ndarray
    ) -> Matches:
        """Return the small blocks' matches between two fine buffers, from the coarse `vectors`.

        `variances` is the mean of their `block_variances`.
        """
        search = _Search(self.fine, self.large_blocks, own, other, self.noise)
        zero = np.zeros_like(vectors[:, :, None])
        for level in LARGE, CONSENSUS:
            around = self._around(vectors)
            candidates = np.concatenate([_most_agreed(around), around, zero], axis=2)
            vectors = search.run(candidates, level)

        candidates = self._around(vectors).take(self._parents(2), 1).take(self._parents(1), 0)
        statistics = np.zeros((*candidates.shape[:2], MATCH_STATISTICS), np.float32)
        search = search._replace(box=self.context)
        taps = np.zeros((*candidates.shape[:2], TAPS), np.float32)
        vectors = search.run(candidates, SMALL, self.at_matches(variances), statistics, taps)
        return Matches(vectors, taps, *statistics.astype(float).transpose(2, 0, 1))

    def _around(self, vectors: np.ndarray) -> np.ndarray:
        """Return each large block's vector and then its neighbours', as (rows, columns, 9, 2)."""
        return vectors.reshape(-1, 2).take(_neighbours(*vectors.shape[:2]), axis=0)

    def _parents(self, axis: int) -> np.ndarray:
        """Return the index of the nearest large block for each small block along an axis."""
        corners = np.arange(self.context.start[axis], self.context.stop[axis], MOTION_BLOCK)
        last = self.large_blocks.shape[axis] // LARGE_BLOCK - 1
        return ((corners - self.large_blocks.start[axis]) // LARGE_BLOCK).clip(0, last)

    def block_variances(self, frame: FloatPlanes) -> np.ndarray:
        """Return the mean noise variance of each small block in `reach`."""
        # The variance is smooth, so four of a block's pixels are enough.
        points = _sample_variance(frame, self.reach, MOTION_BLOCK // 2)
        rows = points[::2] + points[1::2]
        return (rows[:, ::2] + rows[:, 1::2]) / 4

    def large_block_variances(self, frame: FloatPlanes) -> np.ndarray:
        """Return the noise variance in the middle of each large block."""
        return _sample_variance(frame, self.large_blocks, LARGE_BLOCK)

    def at_matches(self, values: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
        """Look up `values`, one for each block in `reach`, at the context's blocks or matches."""
        if vectors is None:
            return values[REACH_BLOCKS:-REACH_BLOCKS, REACH_BLOCKS:-REACH_BLOCKS]
        moves = (vectors + MOTION_BLOCK // 2) // MOTION_BLOCK + REACH_BLOCKS
        y, x = np.ogrid[: vectors.shape[0], : vectors.shape[1]]
        return values.take((y + moves[..., 0]) * values.shape[1] + x + moves[..., 1])

    def visibility(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the small blocks that lie in the frame, and whose matches do so too."""
        is_inside, is_visible = np.ones((2, *vectors.shape[:-1]), bool)
        for axis in 1, 2:
            low, high = self.frame.start[axis], self.frame.stop[axis]
            starts = np.arange(self.context.start[axis], self.context.stop[axis], MOTION_BLOCK)
            starts = np.expand_dims(starts, 2 - axis)
            stops, moves = np.minimum(starts + MOTION_BLOCK, high), vectors[..., axis - 1]
            is_inside &= (starts >= low) & (starts < high)
            is_visible &= (starts + moves >= low - OVERHANG) & (stops + moves <= high + OVERHANG)
        return is_inside, is_visible


def _most_agreed(vectors: np.ndarray) -> np.ndarray:
    """Return the one of each block's `vectors` (rows, columns, n, 2) that is nearest to the others.

    Blocks with texture agree exactly, while flat ones scatter. The root of the distance favours
    exact agreement more than a median would.
    """
    y, x = np.ascontiguousarray(vectors.transpose(3, 2, 0, 1), np.float32)
    totals = np.zeros_like(y)
    for other_y, other_x in zip(y, x, strict=True):
        totals += np.sqrt(abs(y - other_y) + abs(x - other_x))
    return np.take_along_axis(vectors, totals.argmin(0)[..., None, None], axis=2)


def _sample_variance(frame: FloatPlanes, box: Box, step: int) -> np.ndarray:
    """Return the variance in the middle of each cell of `box`, or at the frame's nearest pixel."""
    y, x = (
        np.arange(box.start[axis] + step // 2, box.stop[axis], step) - frame.box.start[axis]
        for axis in (1, 2)
    )
    if frame.variance is None:
        return np.ones((len(y), len(x)), np.float32)
    _, height, width = frame.box.shape
    return frame.variance[0, 0][np.ix_(y.clip(0, height - 1), x.clip(0, width - 1))]


@functools.lru_cache(16)
def _neighbours(rows: int, columns: int) -> np.ndarray:
    """Return the flat index of each block and then of its neighbours, as (rows, columns, 9)."""
    own = np.arange(rows * columns).reshape(rows, columns)
    padded = np.pad(own, 1, "reflect")
    beside = (
        padded[y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)
    )
    return np.stack([own, *beside], axis=2)


class _Search(NamedTuple):
    """The search for the blocks of `box` in the buffer `own`, within the buffer `other`."""

    layout: BufferLayout
    box: Box
    own: np.ndarray
    other: np.ndarray
    noise: NoiseInBlocks

    def run(
        self,
        candidates: np.ndarray,
        level: SearchLevel,
        variances: np.ndarray | float = 0,
        statistics: np.ndarray | None = None,
        taps: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the vectors (rows, columns, 2), starting from `candidates` (rows, columns, n, 2).

        A match that noise of the blocks' `variances` explains ends the search.
        """
        rows, columns, count, _ = candidates.shape
        vectors = np.zeros((rows, columns, 2), np.int32)
        _, y, x = self.layout.outer.slices(self.box)
        args = MotionArguments(
            own=self.layout.view(self.own, self.box)[0, 0],
            other=self.layout.view(self.other, self.box)[0, 0],
            top=y.start,
            bottom=y.stop,
            left=x.start,
            right=x.stop,
            row_stride=self.layout.row_stride,
            side=level.side,
            rows=rows,
            columns=columns,
            candidates=np.ascontiguousarray(candidates, np.int32),
            candidate_count=count,
            radius=level.radius,
            stride=level.stride,
            steps=level.steps,
            early_exits=np.full((rows, columns), self.noise.explained * variances, np.float32),
            move_ratio=level.move_ratio(self.noise),
            vectors=vectors,
            statistics=statistics,
            taps=taps,
        )
        kernel("motion")(args)
        return vectors
