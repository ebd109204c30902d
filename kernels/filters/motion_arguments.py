"""The arguments of the kernel `motion`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import Floats, Ints, OptionalWrittenFloats, Span, WrittenInts

MOTION_BLOCK = 16  # This is the side of the blocks whose motion is found.
MATCH_STATISTICS = 5  # `motion` gives this many numbers for each block.
TAPS = 6  # A block is moved by a fraction of a pixel with three taps along y and three along x.


class MotionArguments(NamedTuple):
    """The arguments of `motion`, which finds each block of the plane `own` in the plane `other`.

    There are `rows` × `columns` blocks, and their `side` is a multiple of MOTION_BLOCK. Each takes
    the best of its `candidates` (rows, columns, candidate_count, 2), and then searches within
    `radius` of that, at every `stride` pixels. Then it moves to the best adjacent position, in up
    to `steps` searches in all. A mismatch within `early_exits` (rows, columns) ends the search. The
    first candidate is replaced only by one with less than `move_ratio` times its mismatch.

    `other` extends from `top` to `bottom` and from `left` to `right`, where the first block's
    corner is at 0. A match stays at least one pixel inside that.

    `vectors` (rows, columns, 2) receives (dy, dx). The last two arrays are given together, and only
    for blocks of the side MOTION_BLOCK. `taps` (rows, columns, TAPS) receives the filter that
    improves the match by a fraction of a pixel. `statistics` (rows, columns, MATCH_STATISTICS)
    receives the mismatch after that, the two blocks' means, and the mean products of their x and y
    gradients.
    """

    own: Floats
    other: Floats
    top: int
    bottom: int
    left: int
    right: int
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
    taps: OptionalWrittenFloats

    def spans(self) -> dict[str, Span]:
        blocks, stride = self.rows * self.columns, self.row_stride
        height, width = self.rows * self.side, self.columns * self.side
        return {
            "own": blocks_span(stride, height, width, 1),
            "other": Span(
                (self.bottom - 1) * stride + self.right, self.top * stride + self.left, stride
            ),
            "early_exits": Span(blocks),
            "candidates": Span(2 * blocks * self.candidate_count),
            "vectors": Span(2 * blocks),
            "statistics": Span(MATCH_STATISTICS * blocks),
            "taps": Span(TAPS * blocks),
        }


def blocks_span(row_stride: int, height: int, width: int, halo: int) -> Span:
    """Return the span of a plane (height, width) with `halo` more pixels around it."""
    edge = halo * (row_stride + 1)
    return Span((height - 1) * row_stride + width + edge, -edge, row_stride)
