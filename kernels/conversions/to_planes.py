"""The kernel that converts interleaved samples to float planes in one pass."""

from collections.abc import Callable

from ..simd.integers import smaller
from ..simd.target import LANES
from ..simd.vectors import at, maximum, minimum, store
from .samples import declipping_loader, transform
from .to_planes_arguments import ToPlanesArguments


def build(sample_bytes: int, channels: int, planes: int) -> Callable[[ToPlanesArguments], None]:
    """Return the kernel for the given size of sample, and numbers of channels and planes."""
    load_declipped = declipping_loader(sample_bytes, channels)

    def to_planes(args: ToPlanesArguments) -> None:
        for y in range(args.height):
            for start in range(0, args.width, LANES):
                # The last vector overlaps the one before it.
                x = smaller(start, args.width - LANES)
                v = load_declipped(
                    at(args.samples, y * args.samples_stride + x * channels * sample_bytes),
                    args.shifts,
                )
                v = transform(args.matrix, v - args.level, planes)
                v = maximum(minimum(v, args.limit), -args.limit)
                store(args.planes, y * args.row_stride + x, v, args.channel_stride)

    return to_planes
