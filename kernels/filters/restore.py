"""The kernel that tests whether the residual is noise, and restores the detail that is not.

The residual, noisy − pilot, is smoothed three times, by (1, 2, 1) / 4 at strides of 1, 2 and 4.
Where a smoothed residual is too large to be noise, a soft mask rises from 0 to 1. The mask is
dilated and restores the residual of the next finer scale, so that a star returns with its wings and
at its own width.
"""

from collections.abc import Callable

from ..runtime.arguments import Pointer, round_up
from ..simd.target import LANES
from ..simd.vectors import Lanes, at, fma, inlined, is_given, load, maximum, minimum, store
from .restore_arguments import RESTORE_BAND, RESTORE_HALO, SCALES, RestoreArguments

LEFT_HALO = round_up(RESTORE_HALO, LANES)
# With this gain, a mask that is 1 at a single pixel is also 1 at its nearest neighbours.
DILATION_GAIN = 8.0


@inlined
def _smooth_row(image: Pointer, i: int, stride: int) -> Lanes:
    """Return the filter (1, 2, 1) along x, with taps `stride` apart, at index `i`."""
    sides = load(image, i - stride, 1, 0) + load(image, i + stride, 1, 0)
    return fma(load(image, i, 1, 0), 2.0, sides)


@inlined
def _smooth(image: Pointer, i: int, stride: int, row_stride: int) -> Lanes:
    """Return the normalised filter (1, 2, 1) along x and y, with taps `stride` apart."""
    sides = _smooth_row(image, i - stride * row_stride, stride) + _smooth_row(
        image, i + stride * row_stride, stride
    )
    return fma(_smooth_row(image, i, stride), 2.0, sides) * 0.0625


@inlined
def _detail_mask(args: RestoreArguments, residual: Lanes, i: int, scale: int) -> Lanes:
    """Return a mask that rises from 0 to 1 as the residual's power exceeds that of noise."""
    power = residual * residual
    if is_given(args.variance):
        power = power / maximum(load(args.variance, i, 1, 0), 1e-20)
    return minimum(maximum((power - args.limits[scale]) * args.slopes[scale], 0.0), 1.0)


@inlined
def _measure(args: RestoreArguments, start: int, height: int) -> None:
    """Compute a band's residual and its mask at each scale, from fine to coarse."""
    row_stride, plane_stride, halo = args.row_stride, args.plane_stride, RESTORE_HALO
    # No mask is stored for scale 0, so the two arrays may overlap by one plane.
    residuals, masks = args.scratch, at(args.scratch, SCALES * plane_stride)
    for scale in range(SCALES + 1):
        stride, plane = 1 << scale >> 1, scale * plane_stride
        halo -= stride
        for row in range(-halo * row_stride, (height + halo) * row_stride, row_stride):
            for i in range(row - LEFT_HALO, row + args.width + halo, LANES):
                if scale:
                    residual = _smooth(at(residuals, plane - plane_stride), i, stride, row_stride)
                    store(masks, plane + i, _detail_mask(args, residual, start + i, scale), 0)
                else:
                    residual = load(args.noisy, start + i, 1, 0) - load(args.pilot, start + i, 1, 0)
                store(residuals, plane + i, residual, 0)


@inlined
def _add_detail(args: RestoreArguments, start: int, height: int) -> None:
    """Blend a band's residuals under their masks, from coarse to fine, and add the pilot."""
    row_stride, plane_stride = args.row_stride, args.plane_stride
    residuals, masks = args.scratch, at(args.scratch, SCALES * plane_stride)
    for row in range(0, height * row_stride, row_stride):
        for i in range(row, row + args.width, LANES):
            coarsest = SCALES * plane_stride + i
            restored = load(residuals, coarsest, 1, 0) * load(masks, coarsest, 1, 0)
            for scale in range(SCALES - 1, -1, -1):
                residual = load(residuals, scale * plane_stride + i, 1, 0)
                coarser = _smooth(at(masks, (scale + 1) * plane_stride), i, 1 << scale, row_stride)
                own = _detail_mask(args, residual, start + i, scale)
                mask = maximum(own, minimum(coarser * DILATION_GAIN, 1.0))
                restored = fma(mask, residual - restored, restored)
            store(args.out, start + i, load(args.pilot, start + i, 1, 0) + restored, 0)


def build() -> Callable[[RestoreArguments], None]:
    """Return the kernel, which has no variants. It works in bands, which stay in the cache."""

    def restore(args: RestoreArguments) -> None:
        for top in range(0, args.height, RESTORE_BAND):
            height = min(RESTORE_BAND, args.height - top)
            _measure(args, top * args.row_stride, height)
            _add_detail(args, top * args.row_stride, height)

    return restore
