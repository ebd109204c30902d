"""Motion compensation, which aligns another frame with this one in position and in brightness.

Blocks lie on one grid for the whole image. Large blocks are searched for at a quarter of the size,
and then at full size. Small blocks follow them unless they clearly move on their own, because a
small block that is free to choose finds noise like its own, and averaging with that removes
nothing.

A block's *mismatch* is the variance of its difference from the block that it is matched with.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pnlm_kernels import signatures
from pnlm_kernels.loader import kernel
from pnlm_kernels.signatures import MOTION_BLOCK

from ..buffers import BufferLayout
from ..regions import Box, FloatPlanes, Halo, box_sums


class SearchLevel(NamedTuple):
    """The settings of one level of the search, for blocks of `side` pixels within ±`radius`.

    A move must bring the mismatch below `move_ratio` times that of the first candidate, which is a
    gain of about 2.5 standard deviations under pure noise. A mismatch of `early_exit` or less is
    explained by noise alone, and ends the search.
    """

    side: int
    radius: int
    move_ratio: float
    early_exit: float = 0


DOWNSAMPLING = 4
LARGE_BLOCK = DOWNSAMPLING * MOTION_BLOCK
COARSE = SearchLevel(side=MOTION_BLOCK, radius=12, move_ratio=0.75)
COARSE_PREDICTED = SearchLevel(side=MOTION_BLOCK, radius=4, move_ratio=0.8)
MAX_COARSE_SHIFT = 20
LARGE = SearchLevel(side=LARGE_BLOCK, radius=2, move_ratio=0.995)
CONSENSUS = SearchLevel(side=LARGE_BLOCK, radius=0, move_ratio=0.8)
SMALL = SearchLevel(side=MOTION_BLOCK, radius=2, move_ratio=0.92, early_exit=2.3)
# This is the largest motion between two frames, in pixels.
MAX_SHIFT = DOWNSAMPLING * MAX_COARSE_SHIFT + LARGE.radius + SMALL.radius
# Vectors propagate from neighbouring large blocks this many times.
NEIGHBOUR_ROUNDS = 3
# A block that comes from farther than this beyond the frame's edge is not used.
OVERHANG = 8
# Adding this brightness offset to a block makes every patch in it fail the χ² test.
REJECTION_OFFSET = 1e4
# Brightness and mismatch are pooled over this many blocks each way.
CONTEXT_BLOCKS = 2
# If the blocks' means vary by less than this, in units of σ², the gain stays near 1.
GAIN_PRIOR = 0.5
MIN_GAIN = 0.5
# This is the variance of the difference between two samples of noise.
NOISE_MISMATCH = 2
CUT_MEAN_MISMATCH, CUT_BLOCK_MISMATCH = 2.8, 2.1
# Mismatches are capped before pooling, so that one moving object does not reject its surroundings.
MISMATCH_CAP = 3.5
HALO = MAX_SHIFT + (CONTEXT_BLOCKS + 1) * MOTION_BLOCK + (NEIGHBOUR_ROUNDS + 1) * LARGE_BLOCK


class Matches(NamedTuple):
    """The result of a search. `vectors` is (rows, columns, 2), and the rest are (rows, columns)."""

    vectors: np.ndarray
    mismatch: np.ndarray
    own_means: np.ndarray
    other_means: np.ndarray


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
    `context` adds the blocks over which statistics are pooled. `fine` and `coarse` are the layouts
    of full-size and downsampled frames.
    """

    def __init__(self, box: Box, frame: Box) -> None:
        self.frame = frame
        self.blocks = _snap_to_grid(box, MOTION_BLOCK)
        self.context = self.blocks.grown(Halo(0, CONTEXT_BLOCKS * MOTION_BLOCK))
        around = _snap_to_grid(
            self.context.grown(Halo(0, NEIGHBOUR_ROUNDS * LARGE_BLOCK)), LARGE_BLOCK
        )
        self.large_blocks = around.within(_snap_to_grid(frame, LARGE_BLOCK))
        padding = (CONTEXT_BLOCKS + 1) * MOTION_BLOCK
        self.fine = BufferLayout(self.large_blocks, Halo(0, MAX_SHIFT + padding))
        self.coarse = BufferLayout(
            _scale_down(self.large_blocks, DOWNSAMPLING), Halo(0, MAX_COARSE_SHIFT)
        )

    def downsample(self, frame: FloatPlanes) -> np.ndarray:
        """Return a coarse buffer with the sums of the first channel's 4 × 4 cells."""
        cells = _snap_to_grid(frame.box, DOWNSAMPLING)
        small = frame.channel(0).take(cells)
        small = reduce(np.add, (small[..., i::DOWNSAMPLING, :] for i in range(DOWNSAMPLING)))
        small = reduce(np.add, (small[..., i::DOWNSAMPLING] for i in range(DOWNSAMPLING)))
        return self.coarse.copy_in(FloatPlanes(small, _scale_down(cells, DOWNSAMPLING)))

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
            vectors = _search(self.coarse, self.coarse.box, own, other, candidates, level).vectors
            yield vectors * DOWNSAMPLING

    def refine(self, own: np.ndarray, other: np.ndarray, vectors: np.ndarray) -> Matches:
        """Return the small blocks' matches between two fine buffers, from the coarse `vectors`."""
        rows, columns, _ = vectors.shape
        zero = np.zeros((rows, columns, 1, 2), np.int32)
        for level in LARGE, CONSENSUS:
            around = _neighbours(vectors)
            median = np.sort(around, axis=2)[:, :, around.shape[2] // 2, None]
            candidates = np.concatenate([median, around, zero], axis=2)
            vectors = _search(self.fine, self.large_blocks, own, other, candidates, level).vectors

        parent_rows, parent_columns = self._parents(1, rows), self._parents(2, columns)
        candidates = _neighbours(vectors)[parent_rows][:, parent_columns]
        return _search(self.fine, self.context, own, other, candidates, SMALL)

    def _parents(self, axis: int, count: int) -> np.ndarray:
        """Return the index of the nearest large block for each small block along an axis."""
        corners = np.arange(self.context.start[axis], self.context.stop[axis], MOTION_BLOCK)
        return np.clip((corners - self.large_blocks.start[axis]) // LARGE_BLOCK, 0, count - 1)

    def block_variances(self, frame: FloatPlanes) -> np.ndarray | float:
        """Return the noise variance (rows, columns) at the middle of each small block, or 1."""
        if frame.variance is None:
            return 1.0
        middles = slice(MOTION_BLOCK // 2, None, MOTION_BLOCK)
        return frame.with_pixels(frame.variance).take(self.context)[0, 0, middles, middles]

    def _visibility(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the small blocks that lie in the frame, and whose matches do so too."""
        is_inside, is_visible = np.ones((2, *vectors.shape[:2]), bool)
        for axis in 1, 2:
            low, high = self.frame.start[axis], self.frame.stop[axis]
            starts = np.arange(self.context.start[axis], self.context.stop[axis], MOTION_BLOCK)
            starts = np.expand_dims(starts, 2 - axis)
            stops, moves = np.minimum(starts + MOTION_BLOCK, high), vectors[..., axis - 1]
            is_inside &= (starts >= low) & (starts < high)
            is_visible &= (starts + moves >= low - OVERHANG) & (stops + moves <= high + OVERHANG)
        return is_inside, is_visible

    def warp(
        self,
        other: np.ndarray,
        matches: Matches,
        variances: np.ndarray | float,
        layout: BufferLayout,
    ) -> np.ndarray:
        """Return the fine buffer `other`, motion-compensated, as a new buffer in `layout`.

        `layout` must cover `self.blocks`. Only the first channel's brightness is matched.
        """
        is_inside, is_visible = self._visibility(matches.vectors)
        matches = matches._replace(mismatch=matches.mismatch / variances)
        gains, offsets = _fit_brightness(matches, is_inside & is_visible)
        offsets[
            (is_inside & ~is_visible)[
                CONTEXT_BLOCKS:-CONTEXT_BLOCKS, CONTEXT_BLOCKS:-CONTEXT_BLOCKS
            ]
        ] = REJECTION_OFFSET
        offsets[_is_scene_cut(matches.mismatch)] = REJECTION_OFFSET
        vectors = np.ascontiguousarray(
            matches.vectors[CONTEXT_BLOCKS:-CONTEXT_BLOCKS, CONTEXT_BLOCKS:-CONTEXT_BLOCKS]
        )
        out = layout.zeros(len(other))
        sources, targets = self.fine.view(other, self.blocks), layout.view(out, self.blocks)
        for source, target in zip(sources, targets, strict=True):
            args = signatures.WarpArguments(
                source=source[0],
                row_stride=self.fine.row_stride,
                out=target[0],
                out_stride=layout.row_stride,
                rows=vectors.shape[0],
                columns=vectors.shape[1],
                vectors=vectors,
                gains=gains,
                offsets=offsets,
            )
            kernel("warp")(args)
            offsets = np.zeros_like(offsets)
            gains = np.ones_like(gains)
        return out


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
) -> Matches:
    """Run the motion kernel on the blocks of `box`, from `candidates` (rows, columns, n, 2)."""
    rows, columns, count, _ = candidates.shape
    vectors = np.zeros((rows, columns, 2), np.int32)
    statistics = np.zeros((rows, columns, 3), np.float32)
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
        early_exit=level.early_exit,
        move_ratio=level.move_ratio,
        vectors=vectors,
        statistics=statistics,
    )
    kernel("motion")(args)
    return Matches(vectors, *np.moveaxis(statistics.astype(float), -1, 0))


def _is_scene_cut(mismatch: np.ndarray) -> np.ndarray:
    """Return a mask of the blocks, without the context, that are unrelated to their matches.

    Across a scene cut, faint patches still pass their test, but the blocks around them do not
    match.
    """
    side = 2 * CONTEXT_BLOCKS + 1
    around = box_sums(np.minimum(mismatch, MISMATCH_CAP), side) / side**2
    return (around > CUT_MEAN_MISMATCH) & (
        mismatch[CONTEXT_BLOCKS:-CONTEXT_BLOCKS, CONTEXT_BLOCKS:-CONTEXT_BLOCKS]
        > CUT_BLOCK_MISMATCH
    )


def _fit_brightness(matches: Matches, is_visible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit, around each block, the line that maps the other frame's block means to this one's.

    Return the gains and the offsets (rows, columns), without the context. A block counts less the
    worse it matches.
    """
    own, other = matches.own_means, matches.other_means
    weights = (NOISE_MISMATCH / np.maximum(matches.mismatch, NOISE_MISMATCH)) ** 3
    weights *= np.where(is_visible, 1, 1e-9)
    total = box_sums(weights, 2 * CONTEXT_BLOCKS + 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return box_sums(weights * values, 2 * CONTEXT_BLOCKS + 1) / total

    own_mean, other_mean = mean(own), mean(other)
    covariance = mean(own * other) - own_mean * other_mean
    variance = mean(other * other) - other_mean * other_mean
    gains = np.clip((covariance + GAIN_PRIOR) / (variance + GAIN_PRIOR), MIN_GAIN, 1 / MIN_GAIN)
    return gains.astype(np.float32), (own_mean - gains * other_mean).astype(np.float32)
