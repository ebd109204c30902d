"""Lines another frame up with this one, block by block: in position, and in brightness.

Blocks lie on a grid that the whole image shares. Large ones are searched for at a quarter of the
size, and then at full size. Small ones follow them, unless they clearly move on their own: a small
block that is free to choose finds noise like its own, and averaging with that removes nothing.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.jobs import MOTION_BLOCK
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout
from ..regions import Box, FloatPlanes, Halo, box_sums


class Level(NamedTuple):
    side: int
    radius: int
    discount: float  # about 2.5 deviations of a block's mismatch under pure noise
    enough: float = 0  # a mismatch that noise alone explains


SHRINK = 4
LARGE_BLOCK = SHRINK * MOTION_BLOCK
SHRUNK = Level(side=MOTION_BLOCK, radius=12, discount=0.75)
SHRUNK_AGAIN = Level(side=MOTION_BLOCK, radius=4, discount=0.8)
SHRUNK_FARTHEST = 20
LARGE = Level(side=LARGE_BLOCK, radius=2, discount=0.995)
AGREED = Level(side=LARGE_BLOCK, radius=0, discount=0.8)
SMALL = Level(side=MOTION_BLOCK, radius=2, discount=0.92, enough=2.3)
FARTHEST = SHRINK * SHRUNK_FARTHEST + LARGE.radius + SMALL.radius  # in pixels, between two frames
NEIGHBOUR_ROUNDS = 3  # how often a block hears of the large blocks beside it
OVERHANG = 8  # a block that comes from farther beyond the frame's edge is not used
UNUSABLE = 1e4  # an offset that no patch can match through
PEERS = 2  # brightness is compared over this many blocks each way
GAIN_PRIOR = 0.5  # in σ²: with less contrast than this among the blocks, the gain stays near 1
LEAST_GAIN = 0.5
PERFECT_MISMATCH = 2  # the variance of two noises' difference
UNRELATED_AROUND, UNRELATED_ITSELF = 2.8, 2.1
TELLING_MISMATCH = (
    3.5  # a worse one says no more, so that one moving object does not condemn its peers
)
REACH = FARTHEST + (PEERS + 1) * MOTION_BLOCK + (NEIGHBOUR_ROUNDS + 1) * LARGE_BLOCK


class Matches(NamedTuple):
    """For each block."""

    vectors: np.ndarray
    mismatch: np.ndarray
    own_means: np.ndarray
    other_means: np.ndarray


def _on_grid(box: Box, side: int) -> Box:
    """Grown to whole blocks."""
    (_, top, left), (_, bottom, right) = box
    start = top // side * side, left // side * side
    stop = -(-bottom // side) * side, -(-right // side) * side
    return Box((0, *start), (1, *stop))


def _divided(box: Box, by: int) -> Box:
    (_, top, left), (_, bottom, right) = box
    return Box((0, top // by, left // by), (1, bottom // by, right // by))


class Aligner:
    """For frames that are wanted over `box`. They come as blocks with one plane, at z = 0."""

    def __init__(self, box: Box, frame: Box) -> None:
        self.frame = frame
        self.blocks = _on_grid(box, MOTION_BLOCK)
        self.with_peers = self.blocks.grown(Halo(0, PEERS * MOTION_BLOCK))
        around = _on_grid(
            self.with_peers.grown(Halo(0, NEIGHBOUR_ROUNDS * LARGE_BLOCK)), LARGE_BLOCK
        )
        self.large_blocks = around.within(_on_grid(frame, LARGE_BLOCK))
        beyond_the_frame = (PEERS + 1) * MOTION_BLOCK
        self.fine = BufferLayout(self.large_blocks, Halo(0, FARTHEST + beyond_the_frame))
        self.coarse = BufferLayout(_divided(self.large_blocks, SHRINK), Halo(0, SHRUNK_FARTHEST))

    def shrunk(self, frame: FloatPlanes) -> np.ndarray:
        cells = _on_grid(frame.box, SHRINK)
        small = frame.channel(0).take(cells)
        small = reduce(np.add, (small[..., i::SHRINK, :] for i in range(SHRINK)))
        small = reduce(np.add, (small[..., i::SHRINK] for i in range(SHRINK)))
        return self.coarse.draw(FloatPlanes(small, _divided(cells, SHRINK)))

    def roughly(self, own: np.ndarray, others: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The large blocks' vectors into shrunk frames, which go away from `own` one by one.

        After the first, each is searched for where steady motion would have taken it.
        """
        rows, columns = (size // LARGE_BLOCK for size in self.large_blocks.shape[1:])
        vectors = still = np.zeros((rows, columns, 2), np.int32)
        for distance, other in enumerate(others, 1):
            level = SHRUNK if distance == 1 else SHRUNK_AGAIN
            most = SHRUNK_FARTHEST - level.radius
            expected = np.clip(np.rint(vectors * distance / max(distance - 1, 1)), -most, most)
            guesses = np.stack([still, expected], axis=2)
            vectors = _search(self.coarse, self.coarse.box, own, other, guesses, level).vectors
            yield vectors * SHRINK

    def matches(self, own: np.ndarray, other: np.ndarray, vectors: np.ndarray) -> Matches:
        """For two frames on the fine canvas, from what `roughly` found."""
        rows, columns, _ = vectors.shape
        still = np.zeros((rows, columns, 1, 2), np.int32)
        for level in LARGE, AGREED:
            around = _neighbours(vectors)
            typical = np.sort(around, axis=2)[:, :, around.shape[2] // 2, None]
            guesses = np.concatenate([typical, around, still], axis=2)
            vectors = _search(self.fine, self.large_blocks, own, other, guesses, level).vectors

        above, beside = self._parents(1, rows), self._parents(2, columns)
        guesses = _neighbours(vectors)[above][:, beside]
        return _search(self.fine, self.with_peers, own, other, guesses, SMALL)

    def _parents(self, axis: int, count: int) -> np.ndarray:
        """For each small block along an axis, the nearest large one."""
        corners = np.arange(self.with_peers.start[axis], self.with_peers.stop[axis], MOTION_BLOCK)
        return np.clip((corners - self.large_blocks.start[axis]) // LARGE_BLOCK, 0, count - 1)

    def block_variances(self, frame: FloatPlanes) -> np.ndarray | float:
        """The noise's, at the middle of each small block."""
        if frame.variance is None:
            return 1.0
        middles = slice(MOTION_BLOCK // 2, None, MOTION_BLOCK)
        return frame.holding(frame.variance).take(self.with_peers)[0, 0, middles, middles]

    def _visibility(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which small blocks lie in the frame, and which come from within the other one."""
        is_inside, is_seen = np.ones((2, *vectors.shape[:2]), bool)
        for axis in 1, 2:
            low, high = self.frame.start[axis], self.frame.stop[axis]
            starts = np.arange(
                self.with_peers.start[axis], self.with_peers.stop[axis], MOTION_BLOCK
            )
            starts = np.expand_dims(starts, 2 - axis)
            stops, moves = np.minimum(starts + MOTION_BLOCK, high), vectors[..., axis - 1]
            is_inside &= (starts >= low) & (starts < high)
            is_seen &= (starts + moves >= low - OVERHANG) & (stops + moves <= high + OVERHANG)
        return is_inside, is_seen

    def warped(
        self, other: np.ndarray, matches: Matches, variances: np.ndarray | float, onto: BufferLayout
    ) -> np.ndarray:
        """`onto` must hold `self.blocks`. Only the first channel's brightness is matched."""
        is_inside, is_seen = self._visibility(matches.vectors)
        matches = matches._replace(mismatch=matches.mismatch / variances)
        gains, offsets = _brightness(matches, is_inside & is_seen)
        offsets[(is_inside & ~is_seen)[PEERS:-PEERS, PEERS:-PEERS]] = UNUSABLE
        offsets[_is_unrelated(matches.mismatch)] = UNUSABLE
        vectors = np.ascontiguousarray(matches.vectors[PEERS:-PEERS, PEERS:-PEERS])
        out = onto.blank(len(other))
        sources, targets = self.fine.view(other, self.blocks), onto.view(out, self.blocks)
        for source, target in zip(sources, targets, strict=True):
            job = jobs.Warp(
                source=source[0],
                row=self.fine.row,
                out=target[0],
                out_row=onto.row,
                rows=vectors.shape[0],
                columns=vectors.shape[1],
                vectors=vectors,
                gains=gains,
                offsets=offsets,
            )
            kernel("warp")(job)
            offsets = np.zeros_like(offsets)
            gains = np.ones_like(gains)
        return out


def _neighbours(vectors: np.ndarray) -> np.ndarray:
    """(rows, columns, 9, 2): each block's own vector, and then those of the eight around it."""
    rows, columns, _ = vectors.shape
    padded = np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "reflect")
    beside = (
        padded[y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)
    )
    return np.stack([vectors, *beside], axis=2)


def _search(
    canvas: BufferLayout,
    box: Box,
    own: np.ndarray,
    other: np.ndarray,
    guesses: np.ndarray,
    level: Level,
) -> Matches:
    rows, columns, count, _ = guesses.shape
    vectors = np.zeros((rows, columns, 2), np.int32)
    facts = np.zeros((rows, columns, 3), np.float32)
    job = jobs.Motion(
        own=canvas.view(own, box)[0, 0],
        other=canvas.view(other, box)[0, 0],
        row=canvas.row,
        side=level.side,
        rows=rows,
        columns=columns,
        guesses=np.ascontiguousarray(guesses, np.int32),
        guess_count=count,
        radius=level.radius,
        enough=level.enough,
        discount=level.discount,
        vectors=vectors,
        facts=facts,
    )
    kernel("motion")(job)
    return Matches(vectors, *np.moveaxis(facts.astype(float), -1, 0))


def _is_unrelated(mismatch: np.ndarray) -> np.ndarray:
    """Across a cut, faint patches still pass their test, but their surroundings give them away."""
    side = 2 * PEERS + 1
    around = box_sums(np.minimum(mismatch, TELLING_MISMATCH), side) / side**2
    return (around > UNRELATED_AROUND) & (mismatch[PEERS:-PEERS, PEERS:-PEERS] > UNRELATED_ITSELF)


def _brightness(matches: Matches, is_seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line that takes the other frame's block means to this one's, fitted around each block."""
    own, other = matches.own_means, matches.other_means
    trust = (PERFECT_MISMATCH / np.maximum(matches.mismatch, PERFECT_MISMATCH)) ** 3
    trust *= np.where(is_seen, 1, 1e-9)
    total = box_sums(trust, 2 * PEERS + 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return box_sums(trust * values, 2 * PEERS + 1) / total

    own_mean, other_mean = mean(own), mean(other)
    covariance = mean(own * other) - own_mean * other_mean
    variance = mean(other * other) - other_mean * other_mean
    gains = np.clip((covariance + GAIN_PRIOR) / (variance + GAIN_PRIOR), LEAST_GAIN, 1 / LEAST_GAIN)
    return gains.astype(np.float32), (own_mean - gains * other_mean).astype(np.float32)
