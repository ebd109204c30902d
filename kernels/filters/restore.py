"""The kernel that tests whether the residual is noise, and restores the detail that is not.

The residual, noisy − pilot, is smoothed three times, by (1, 2, 1) / 4 at strides of 1, 2 and 4.
Where a smoothed residual is too large to be noise, a soft mask rises from 0 to 1. The mask is
dilated and restores the residual of the next finer scale, so that a star returns with its wings and
at its own width.

The rows stream through ring buffers, so each scale lags behind the one before by its stride. Most
masks are 0. Where all the masks that reach a vector are 0, that vector is copied from the pilot.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arguments import Pointer, round_up
from ..simd.integers import larger
from ..simd.target import LANES
from ..simd.vectors import (
    Lanes,
    any_lane,
    at,
    constants,
    fma,
    full,
    inlined,
    is_given,
    load,
    maximum,
    minimum,
    prefetch,
    store,
    sum_parts,
)
from .restore_arguments import (
    DILATION,
    RESTORE_HALO,
    RING_ROWS,
    SCALES,
    RestoreArguments,
)

LEFT_HALO = round_up(RESTORE_HALO)  # Rows begin this far to the left, on a vector boundary.
LEFT_PADDING = round_up(LEFT_HALO + DILATION)  # The smoothing reads further to the left of that.
# These are the first rings of the residuals and of the masks, the ring of the reciprocal of the
# variance, and the finest scale. They are NumPy's integers, because Numba would compile a function
# again for each plain int that it is given.
RESIDUALS, MASKS, PRECISION = (SCALES + 1) * np.arange(3)
FINEST = np.int64(0)
# With this gain, a mask that is 1 at a single pixel is also 1 at its nearest neighbours.
DILATION_GAIN = 8.0
_taps = constants([1 / 16, 2 / 16, 1 / 16])


@inlined
def _line(args: RestoreArguments, ring: int, y: int) -> Pointer:
    """Return the address of pixel (y, 0) in a ring buffer."""
    return at(args.scratch, (ring * RING_ROWS + y % RING_ROWS) * args.pitch + LEFT_PADDING)


@inlined
def _smooth(args: RestoreArguments, ring: int, y: int, x: int, stride: int) -> Lanes:
    """Return the normalised filter (1, 2, 1) along y and x, with taps `stride` apart."""
    sides = load(_line(args, ring, y - stride), x - stride, 3, stride)
    sides += load(_line(args, ring, y + stride), x - stride, 3, stride)
    columns = fma(load(_line(args, ring, y), x - stride, 3, stride), 2.0, sides)
    return sum_parts(columns * _taps())


@inlined
def _threshold(args: RestoreArguments, scale: int, y: int, x: int, residual: Lanes) -> None:
    """Store a vector of the residual at one scale, and its mask. Note where the mask is not 0."""
    excess = residual * residual * load(_line(args, PRECISION, y), x, 1, 0) - args.limits[scale]
    store(_line(args, RESIDUALS + scale, y), x, residual, 0)
    mask = minimum(maximum(excess * args.slopes[scale], 0.0), 1.0)
    store(_line(args, MASKS + scale, y), x, mask, 0)
    if any_lane(full(0.0, 1) < excess):
        column = (x + LEFT_HALO) // LANES
        args.blend_until[column] = larger(args.blend_until[column], y + DILATION + 1)


@inlined
def _subtract(args: RestoreArguments, y: int) -> None:
    """Compute one row of the residual, and of the reciprocal of the variance."""
    for x in range(-LEFT_HALO, args.width + RESTORE_HALO, LANES):
        i, precision = y * args.row_stride + x, full(1.0, 1)
        if is_given(args.variance):
            precision = 1.0 / maximum(load(args.variance, i, 1, 0), 1e-20)
        store(_line(args, PRECISION, y), x, precision, 0)
        _threshold(args, FINEST, y, x, load(args.noisy, i, 1, 0) - load(args.pilot, i, 1, 0))


@inlined
def _smooth_residual(args: RestoreArguments, scale: int, newest_y: int) -> None:
    """Compute the row of a coarser scale that the residual's row `newest_y` completes.

    Until enough rows have arrived, the result is arbitrary and is not used.
    """
    stride = 1 << scale >> 1
    y = newest_y - (2 * stride - 1)
    # The rings are in the cache, so each scale has time to prefetch the next row of one input.
    upcoming = args.noisy if scale == 1 else args.pilot if scale == 2 else args.variance
    for x in range(-LEFT_HALO, args.width + RESTORE_HALO, LANES):
        prefetch(upcoming, (newest_y + 1) * args.row_stride + x)
        _threshold(args, scale, y, x, _smooth(args, RESIDUALS + scale - 1, y, x, stride))


@inlined
def _add_detail(args: RestoreArguments, y: int) -> None:
    """Blend one row's residuals under their masks, from coarse to fine, and add the pilot."""
    for x in range(0, args.width, LANES):
        restored, until = full(0.0, 1), at(args.blend_until, (x + LEFT_HALO) // LANES)
        if y < larger(larger(until[-1], until[1]), until[0]):
            for scale in range(SCALES, -1, -1):
                mask = load(_line(args, MASKS + scale, y), x, 1, 0)
                if scale < SCALES:
                    coarser = _smooth(args, MASKS + scale + 1, y, x, 1 << scale)
                    mask = maximum(mask, minimum(coarser * DILATION_GAIN, 1.0))
                residual = load(_line(args, RESIDUALS + scale, y), x, 1, 0)
                restored = fma(mask, residual - restored, restored)
        i = y * args.row_stride + x
        store(args.out, i, load(args.pilot, i, 1, 0) + restored, 0)


def build() -> Callable[[RestoreArguments], None]:
    """Return the kernel, which has no variants."""

    def restore(args: RestoreArguments) -> None:
        for y in range(-RESTORE_HALO, args.height + RESTORE_HALO):
            _subtract(args, y)
            for scale in range(1, SCALES + 1):
                _smooth_residual(args, scale, y)
            if y >= RESTORE_HALO:
                _add_detail(args, y - RESTORE_HALO)

    return restore
