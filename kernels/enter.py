"""Samples to planes in one pass: planes = matrix @ (samples − level), within ±largest."""

from collections.abc import Callable

from .jobs import LANES
from .samples import declipped, transform
from .vectors import Job, floats, maximum, minimum, store


def build(size: int, channels: int, planes: int) -> Callable[..., None]:
    values = declipped(size, channels)

    def enter(job: Job) -> None:
        for y in range(job.height):
            for start in range(0, job.width, LANES):
                x = min(start, job.width - LANES)  # the last vector overlaps the one before
                v = values(job, job.samples + y * job.samples_row + x * channels * size)
                v = transform(floats(job.matrix), v - job.level, planes)
                v = maximum(minimum(v, job.largest), -job.largest)
                store(floats(job.planes), y * job.width + x, v, job.plane)

    return enter
