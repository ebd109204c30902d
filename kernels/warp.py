"""Moves each 16 × 16 block of a plane by its vector, and gives it a gain and an offset."""

from collections.abc import Callable

from .jobs import MOTION_BLOCK, Warp
from .target import LANES
from .vectors import at, fma, load, store

PARTS = MOTION_BLOCK // LANES


def build() -> Callable[[Warp], None]:
    def warp(job: Warp) -> None:
        for n in range(job.rows * job.columns):
            top, left = n // job.columns * MOTION_BLOCK, n % job.columns * MOTION_BLOCK
            vector = at(job.vectors, 2 * n)
            source = at(job.source, (top + vector[0]) * job.row + left + vector[1])
            for y in range(MOTION_BLOCK):
                pixels = fma(load(source, y * job.row, PARTS, LANES), job.gains[n], job.offsets[n])
                store(job.out, (top + y) * job.out_row + left, pixels, LANES)

    return warp
