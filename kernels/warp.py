"""The kernel that moves each 16 × 16 block of a plane, and applies a gain and an offset to it."""

from collections.abc import Callable

from .signatures import MOTION_BLOCK, WarpArguments
from .target import LANES
from .vectors import at, fma, load, store

PARTS = MOTION_BLOCK // LANES


def build() -> Callable[[WarpArguments], None]:
    """Return the kernel, which has no variants."""

    def warp(args: WarpArguments) -> None:
        for n in range(args.rows * args.columns):
            top, left = n // args.columns * MOTION_BLOCK, n % args.columns * MOTION_BLOCK
            vector = at(args.vectors, 2 * n)
            source = at(args.source, (top + vector[0]) * args.row_stride + left + vector[1])
            for y in range(MOTION_BLOCK):
                pixels = fma(
                    load(source, y * args.row_stride, PARTS, LANES), args.gains[n], args.offsets[n]
                )
                store(args.out, (top + y) * args.out_stride + left, pixels, LANES)

    return warp
