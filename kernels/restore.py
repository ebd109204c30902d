"""Tests what was removed for being noise, and puts back what fails.

The residual is smoothed three times, by (1, 2, 1) / 4 at strides of 1, 2 and 4. Where a smoothed
residual is too large for noise, a gate opens. It lets back the residual of the next finer scale,
and over a wider area, so that a star returns with its wings and at its own width.
"""

from collections.abc import Callable

from .arguments import Pointer, round_up
from .jobs import SCALES, TEST_REACH, Restore
from .target import LANES
from .vectors import Lanes, at, fma, given, inlined, load, maximum, minimum, store

LEFT = round_up(TEST_REACH, LANES)
WIDENING = 8.0  # a gate that is open at one pixel alone opens its nearest neighbours' too


@inlined
def _across(plane: Pointer, i: int, stride: int) -> Lanes:
    sides = load(plane, i - stride, 1, 0) + load(plane, i + stride, 1, 0)
    return fma(load(plane, i, 1, 0), 2.0, sides)


@inlined
def _smoothed(plane: Pointer, i: int, stride: int, row: int) -> Lanes:
    sides = _across(plane, i - stride * row, stride) + _across(plane, i + stride * row, stride)
    return fma(_across(plane, i, stride), 2.0, sides) * 0.0625


@inlined
def _gate(job: Restore, residual: Lanes, i: int, scale: int) -> Lanes:
    power = residual * residual
    if given(job.variance):
        power = power / maximum(load(job.variance, i, 1, 0), 1e-20)
    return minimum(maximum((power - job.limits[scale]) * job.slopes[scale], 0.0), 1.0)


def build() -> Callable[[Restore], None]:
    def restore(job: Restore) -> None:
        row, plane, margin = job.row, job.plane, TEST_REACH
        residuals, gates = job.scratch, at(job.scratch, SCALES * plane)  # no gate for scale 0
        for scale in range(SCALES + 1):
            stride = 1 << scale >> 1
            margin -= stride
            for y in range(-margin, job.height + margin):
                for i in range(y * row - LEFT, y * row + job.width + margin, LANES):
                    if scale:
                        residual = _smoothed(at(residuals, (scale - 1) * plane), i, stride, row)
                        store(gates, scale * plane + i, _gate(job, residual, i, scale), 0)
                    else:
                        residual = load(job.noisy, i, 1, 0) - load(job.result, i, 1, 0)
                    store(residuals, scale * plane + i, residual, 0)
        for y in range(job.height):
            for i in range(y * row, y * row + job.width, LANES):
                back = load(residuals, SCALES * plane + i, 1, 0) * load(
                    gates, SCALES * plane + i, 1, 0
                )
                for scale in range(SCALES - 1, -1, -1):
                    residual = load(residuals, scale * plane + i, 1, 0)
                    coarser = _smoothed(at(gates, (scale + 1) * plane), i, 1 << scale, row)
                    gate = maximum(_gate(job, residual, i, scale), minimum(coarser * WIDENING, 1.0))
                    back = fma(gate, residual - back, back)
                store(job.result, i, load(job.result, i, 1, 0) + back, 0)

    return restore
