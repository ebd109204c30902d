"""The arguments of the kernel `groups`, and the memory that it touches."""

from itertools import accumulate
from typing import NamedTuple

from ..runtime.arguments import Floats, Ints, OptionalFloats, Span, WrittenFloats
from ..simd.blocks import AREA, BLOCK
from .matching_arguments import GROUP

MAX_CHANNELS = 4


class GroupsArguments(NamedTuple):
    """The arguments of `groups`, which filters the groups that `matching` found.

    All images begin at the z-plane of the reference blocks. `noisy`, `pilot` and `changes` are
    (channels, z, y, x). `changes` accumulates the blocks' weighted changes, and `totals` (z, y, x)
    their weights. `positions` lie between `min_offset` and `max_offset`. `deviations` (channels, 8,
    8) is the noise's standard deviation in each DCT coefficient, and `whitening` is its reciprocal.
    `window` is (8, 8). `pnlm.methods.collaborative.GroupingRound` explains the last five fields.
    """

    noisy: Floats
    pilot: Floats
    variance: OptionalFloats
    changes: WrittenFloats
    totals: WrittenFloats
    channels: int
    row_stride: int
    channel_stride: int
    positions: Ints
    counts: Ints
    group_count: int
    min_offset: int
    max_offset: int
    deviations: Floats
    whitening: Floats
    window: Floats
    scratch: WrittenFloats
    noise_scale: float
    floor: float
    ridge: float
    ridge_base: float
    weight_offset: float

    def spans(self) -> dict[str, Span]:
        stop = self.max_offset + (BLOCK - 1) * self.row_stride + BLOCK
        one = Span(stop, self.min_offset, self.row_stride)
        each = Span(
            stop + (self.channels - 1) * self.channel_stride, self.min_offset, self.row_stride
        )
        return {
            **{"noisy": each, "pilot": each, "changes": each, "variance": one, "totals": one},
            "positions": Span(self.group_count * GROUP),
            "counts": Span(self.group_count),
            **dict.fromkeys(("deviations", "whitening"), Span(self.channels * AREA)),
            "window": Span(AREA),
            "scratch": Span(GROUPS.end),
        }


class GroupsScratch(NamedTuple):
    """The offset of each part of the scratch memory of `groups`, in floats.

    A matrix has one row of GROUP floats for each coefficient. `active_noisy` and `active_pilot`
    hold only the rows in which the pilot's blocks differ, and `rows` holds those rows' original
    indices. `blocks` holds the result, block by block.
    """

    noisy: int
    pilot: int
    active_noisy: int
    active_pilot: int
    matrix: int
    blocks: int
    rows: int
    gains: int
    weights: int
    end: int


_ROWS = MAX_CHANNELS * AREA
# Matrix products run over whole blocks of rows, so a matrix has spare rows.
_MATRIX = (_ROWS + BLOCK) * GROUP
GROUPS = GroupsScratch(
    *accumulate([0, *[_MATRIX] * 4, GROUP * GROUP, GROUP * AREA, _ROWS, _ROWS, GROUP])
)
