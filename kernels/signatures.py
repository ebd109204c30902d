"""The arguments that each kernel takes, and the memory that it touches.

Images are float32 planes with a halo around them, passed as a view that begins at pixel (0, 0).
`row_stride`, `z_stride` and `channel_stride` count elements, except that strides of interleaved
samples count bytes. `variance` is the noise's relative variance at each pixel, or None if that is 1
everywhere. `scratch` is working memory. Each `spans` method declares the elements that the kernel
may touch, which `arguments.pack` checks. This module does not import Numba.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .arguments import (
    ALIGNMENT,
    Bytes,
    Floats,
    Ints,
    Longs,
    OptionalFloats,
    OptionalWrittenFloats,
    Span,
    WrittenBytes,
    WrittenFloats,
    WrittenInts,
    round_up,
)

# A loop over a row may read OVERRUN elements beyond its end, and may write up to the next multiple
# of WRITTEN_MULTIPLE.
OVERRUN = 4 * ALIGNMENT
WRITTEN_MULTIPLE = 2 * ALIGNMENT
# This is the side of a block, in the sliding DCT and in collaborative filtering.
BLOCK = 8
AREA = BLOCK * BLOCK
# A group has at most this many blocks.
GROUP = 32
# A candidate's index is kept in the low bits of its distance, which limits their number.
MAX_CANDIDATES = 1 << 12
MAX_CHANNELS = 4
MOTION_BLOCK = 16
MATCH_STATISTICS = 5  # `motion` gives this many numbers for each block.
BLOCK_TERMS = 5  # `merge` takes this many numbers for each block.
# The median kernel keeps this many neighbours, or patch columns, in registers.
MEDIAN_BLOCK = 7
# The residual is tested at this many smoothed scales. The halo covers the smoothing, and then the
# dilation of the mask.
SCALES = 3
RESTORE_HALO = 2**SCALES - 1 + 2 ** (SCALES - 1)
RESTORE_PLANES = 2 * SCALES + 1
RESTORE_BAND = 96  # This many rows are tested at once.
# Overlapping blocks are aggregated under this window.
WINDOW = np.kaiser(BLOCK, 2.6).astype(np.float32)

# The weight table has one such row for each search offset. `pnlm.methods.weights.tabulate` fills
# it, and `pnlm_kernels.weights.WeightRow` explains its fields.
WEIGHT_ROW = np.dtype(
    [("polynomial", "f4", 7), ("a", "f4"), ("b", "f4"), ("c", "f4")]
    + [(name, "i4") for name in ("biased_start", "length", "clamp", "exact", "origin", "start")]
)
# The table for 16-bit lanes has these rows, padded to the same size. `pnlm.methods.short_weights`
# fills it, and `pnlm_kernels.short_means.ShortRow` explains its fields.
SHORT_ROW = np.dtype(
    [("polynomial", "i4", 6)]
    + [(name, "i4") for name in ("clamp", "stop", "scale", "shift")]
    + [("padding", "i4", 6)]
)


def of(module: str) -> type:
    """Return the class of the arguments that the kernel in the named module takes."""
    return globals()[module.title().replace("_", "") + "Arguments"]


def _image_span(row_stride: int, height: int, halo: int, last_plane_offset: int = 0) -> Span:
    """Return the span of whole rows with their halo, in all planes up to the last."""
    edge = halo * (row_stride + 1) + OVERRUN
    return Span(last_plane_offset + height * row_stride + edge, -edge, row_stride)


def _rows_span(row_stride: int, height: int, length: int) -> Span:
    """Return the span of `height` rows of `length` elements. The stride may be negative."""
    last = (height - 1) * row_stride
    return Span(max(last, 0) + length, min(last, 0), row_stride)


class ToPlanesArguments(NamedTuple):
    """The arguments of `to_planes`, which computes matrix @ (samples − level) within ±`limit`.

    `samples` holds (height, width, channels) as bytes, and `planes` is (plane_count, height,
    width). `matrix` is (plane_count, channels). `shifts` (2, channels) is first added to integer
    samples at black and at white.
    """

    samples: Bytes
    samples_stride: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats
    shifts: Floats
    channels: int
    planes: WrittenFloats
    plane_count: int
    channel_stride: int
    row_stride: int
    level: float
    limit: float

    def spans(self) -> dict[str, Span]:
        last_plane = (self.plane_count - 1) * self.channel_stride
        return {
            "samples": _rows_span(self.samples_stride, self.height, self.width * self.pixel_bytes),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "planes": _rows_span(self.row_stride, self.height, last_plane + self.width),
        }


class ToSamplesArguments(NamedTuple):
    """The arguments of `to_samples`, which computes out = samples + matrix @ (after − before).

    `samples` and `out` hold (height, width, channels) as bytes. `before` and `after` are
    (plane_count, height, width), and `matrix` is (channels, plane_count). `shifts` is as in
    `ToPlanesArguments`.
    """

    samples: Bytes
    samples_stride: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats
    shifts: Floats
    channels: int
    plane_count: int
    before: Floats
    before_channel_stride: int
    before_row_stride: int
    after: Floats
    after_channel_stride: int
    after_row_stride: int
    out: WrittenBytes
    out_stride: int

    def spans(self) -> dict[str, Span]:
        line, last = self.width * self.pixel_bytes, self.plane_count - 1
        return {
            "samples": _rows_span(self.samples_stride, self.height, line),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "before": _rows_span(
                self.before_row_stride, self.height, last * self.before_channel_stride + self.width
            ),
            "after": _rows_span(
                self.after_row_stride, self.height, last * self.after_channel_stride + self.width
            ),
            "out": _rows_span(self.out_stride, self.height, line),
        }


class MeansArguments(NamedTuple):
    """The arguments of `means`, which pairs the pixels of z-plane A with those of z-plane B.

    - `guide_a`, `guide_b` (channels, depth, height, width) are the images whose patches are
      compared.
    - `data_a`, `data_b` (channels, height, width) are the images that are averaged.
    - `sums_a`, `sums_b` (channels + 1, height, width) accumulate Σ w (neighbour − pixel) for each
      channel, and then Σ w. If `sums_b` is None, only A's pixels accumulate.
    - `runs` (run_count, 3) holds dy, the first dx and the length of each run of adjacent offsets.
    - `weight_table` holds a `WEIGHT_ROW` for each of the `offset_count` offsets, in the runs'
      order. For 16-bit lanes it holds a `SHORT_ROW`.
    - `ring_rows` is the number of integral-image rows that an offset keeps: patch +
      aggregation_size.
    - Each pixel's squared difference is rounded to a multiple of `rounding_bias` / 2**23, and
      capped at `term_cap`, which is less than `rounding_bias`.
    """

    guide_a: Floats
    guide_b: Floats
    variance_a: OptionalFloats
    variance_b: OptionalFloats
    data_a: Floats
    data_b: Floats
    sums_a: WrittenFloats
    sums_b: OptionalWrittenFloats
    channels: int
    depth: int
    height: int
    width: int
    halo: int
    row_stride: int
    z_stride: int
    channel_stride: int
    runs: Ints
    run_count: int
    longest_run: int
    weight_table: Bytes
    offset_count: int
    ring_rows: int
    scratch: WrittenFloats
    rounding_bias: float
    term_cap: float

    def spans(self) -> dict[str, Span]:
        def image(planes: int, depth: int) -> Span:
            last_plane_offset = (planes - 1) * self.channel_stride + (depth - 1) * self.z_stride
            return _image_span(self.row_stride, self.height + 1, self.halo, last_plane_offset)

        guide, variance = image(self.channels, self.depth), image(1, self.depth)
        data, sums = image(self.channels, 1), image(self.channels + 1, 1)
        return {
            **{"guide_a": guide, "guide_b": guide, "variance_a": variance, "variance_b": variance},
            **{"data_a": data, "data_b": data, "sums_a": sums, "sums_b": sums},
            "runs": Span(3 * self.run_count),
            "weight_table": Span(self.offset_count * WEIGHT_ROW.itemsize),
            "scratch": Span(means_scratch(self.width, self.halo, self.longest_run, self.ring_rows)),
        }


# The scratch memory of `means` holds these groups of lines. A group has one line for each offset of
# a run, and the ring buffers take `ring_rows` groups.
WEIGHT_LINES, DISTANCE_LINES, DISCARD_LINES, RING_LINES = range(4)


def means_pitch(width: int, halo: int) -> int:
    """Return the stride between the lines of the scratch memory of `means`."""
    return (width + 3 * halo + 2 * OVERRUN) // ALIGNMENT * ALIGNMENT


def means_scratch(width: int, halo: int, longest_run: int, ring_rows: int) -> int:
    """Return the floats of scratch memory that `means` needs."""
    return (RING_LINES + ring_rows) * longest_run * means_pitch(width, halo)


class MedianArguments(NamedTuple):
    """The arguments of `median`, which filters one row of pixels.

    `data` is (channels, y, x), and begins at that row. `variance` is (width,). `out` (channels,
    width) receives the change to each pixel. `weight_table` has search² rows in raster order, with
    `rounding_bias` and `term_cap` as in `MeansArguments`. `epsilon` is added to the squared
    distances that the iteration divides by.
    """

    data: Floats
    variance: Floats
    out: WrittenFloats
    channel_stride: int
    row_stride: int
    width: int
    channels: int
    patch: int
    search: int
    weight_table: Bytes
    iterations: int
    scratch: WrittenFloats
    rounding_bias: float
    term_cap: float
    centre_weight: float
    epsilon: float

    def spans(self) -> dict[str, Span]:
        last, halo = (self.channels - 1) * self.channel_stride, self.patch // 2 + self.search // 2
        return {
            "data": _image_span(self.row_stride, 1, halo, last),
            "variance": Span(round_up(self.width)),
            "out": Span(last + round_up(self.width)),
            "weight_table": Span(self.search**2 * WEIGHT_ROW.itemsize),
            "scratch": Span(median_scratch(self.channels, self.patch, self.search)),
        }


def median_scratch(channels: int, patch: int, search: int) -> int:
    """Return the floats of scratch memory that `median` needs.

    It holds square arrays of vectors: the weights, a working array, the neighbours' positions, and
    each channel's search window and estimate.
    """
    pitch = patch + search - 1 + MEDIAN_BLOCK
    return (3 + 2 * channels) * pitch * pitch * ALIGNMENT


class WienerArguments(NamedTuple):
    """The arguments of `wiener`, which filters one plane (height, width).

    Blocks begin at every x, and at every `step` rows from `phase` − 8 on, where `phase` < `step` ≤
    MAX_WIENER_STEP. `scratch` must hold zeros.

    - `noise` (8, 8) is the power at which each coefficient's gain is one half.
    - `blend` (8, 8) is the fraction of each coefficient's change that is applied.
    - `neighbour_weight` is the weight of the two adjacent coefficients in a coefficient's power.
    - `pilot_shrinkage` is the fraction of the pilot that is also removed where the gain is 0.
    """

    noisy: Floats
    pilot: Floats
    variance: OptionalFloats
    out: WrittenFloats
    height: int
    width: int
    row_stride: int
    step: int
    phase: int
    noise: Floats
    blend: Floats
    scratch: WrittenFloats
    neighbour_weight: float
    pilot_shrinkage: float

    def spans(self) -> dict[str, Span]:
        if not 0 <= self.phase < self.step <= MAX_WIENER_STEP:
            raise ValueError(f"wiener cannot take the step {self.step} at the phase {self.phase}")
        image = _image_span(self.row_stride, self.height, BLOCK)
        return {
            **{"noisy": image, "pilot": image, "variance": image, "out": image},
            **{"noise": Span(AREA), "blend": Span(AREA)},
            "scratch": Span(wiener_scratch(self.height)),
        }


class WienerScratch(NamedTuple):
    """The offset of each part of the scratch memory of `wiener`, in vectors.

    `residual` and `pilot` are ring buffers of transformed rows. `changes` and `totals` sum the
    weighted changes and the weights, and `block` holds the current blocks' change. `carries` holds,
    for each row of the image, the sums that extend into the next strip.
    """

    residual: int
    pilot: int
    changes: int
    totals: int
    block: int
    carries: int


MAX_WIENER_STEP = BLOCK // 2
_SUMMED = BLOCK + MAX_WIENER_STEP
WIENER = WienerScratch(*accumulate([0, 2 * AREA, 2 * AREA, _SUMMED * BLOCK, _SUMMED, AREA]))


def wiener_scratch(height: int) -> int:
    """Return the floats of scratch memory that `wiener` needs."""
    return (WIENER.carries + 2 * BLOCK * height) * ALIGNMENT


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
            "variance": _rows_span(self.row_stride, self.height, self.width),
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


class RestoreArguments(NamedTuple):
    """The arguments of `restore`, which adds to the pilot the detail found in noisy − pilot.

    Each image is one plane (height, width). `limits` (SCALES + 1,) is the power at which each
    scale's mask begins to rise from 0, and `slopes` is its rise per unit of power. `scratch` is
    laid out like RESTORE_PLANES bands of the image that lie `plane_stride` apart.
    """

    noisy: Floats
    pilot: Floats
    out: WrittenFloats
    variance: OptionalFloats
    height: int
    width: int
    row_stride: int
    plane_stride: int
    limits: Floats
    slopes: Floats
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        image = _image_span(self.row_stride, self.height, RESTORE_HALO)
        last = (RESTORE_PLANES - 1) * self.plane_stride
        return {
            **dict.fromkeys(("noisy", "pilot", "out", "variance"), image),
            **dict.fromkeys(("limits", "slopes"), Span(SCALES + 1)),
            "scratch": _image_span(self.row_stride, RESTORE_BAND, RESTORE_HALO, last),
        }


SAME_SIZE, HALVE, DOUBLE = range(3)  # These are the variants of `combine`.


class CombineArguments(NamedTuple):
    """The arguments of `combine`: out = base_gain × base + gain × R(a − b) / (divisor + bias).

    `a` and `b` are (channels, depth, source_height, source_width). To be resampled, they include a
    border of one pixel. The other images are (channels, depth, height, width).

    - `strides` (5, 3) holds the strides of the five images, in their order here, along the
      channels, z and y.
    - `gains` (2, channels) holds the gains, and then the base gains.
    - A phase is 1 if a doubled image begins with the second fine pixel of a coarse one.
    """

    a: Floats
    b: OptionalFloats
    divisor: OptionalFloats
    base: OptionalFloats
    out: WrittenFloats
    strides: Longs
    gains: Floats
    channels: int
    depth: int
    height: int
    width: int
    source_height: int
    source_width: int
    phase_y: int
    phase_x: int
    scratch: WrittenFloats
    bias: float

    def spans(self) -> dict[str, Span]:
        spans = {
            "strides": Span(15),
            "gains": Span(2 * self.channels),
            "scratch": Span(2 * combine_pitch(self.width, self.source_width)),
        }
        sizes = [(self.source_height, self.source_width)] * 2 + [(self.height, self.width)] * 3
        table = np.asarray(self.strides).tolist()
        for name, (channel, z, row), (height, width) in zip(
            self._fields, table, sizes, strict=False
        ):
            last_plane = (self.channels - 1) * channel + (self.depth - 1) * z
            spans[name] = _rows_span(row, height, last_plane + round_up(width))
        return spans


def combine_pitch(width: int, source_width: int) -> int:
    """Return the length of each of the two lines in the scratch memory of `combine`."""
    return max(width, source_width) + OVERRUN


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
            "values": _rows_span(self.row_stride, rows, columns),
            "out": _rows_span(self.out_stride, self.height, round_up(self.width)),
            "table": Span(self.table_size),
            "scratch": Span(max(columns, round_up(self.width) + self.side)),
        }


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
            _largest_shift(self.candidates) + self.radius + max(self.steps - 1, 0),
        )
        height, width = self.rows * self.side, self.columns * self.side
        return {
            "own": _blocks_span(self.row_stride, height, width, 1),
            "other": _blocks_span(self.row_stride, height, width, max_shift + 1),
            "early_exits": Span(blocks),
            "candidates": Span(2 * blocks * self.candidate_count),
            "vectors": Span(2 * blocks),
            "statistics": Span(MATCH_STATISTICS * blocks),
        }


class MergeArguments(NamedTuple):
    """The arguments of `merge`, which adds the frame `other` to the average around the frame `own`.

    Both are (channels, y, x), and cover `rows` × `columns` blocks of MOTION_BLOCK pixels.

    - `vectors` (rows, columns, 2) holds each block's (dy, dx).
    - `terms` (rows, columns, BLOCK_TERMS) holds its gain, offset, precision, weight and
      correlation.
    - `sums` (channels + 2, y, x) is contiguous. It accumulates each channel's weighted differences,
      the weights, and the weighted correlations. Its margin, where patches are cut off, is invalid.
    - `weight_table` has one row. It and the last three fields are as in `MeansArguments`.
    """

    own: Floats
    other: Floats
    variance: OptionalFloats
    sums: WrittenFloats
    channels: int
    rows: int
    columns: int
    row_stride: int
    channel_stride: int
    vectors: Ints
    terms: Floats
    weight_table: Bytes
    scratch: WrittenFloats
    ring_rows: int
    rounding_bias: float
    term_cap: float

    def spans(self) -> dict[str, Span]:
        blocks, last = self.rows * self.columns, (self.channels - 1) * self.channel_stride
        height, width = self.rows * MOTION_BLOCK, self.columns * MOTION_BLOCK
        shift = _largest_shift(self.vectors)
        return {
            "own": _blocks_span(self.row_stride, height, last + width, 0),
            "other": _blocks_span(self.row_stride, height, last + width, shift),
            "variance": _blocks_span(self.row_stride, height, width, 0),
            "sums": Span((self.channels + 2) * height * width, row_stride=width),
            "vectors": Span(2 * blocks),
            "terms": Span(BLOCK_TERMS * blocks),
            "weight_table": Span(WEIGHT_ROW.itemsize),
            "scratch": Span(merge_scratch(self.channels, self.columns, self.ring_rows)),
        }


def merge_pitch(columns: int) -> int:
    """Return the stride between the lines of the scratch memory of `merge`."""
    return columns * MOTION_BLOCK + OVERRUN


def merge_scratch(channels: int, columns: int, ring_rows: int) -> int:
    """Return the floats for one line of weights, the box sums' rings, and the waiting rows."""
    return (1 + ring_rows + channels * (ring_rows // 2)) * merge_pitch(columns)


def _largest_shift(vectors: Ints) -> int:
    return int(abs(np.asarray(vectors)).max())


def _blocks_span(row_stride: int, height: int, width: int, halo: int) -> Span:
    """Return the span of a plane (height, width) whose blocks may move by up to `halo` pixels."""
    edge = halo * (row_stride + 1)
    return Span((height - 1) * row_stride + width + edge, -edge, row_stride)
