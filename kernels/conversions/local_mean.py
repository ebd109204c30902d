"""The kernel that averages a square window around each pixel, and can look the mean up in a table.

Each window is summed afresh and in a fixed order, as a running sum's rounding would depend on the
tile.
"""

from collections.abc import Callable

import numpy as np

from ..simd.target import LANES
from ..simd.vectors import at, load, maximum, minimum, store
from .local_mean_arguments import LocalMeanArguments


def build() -> Callable[[LocalMeanArguments], None]:
    """Return the kernel, which has no variants."""

    def local_mean(args: LocalMeanArguments) -> None:
        side, columns = args.side, args.scratch
        scale = np.float32(1) / np.float32(side * side)
        for y in range(args.height):
            top, out = at(args.values, y * args.row_stride), at(args.out, y * args.out_stride)
            for x in range(0, args.width + side - 1, LANES):
                sums = load(top, x, 1, 0)
                for k in range(1, side):
                    sums += load(top, k * args.row_stride + x, 1, 0)
                store(columns, x, sums, 0)
            for x in range(0, args.width, LANES):
                sums = load(columns, x, 1, 0)
                for k in range(1, side):
                    sums += load(columns, x + k, 1, 0)
                means = sums * scale
                if args.table_size:
                    means = minimum(maximum(means, 0.0), args.table_size - 1)
                store(out, x, means, 0)
            for x in range(args.width if args.table_size else 0):
                out[x] = args.table[np.int32(out[x])]

    return local_mean
