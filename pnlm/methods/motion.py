"""Motion compensation, which finds where each block of a frame lies in its neighbours.

Blocks lie on one grid for the whole image. Large blocks are searched for at a quarter of the size,
and then at full size. Small blocks follow them unless they clearly move on their own, because a
small block that is free to choose finds noise like its own, and averaging with that removes
nothing.

A block's *mismatch* is the variance of its difference from the block that it is matched with.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pnlm_kernels import signatures
from pnlm_kernels.loader import kernel
from pnlm_kernels.signatures import MOTION_BLOCK

from ..buffers import BufferLayout
from ..noise.psd import NoisePSD, dct_matrix
from ..regions import Box, FloatPlanes, Halo


class NoiseInBlocks(NamedTuple):
    """What independent noise does to the statistics of two blocks.

    `mismatch` is the mean mismatch per unit of the blocks' summed variances, and `deviation` is its
    relative standard deviation. `gradient_power` is the mean square of one block's gradient per
    unit of its variance, and `gradient_deviation` is that of the two blocks' product, in this unit.
    """

    mismatch: float
    deviation: float
    gradient_power: float
    gradient_deviation: float

    @classmethod
    def of(cls, psd: NoisePSD) -> "NoiseInBlocks":
        """Derive the statistics of MOTION_BLOCK² pixels from the first channel's spectrum."""
        powers = psd.coefficient_variances(dct_matrix(MOTION_BLOCK))[0]
        powers[0, 0] = 0  # The blocks' means are not compared.
        response = 4 * np.sin(np.arange(MOTION_BLOCK) * np.pi / (2 * MOTION_BLOCK)) ** 2
        gradients = powers * (response[:, None] + response)
        return cls(
            float(powers.mean()),
            float(np.sqrt(2) * np.linalg.norm(powers) / powers.sum()),
            float(gradients.mean()),
            float(np.linalg.norm(gradients) / gradients.sum()),
        )


class SearchLevel(NamedTuple):
    """The settings of one level of the search, for blocks of `side` pixels within ±`radius`.

    Some offset always matches the noise a little better. So a move must lower the first candidate's
    mismatch by `significance` times its standard deviation under pure noise.
    """

    side: int
    radius: int
    significance: float

    def move_ratio(self, noise: NoiseInBlocks) -> float:
        return math.exp(-self.significance * noise.deviation * MOTION_BLOCK / self.side)


DOWNSAMPLING = 4
LARGE_BLOCK = DOWNSAMPLING * MOTION_BLOCK
COARSE = SearchLevel(side=MOTION_BLOCK, radius=12, significance=3.3)
COARSE_PREDICTED = SearchLevel(side=MOTION_BLOCK, radius=4, significance=2.5)
MAX_COARSE_SHIFT = 20
LARGE = SearchLevel(side=LARGE_BLOCK, radius=2, significance=2)
CONSENSUS = SearchLevel(side=LARGE_BLOCK, radius=0, significance=4)
SMALL = SearchLevel(side=MOTION_BLOCK, radius=2, significance=1)
# A small block is not searched for if its mismatch is within this many deviations of the noise's.
EXPLAINED = 1.5
# This is the largest motion between two frames, in pixels.
MAX_SHIFT = DOWNSAMPLING * MAX_COARSE_SHIFT + LARGE.radius + SMALL.radius
REACH_BLOCKS = (MAX_SHIFT + MOTION_BLOCK // 2) // MOTION_BLOCK
# Vectors propagate from neighbouring large blocks this many times.
NEIGHBOUR_ROUNDS = 3
# The statistics of the blocks are pooled over this many blocks each way.
CONTEXT_BLOCKS = 2
CONTEXT_SIDE = 2 * CONTEXT_BLOCKS + 1
# A block that comes from farther than this beyond the frame's edge is not used.
OVERHANG = 8
HALO = MAX_SHIFT + (CONTEXT_BLOCKS + 1) * MOTION_BLOCK + (NEIGHBOUR_ROUNDS + 1) * LARGE_BLOCK


class Matches(NamedTuple):
    """The result of a search. `vectors` is (rows, columns, 2), and the rest are (rows, columns)."""

    vectors: np.ndarray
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


def _cell_sums(values: np.ndarray) -> np.ndarray:
    """Return the sums of the 4 × 4 cells along the last two axes, in a fixed order."""
    values = reduce(np.add, (values[..., i::DOWNSAMPLING, :] for i in range(DOWNSAMPLING)))
    return reduce(np.add, (values[..., i::DOWNSAMPLING] for i in range(DOWNSAMPLING)))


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
        self.large_blocks = around.within(_snap_to_grid(frame, LARGE_BLOCK))
        padding = (CONTEXT_BLOCKS + 1) * MOTION_BLOCK
        self.fine = BufferLayout(self.large_blocks, Halo(0, MAX_SHIFT + padding))
        self.coarse = BufferLayout(
            _scale_down(self.large_blocks, DOWNSAMPLING), Halo(0, MAX_COARSE_SHIFT + 1)
        )

    def downsample(self, frame: FloatPlanes) -> np.ndarray:
        """Return a coarse buffer with the sums of the first channel's 4 × 4 cells."""
        cells = _snap_to_grid(frame.box, DOWNSAMPLING)
        small = _cell_sums(frame.channels(slice(1)).take(cells))
        return self.coarse.read(FloatPlanes(small, _scale_down(cells, DOWNSAMPLING)))

    def coarse_vectors(self, own: np.ndarray, others: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the large blocks' vectors (rows, columns, 2), in pixels, into each of `others`.

        All frames are downsampled, and `others` are ordered by their distance from `own`. After the
        first, each is searched where steady motion would have taken the block.
        """
        rows, columns = (size // LARGE_BLOCK for size in self.large_blocks.shape[1:])
        vectors = zero = np.zeros((rows, columns, 2), np.int32)
        for distance, other in enumerate(others, 1):
            level = COARSE if distance == 1 else COARSE_PREDICTED
            limit = MAX_COARSE_SHIFT - level.radius
            expected = np.clip(np.rint(vectors * distance / max(distance - 1, 1)), -limit, limit)
            candidates = np.stack([zero, expected], axis=2)
            vectors = _search(
                self.coarse, self.coarse.box, own, other, candidates, level, self.coarse_noise
            ).vectors
            yield vectors * DOWNSAMPLING

    def refine(
        self, own: np.ndarray, other: np.ndarray, vectors: np.ndarray, variances: np.ndarray
    ) -> Matches:
        """Return the small blocks' matches between two fine buffers, from the coarse `vectors`.

        `variances` are the `block_variances` of `own`.
        """
        rows, columns, _ = vectors.shape
        zero = np.zeros((rows, columns, 1, 2), np.int32)
        for level in LARGE, CONSENSUS:
            around = _neighbours(vectors)
            median = np.sort(around, axis=2)[:, :, around.shape[2] // 2, None]
            candidates = np.concatenate([median, around, zero], axis=2)
            vectors = _search(
                self.fine, self.large_blocks, own, other, candidates, level, self.noise
            ).vectors

        parent_rows, parent_columns = self._parents(1, rows), self._parents(2, columns)
        candidates = _neighbours(vectors)[parent_rows][:, parent_columns]
        explained = 2 * self.noise.mismatch * (1 + EXPLAINED * self.noise.deviation)
        early_exits = explained * self.at_matches(variances)
        return _search(
            self.fine, self.context, own, other, candidates, SMALL, self.noise, early_exits
        )

    def _parents(self, axis: int, count: int) -> np.ndarray:
        """Return the index of the nearest large block for each small block along an axis."""
        corners = np.arange(self.context.start[axis], self.context.stop[axis], MOTION_BLOCK)
        return np.clip((corners - self.large_blocks.start[axis]) // LARGE_BLOCK, 0, count - 1)

    def block_variances(self, frame: FloatPlanes) -> np.ndarray:
        """Return the mean noise variance of each small block in `reach`."""
        if frame.variance is None:
            return np.ones([size // MOTION_BLOCK for size in self.reach.shape[1:]], np.float32)
        # The variance is smooth, so every fourth pixel of every fourth row is enough.
        points = frame.with_pixels(frame.variance).take(self.reach)[0, 0, 2::4, 2::4]
        return _cell_sums(points) / 16

    def at_matches(self, values: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
        """Look up `values`, one for each block in `reach`, at the context's blocks or matches."""
        index = np.indices([size // MOTION_BLOCK for size in self.context.shape[1:]])
        if vectors is not None:
            index += (np.moveaxis(vectors, -1, 0) + MOTION_BLOCK // 2) // MOTION_BLOCK
        return values[tuple(index + REACH_BLOCKS)]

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


def _neighbours(vectors: np.ndarray) -> np.ndarray:
    """Return each block's own vector and then its eight neighbours', as (rows, columns, 9, 2)."""
    rows, columns, _ = vectors.shape
    padded = np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "reflect")
    beside = (
        padded[y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)
    )
    return np.stack([vectors, *beside], axis=2)


def _search(
    layout: BufferLayout,
    box: Box,
    own: np.ndarray,
    other: np.ndarray,
    candidates: np.ndarray,
    level: SearchLevel,
    noise: NoiseInBlocks,
    early_exits: np.ndarray | float = 0,
) -> Matches:
    """Run the motion kernel on the blocks of `box`, from `candidates` (rows, columns, n, 2)."""
    rows, columns, count, _ = candidates.shape
    vectors = np.zeros((rows, columns, 2), np.int32)
    statistics = np.zeros((rows, columns, signatures.MATCH_STATISTICS), np.float32)
    args = signatures.MotionArguments(
        own=layout.view(own, box)[0, 0],
        other=layout.view(other, box)[0, 0],
        row_stride=layout.row_stride,
        side=level.side,
        rows=rows,
        columns=columns,
        candidates=np.ascontiguousarray(candidates, np.int32),
        candidate_count=count,
        radius=level.radius,
        early_exits=np.full((rows, columns), early_exits, np.float32),
        move_ratio=level.move_ratio(noise),
        vectors=vectors,
        statistics=statistics,
    )
    kernel("motion")(args)
    return Matches(vectors, *np.moveaxis(statistics.astype(float), -1, 0))
