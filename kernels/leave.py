"""Planes back to samples in one pass: out = samples + matrix @ (after − before)."""

from collections.abc import Callable

from .jobs import LANES
from .samples import declipped, store_samples, transform
from .vectors import Job, floats, load, maximum, minimum

WHOLE = 2.0**23  # a float32 this large has no fraction, so adding it rounds


def build(size: int, channels: int, planes: int) -> Callable[..., None]:
    values, white = declipped(size, channels), 256.0**size - 1

    def leave(job: Job) -> None:
        for y in range(job.height):
            for start in range(0, job.width, LANES):
                x = min(start, job.width - LANES)
                change = load(floats(job.after), y * job.after_row + x, planes, job.after_plane)
                change -= load(floats(job.before), y * job.before_row + x, planes, job.before_plane)
                v = transform(floats(job.matrix), change, channels)
                v += values(job, job.samples + y * job.samples_row + x * channels * size)
                if size < 4:
                    v = maximum(minimum(v, white), 0.0) + WHOLE - WHOLE
                store_samples(job.out + y * job.out_row + x * channels * size, size, v)

    return leave
