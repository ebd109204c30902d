"""The arguments of the kernel `motion`, and the memory that it touches."""

from typing import NamedTuple

import numpy as np

from ..runtime.arguments import Floats, Ints, OptionalWrittenFloats, Span, WrittenInts

MOTION_BLOCK = 16  # This is the side of the blocks whose motion is found.
MATCH_STATISTICS = 5  # `motion` gives this many numbers for each block.


class MotionArguments(NamedTuple):
    """The arguments of `motion`, which finds each block of the plane `own` in the plane `other`.

    There are `rows` × `columns` blocks, and their `side` is a multiple of MOTION_BLOCK. Each takes
    the best of its `candidates` (rows, columns, candidate_count, 2), and then searches within
    `radius` of that, at every `stride` pixels. Then it moves to the best adjacent position, in up
    to `steps` searches in all. A mismatch within `early_exits` (rows, columns) ends the search. The
    first candidate is replaced only by one with less than `move_ratio` times its mismatch.

    `vectors` (rows, columns, 2) receives (dy, dx). `statistics` (rows, columns, MATCH_STATISTICS)
    receives the mismatch, the two blocks' means, and the mean products of their x and y gradients.
    """

    own: Floats
    other: Floats
    row_stride: int
    side: int
    rows: int
    columns: int
    candidates: Ints
    candidate_count: int
    radius: int
    stride: int
    steps: int
    early_exits: Floats
    move_ratio: float
    vectors: WrittenInts
    statistics: OptionalWrittenFloats

    def spans(self) -> dict[str, Span]:
        blocks, max_shift = (
            self.rows * self.columns,
            largest_shift(self.candidates) + self.radius + max(self.steps - 1, 0),
        )
        height, width = self.rows * self.side, self.columns * self.side
        return {
            "own": blocks_span(self.row_stride, height, width, 1),
            "other": blocks_span(self.row_stride, height, width, max_shift + 1),
            "early_exits": Span(blocks),
            "candidates": Span(2 * blocks * self.candidate_count),
            "vectors": Span(2 * blocks),
            "statistics": Span(MATCH_STATISTICS * blocks),
        }


def largest_shift(vectors: Ints) -> int:
    return int(abs(np.asarray(vectors)).max())


def blocks_span(row_stride: int, height: int, width: int, halo: int) -> Span:
    """Return the span of a plane (height, width) whose blocks may move by up to `halo` pixels."""
    edge = halo * (row_stride + 1)
    return Span((height - 1) * row_stride + width + edge, -edge, row_stride)
