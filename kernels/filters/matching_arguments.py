"""The arguments of the kernel `matching`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import (
    Floats,
    Ints,
    OptionalFloats,
    Span,
    WrittenFloats,
    WrittenInts,
    rows_span,
)
from ..simd.blocks import BLOCK

# A group has at most this many blocks.
GROUP = 32
# A candidate's index is kept in the low bits of its distance, which limits their number.
MAX_CANDIDATES = 1 << 12


class MatchingArguments(NamedTuple):
    """The arguments of `matching`, which finds the groups for a grid of reference blocks.

    `guide` (channels, z, y, x), `estimate` and `variance` begin at the references' z-plane, which
    is (height, width). The search window is `line_count` lines of `line_length` candidates, from dx
    = −line_length / 2 on. Every block begins between `min_offset` and `max_offset`.

    - `rows` (row_count,) and `columns` (column_count,) hold the y and x of the reference blocks.
    - `lines` (line_count, 3) holds each line's offset in memory, its row in `scales` and `limits`,
      and its dy.
    - `scales` and `limits` (table_lines, line_length) hold each candidate's factor for ranking, and
      its largest accepted distance.
    - `positions` (groups, GROUP) receives the matched blocks' offsets, and `counts` (groups,) the
      size of each group. That is 0 where `estimate` varies by less than `flat_variance`.
    """

    guide: Floats
    estimate: Floats
    variance: OptionalFloats
    channels: int
    row_stride: int
    channel_stride: int
    height: int
    width: int
    rows: Ints
    row_count: int
    columns: Ints
    column_count: int
    lines: Ints
    line_count: int
    line_length: int
    scales: Floats
    limits: Floats
    table_lines: int
    min_offset: int
    max_offset: int
    positions: WrittenInts
    counts: WrittenInts
    scratch: WrittenFloats
    flat_variance: float

    def spans(self) -> dict[str, Span]:
        last = self.max_offset + (self.channels - 1) * self.channel_stride
        stop = last + (BLOCK - 1) * self.row_stride + BLOCK + self.line_length
        image = Span(stop, self.min_offset - self.line_length, self.row_stride)
        table, groups = (
            Span(self.table_lines * self.line_length),
            self.row_count * self.column_count,
        )
        return {
            **{"guide": image, "estimate": image, "scales": table, "limits": table},
            "variance": rows_span(self.row_stride, self.height, self.width),
            "rows": Span(self.row_count),
            "columns": Span(self.column_count),
            "lines": Span(3 * self.line_count),
            "positions": Span(groups * GROUP),
            "counts": Span(groups),
            "scratch": Span(matching_scratch(self.line_count, self.line_length)),
        }


def matching_scratch(line_count: int, line_length: int) -> int:
    """Return the floats for the last eight columns' distances, the keys, and a row's lines."""
    return ((BLOCK + 1) * line_length + 2) * line_count
