"""The arguments of the kernel `local_mean`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import Floats, OptionalFloats, Span, WrittenFloats, round_up, rows_span


class LocalMeanArguments(NamedTuple):
    """The arguments of `local_mean`, which fills `out` (height, width) with windows' means.

    `values` begins at the corner of the first window. If `table_size` is not 0, each mean is
    replaced by the entry of `table` at its integer part.
    """

    values: Floats
    row_stride: int
    out: WrittenFloats
    out_stride: int
    height: int
    width: int
    side: int
    table: OptionalFloats
    table_size: int
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        rows, columns = self.height + self.side - 1, round_up(self.width + self.side - 1)
        return {
            "values": rows_span(self.row_stride, rows, columns),
            "out": rows_span(self.out_stride, self.height, round_up(self.width)),
            "table": Span(self.table_size),
            "scratch": Span(max(columns, round_up(self.width) + self.side)),
        }
