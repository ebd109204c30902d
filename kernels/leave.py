"""Planes back to samples in one pass: out = samples + matrix @ (after − before)."""

from collections.abc import Callable

from .jobs import Leave
from .samples import declipped, store_samples, transform
from .target import LANES
from .vectors import at, load, maximum, minimum

WHOLE = 2.0**23  # a float32 this large has no fraction, so adding it rounds


def build(size: int, channels: int, planes: int) -> Callable[[Leave], None]:
    values, white = declipped(size, channels), 256.0**size - 1

    def leave(job: Leave) -> None:
        for y in range(job.height):
            for start in range(0, job.width, LANES):
                x = min(start, job.width - LANES)
                change = load(job.after, y * job.after_row + x, planes, job.after_plane)
                change -= load(job.before, y * job.before_row + x, planes, job.before_plane)
                column = x * channels * size
                v = transform(job.matrix, change, channels)
                v += values(at(job.samples, y * job.samples_row + column), job.shifts)
                if size < 4:
                    v = maximum(minimum(v, white), 0.0) + WHOLE - WHOLE
                store_samples(at(job.out, y * job.out_row + column), size, v)

    return leave
