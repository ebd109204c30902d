"""Samples to planes in one pass: planes = matrix @ (samples − level), within ±largest."""

from collections.abc import Callable

from .jobs import Enter
from .samples import declipped, transform
from .target import LANES
from .vectors import at, maximum, minimum, store


def build(size: int, channels: int, planes: int) -> Callable[[Enter], None]:
    values = declipped(size, channels)

    def enter(job: Enter) -> None:
        for y in range(job.height):
            for start in range(0, job.width, LANES):
                x = min(start, job.width - LANES)  # the last vector overlaps the one before
                v = values(at(job.samples, y * job.samples_row + x * channels * size), job.shifts)
                v = transform(job.matrix, v - job.level, planes)
                v = maximum(minimum(v, job.largest), -job.largest)
                store(job.planes, y * job.width + x, v, job.plane)

    return enter
