"""The job that each kernel takes, and the memory that it touches. This does not import Numba.

Images are float32 planes with a margin around them, given as a view that begins at pixel (0, 0).
`row`, `layer` and `plane` are the strides along y, z and the channels, in elements.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .arguments import (
    ALIGNMENT,
    Bytes,
    Floats,
    Ints,
    MaybeFloats,
    MaybeWrittenFloats,
    Span,
    WrittenBytes,
    WrittenFloats,
    WrittenInts,
    round_up,
)

OVERRUN = 4 * ALIGNMENT  # a loop over a row may read this far beyond its end
WRITTEN_MULTIPLE = 2 * ALIGNMENT  # and writes up to the next multiple of this
BLOCK = 8  # the side of a block, in the sliding DCT and in collaborative filtering
AREA = BLOCK * BLOCK
GROUP = 32  # the most blocks in a group
MOST_CANDIDATES = 1 << 12  # for a group; each one's index is kept in its distance's low bits
MOST_CHANNELS = 4
MOTION_BLOCK = 16
MEDIAN_BLOCK = 7  # neighbours, or patch columns, that the median kernel keeps in registers
SCALES = 3  # at which what was removed is tested for being noise
TEST_REACH = 2**SCALES - 1 + 2 ** (SCALES - 1)  # smoothing, and then widening the gate
RESTORE_PLANES = 2 * SCALES + 1
WINDOW = np.kaiser(BLOCK, 2.6).astype(np.float32)  # under which blocks are added up

# One row per offset. Let D be the patch distance in whole quanta, x = D - low (wrapping around) and
# u = max(x, hold). The weight is 0 unless 0 <= x < span. Inside, it is polynomial(u) ** 16 or, if
# `exact` is set, 2 ** (a * (log2(v) - origin) + b * v + c) with v = u + start. `origin` is a whole
# number, stored as the bits of the float 2 ** origin.
LAW = np.dtype(
    [("polynomial", "f4", 7), ("a", "f4"), ("b", "f4"), ("c", "f4")]
    + [(name, "i4") for name in ("low", "span", "hold", "exact", "origin", "start")]
)


def _image(row: int, height: int, margin: int, beyond: int = 0) -> Span:
    """Whole rows with their margin. `beyond` is the offset of the last plane."""
    edge = margin * (row + 1) + OVERRUN
    return Span(beyond + height * row + edge, -edge, row)


def _rows(row: int, height: int, length: int) -> Span:
    """`row` may be negative."""
    last = (height - 1) * row
    return Span(max(last, 0) + length, min(last, 0), row)


class Enter(NamedTuple):
    samples: Bytes
    samples_row: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats  # (planes, channels)
    shifts: Floats  # (2, channels)
    channels: int
    planes: WrittenFloats
    plane_count: int
    plane: int
    level: float
    largest: float

    def spans(self) -> dict[str, Span]:
        last_plane = (self.plane_count - 1) * self.plane
        return {
            "samples": _rows(self.samples_row, self.height, self.width * self.pixel_bytes),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "planes": Span(last_plane + self.height * self.width, row=self.width),
        }


class Leave(NamedTuple):
    samples: Bytes
    samples_row: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats  # (channels, planes)
    shifts: Floats
    channels: int
    plane_count: int
    before: Floats
    before_plane: int
    before_row: int
    after: Floats
    after_plane: int
    after_row: int
    out: WrittenBytes
    out_row: int

    def spans(self) -> dict[str, Span]:
        line, last = self.width * self.pixel_bytes, self.plane_count - 1
        return {
            "samples": _rows(self.samples_row, self.height, line),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "before": _rows(self.before_row, self.height, last * self.before_plane + self.width),
            "after": _rows(self.after_row, self.height, last * self.after_plane + self.width),
            "out": _rows(self.out_row, self.height, line),
        }


class Means(NamedTuple):
    """Plane A is paired with plane B. Without `sums_b`, B gives to A and gets nothing.

    Squared differences are rounded to quanta of `unit` / 2**23, and capped at `cap` (below `unit`).
    """

    guide_a: Floats
    guide_b: Floats
    variance_a: MaybeFloats
    variance_b: MaybeFloats
    data_a: Floats
    data_b: Floats
    sums_a: WrittenFloats
    sums_b: MaybeWrittenFloats
    channels: int
    depth: int
    height: int
    width: int
    margin: int
    row: int
    layer: int
    plane: int
    runs: Ints  # (run_count, 3): dy, the first dx, and how many
    run_count: int
    longest_run: int
    laws: Bytes
    law_count: int
    rings: int  # the rows of integrals that one offset keeps: patch + aggregation_size
    scratch: WrittenFloats
    unit: float
    cap: float

    def spans(self) -> dict[str, Span]:
        def image(planes: int, depth: int) -> Span:
            beyond = (planes - 1) * self.plane + (depth - 1) * self.layer
            return _image(self.row, self.height + 1, self.margin, beyond)

        guide, variance = image(self.channels, self.depth), image(1, self.depth)
        data, sums = image(self.channels, 1), image(self.channels + 1, 1)
        return {
            **{"guide_a": guide, "guide_b": guide, "variance_a": variance, "variance_b": variance},
            **{"data_a": data, "data_b": data, "sums_a": sums, "sums_b": sums},
            "runs": Span(3 * self.run_count),
            "laws": Span(self.law_count * LAW.itemsize),
            "scratch": Span(means_scratch(self.width, self.margin, self.longest_run, self.rings)),
        }


# The scratch of `Means` holds groups of lines, with one line for each offset of a run.
WEIGHT_LINES, DISTANCE_LINES, SPARE_LINES, RING_LINES = range(4)


def means_pitch(width: int, margin: int) -> int:
    return (width + 3 * margin + 2 * OVERRUN) // ALIGNMENT * ALIGNMENT


def means_scratch(width: int, margin: int, longest_run: int, rings: int) -> int:
    return (RING_LINES + rings) * longest_run * means_pitch(width, margin)


class Median(NamedTuple):
    """One row."""

    data: Floats
    variance: Floats
    out: WrittenFloats
    plane: int
    row: int
    width: int
    channels: int
    patch: int
    search: int
    laws: Bytes
    iterations: int
    scratch: WrittenFloats
    unit: float
    cap: float
    centre: float
    epsilon: float

    def spans(self) -> dict[str, Span]:
        last, margin = (self.channels - 1) * self.plane, self.patch // 2 + self.search // 2
        return {
            "data": _image(self.row, 1, margin, last),
            "variance": Span(round_up(self.width)),
            "out": Span(last + round_up(self.width)),
            "laws": Span(self.search**2 * LAW.itemsize),
            "scratch": Span(median_scratch(self.channels, self.patch, self.search)),
        }


def median_scratch(channels: int, patch: int, search: int) -> int:
    """Squares of vectors: weights, work and places, and each channel's window and estimate."""
    pitch = patch + search - 1 + MEDIAN_BLOCK
    return (3 + 2 * channels) * pitch * pitch * ALIGNMENT


class Wiener(NamedTuple):
    """One plane. Blocks begin at every x, and at every second y from `phase` − 8 on."""

    noisy: Floats
    pilot: Floats
    variance: MaybeFloats
    out: WrittenFloats
    height: int
    width: int
    row: int
    phase: int
    noise: Floats  # (8, 8): the power at which each coefficient's gain is a half
    shares: Floats  # (8, 8): how much of each coefficient's change is made
    scratch: WrittenFloats  # zeros
    neighbours: float  # the say that the two adjacent coefficients have in a gain
    pilot_shrinkage: float  # the share of the pilot that goes too, where the gain is 0

    def spans(self) -> dict[str, Span]:
        image = _image(self.row, self.height, BLOCK)
        return {
            **{"noisy": image, "pilot": image, "variance": image, "out": image},
            **{"noise": Span(AREA), "shares": Span(AREA)},
            "scratch": Span(wiener_scratch(self.height)),
        }


class WienerScratch(NamedTuple):
    """Where each part begins, in vectors. The first two are rings of transformed rows."""

    removed: int
    pilot: int
    changes: int
    totals: int
    block: int
    carries: int  # for each row of the image: the sums that reach into the next strip


WIENER_STEP = 2  # between the rows at which blocks begin
_SUMMED = BLOCK + WIENER_STEP
WIENER = WienerScratch(*accumulate([0, 2 * AREA, 2 * AREA, _SUMMED * BLOCK, _SUMMED, AREA]))


def wiener_scratch(height: int) -> int:
    return (WIENER.carries + 2 * BLOCK * height) * ALIGNMENT


class Matching(NamedTuple):
    """One row of reference blocks. `guide` and `variance` begin at that row and its plane."""

    guide: Floats
    variance: MaybeFloats
    channels: int
    row: int
    plane: int
    width: int
    columns: Ints
    column_count: int
    # The window is `line_count` lines of `across` candidates, from dx = -across / 2 on.
    lines: Ints  # (line_count, 2): each line's offset in memory, and its index in the next two
    line_count: int
    across: int
    scales: Floats
    limits: Floats
    table_lines: int
    lowest: int  # of the lines' offsets
    highest: int
    places: WrittenInts  # (column_count, GROUP): the blocks' offsets from the row's start
    counts: WrittenInts
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        last = self.highest + (self.channels - 1) * self.plane + (BLOCK - 1) * self.row
        table = Span(self.table_lines * self.across)
        return {
            "guide": Span(last + self.width + self.across, self.lowest - self.across, self.row),
            "variance": Span(BLOCK * self.row, row=self.row),
            "columns": Span(self.column_count),
            "lines": Span(2 * self.line_count),
            **{"scales": table, "limits": table},
            "places": Span(self.column_count * GROUP),
            "counts": Span(self.column_count),
            "scratch": Span(matching_scratch(self.line_count * self.across)),
        }


def matching_scratch(candidates: int) -> int:
    """A ring of the last eight columns' distances, and the candidates' keys."""
    return (BLOCK + 1) * candidates


class Groups(NamedTuple):
    """The groups that `Matching` found. All images begin at the row of its reference blocks."""

    noisy: Floats
    pilot: Floats
    variance: MaybeFloats
    changes: WrittenFloats
    totals: WrittenFloats
    channels: int
    row: int
    plane: int
    places: Ints
    counts: Ints
    column_count: int
    lowest: int  # of the places
    highest: int
    deviations: Floats  # (channels, 8, 8): each coefficient's noise
    whitening: Floats  # their reciprocals
    window: Floats  # (8, 8)
    scratch: WrittenFloats
    noise_scale: float
    floor: float
    ridge: float
    ridge_base: float
    weight_offset: float

    def spans(self) -> dict[str, Span]:
        stop = self.highest + (BLOCK - 1) * self.row + BLOCK
        one = Span(stop, self.lowest, self.row)
        each = Span(stop + (self.channels - 1) * self.plane, self.lowest, self.row)
        return {
            **{"noisy": each, "pilot": each, "changes": each, "variance": one, "totals": one},
            "places": Span(self.column_count * GROUP),
            "counts": Span(self.column_count),
            **dict.fromkeys(("deviations", "whitening"), Span(self.channels * AREA)),
            "window": Span(AREA),
            "scratch": Span(GROUPS.end),
        }


class GroupsScratch(NamedTuple):
    """Where each part begins, in floats. A matrix has a row of GROUP floats per coefficient."""

    noisy: int
    pilot: int
    live_noisy: int  # the rows in which the pilot's blocks differ, packed together
    live_pilot: int
    matrix: int
    blocks: int  # the result, block by block
    rows: int  # where each live row came from
    gains: int
    weights: int
    end: int


_ROWS = MOST_CHANNELS * AREA
_MATRIX = (_ROWS + BLOCK) * GROUP  # products run over whole blocks of rows
GROUPS = GroupsScratch(
    *accumulate([0, *[_MATRIX] * 4, GROUP * GROUP, GROUP * AREA, _ROWS, _ROWS, GROUP])
)


class Restore(NamedTuple):
    """One plane. Puts back into `result` what in noisy − result fails the test for being noise."""

    noisy: Floats
    result: WrittenFloats
    variance: MaybeFloats
    height: int
    width: int
    row: int
    plane: int  # of the scratch, which is laid out like an image
    limits: Floats  # (SCALES + 1): the power at which each gate begins to open
    slopes: Floats  # and how much it opens for each unit of power
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        image = _image(self.row, self.height, TEST_REACH)
        last = (RESTORE_PLANES - 1) * self.plane
        return {
            **dict.fromkeys(("noisy", "result", "variance"), image),
            **dict.fromkeys(("limits", "slopes"), Span(SCALES + 1)),
            "scratch": _image(self.row, self.height, TEST_REACH, last),
        }


class Blend(NamedTuple):
    """`data` comes as the pilot, and `guide` as the noisy plane."""

    data: WrittenFloats
    guide: WrittenFloats
    length: int
    data_noise: float
    guide_noise: float
    gain: float

    def spans(self) -> dict[str, Span]:
        return dict.fromkeys(("data", "guide"), Span(round_up(self.length)))


class Motion(NamedTuple):
    """Each block takes the best of its guesses, and then searches within `radius` of that."""

    own: Floats
    other: Floats
    row: int
    side: int  # of a block: a multiple of MOTION_BLOCK
    rows: int  # of blocks
    columns: int
    guesses: Ints  # (rows, columns, guess_count, 2)
    guess_count: int
    radius: int
    enough: float  # a mismatch that ends the search
    discount: float  # a move must bring the mismatch below this share of the first guess's
    vectors: WrittenInts  # (rows, columns, 2)
    facts: WrittenFloats  # (rows, columns, 3): the mismatch, and the two blocks' means

    def spans(self) -> dict[str, Span]:
        blocks, farthest = self.rows * self.columns, _farthest(self.guesses) + self.radius
        height, width = self.rows * self.side, self.columns * self.side
        return {
            "own": _blocks(self.row, height, width, 0),
            "other": _blocks(self.row, height, width, farthest),
            "guesses": Span(2 * blocks * self.guess_count),
            "vectors": Span(2 * blocks),
            "facts": Span(3 * blocks),
        }


class Warp(NamedTuple):
    source: Floats
    row: int
    out: WrittenFloats
    out_row: int
    rows: int  # of blocks
    columns: int
    vectors: Ints
    gains: Floats
    offsets: Floats

    def spans(self) -> dict[str, Span]:
        blocks = self.rows * self.columns
        height, width = self.rows * MOTION_BLOCK, self.columns * MOTION_BLOCK
        return {
            "source": _blocks(self.row, height, width, _farthest(self.vectors)),
            "out": _blocks(self.out_row, height, width, 0),
            "vectors": Span(2 * blocks),
            **dict.fromkeys(("gains", "offsets"), Span(blocks)),
        }


def _farthest(vectors: Ints) -> int:
    return int(abs(np.asarray(vectors)).max())


def _blocks(row: int, height: int, width: int, margin: int) -> Span:
    edge = margin * (row + 1)
    return Span((height - 1) * row + width + edge, -edge, row)
