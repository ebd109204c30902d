"""The kernel that applies the change in float planes to interleaved samples in one pass."""

from collections.abc import Callable

from ..simd.integers import smaller
from ..simd.target import LANES
from ..simd.vectors import at, load, maximum, minimum
from .samples import declipping_loader, store_samples, transform
from .to_samples_arguments import ToSamplesArguments

# A float32 this large has no fractional part, so adding it rounds to an integer.
ROUNDING_BIAS = 2.0**23


def build(sample_bytes: int, channels: int, planes: int) -> Callable[[ToSamplesArguments], None]:
    """Return the kernel for the given size of sample, and numbers of channels and planes."""
    load_declipped, white = declipping_loader(sample_bytes, channels), 256.0**sample_bytes - 1

    def to_samples(args: ToSamplesArguments) -> None:
        for y in range(args.height):
            for start in range(0, args.width, LANES):
                x = smaller(start, args.width - LANES)
                change = load(
                    args.after, y * args.after_row_stride + x, planes, args.after_channel_stride
                )
                change -= load(
                    args.before, y * args.before_row_stride + x, planes, args.before_channel_stride
                )
                column = x * channels * sample_bytes
                v = transform(args.matrix, change, channels)
                v += load_declipped(at(args.samples, y * args.samples_stride + column), args.shifts)
                if sample_bytes < 4:
                    v = maximum(minimum(v, white), 0.0) + ROUNDING_BIAS - ROUNDING_BIAS
                store_samples(at(args.out, y * args.out_stride + column), sample_bytes, v)

    return to_samples
