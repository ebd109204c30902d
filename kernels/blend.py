"""Puts shares of the noise back into a pilot, in place. NumPy would take six passes over memory."""

from collections.abc import Callable

from .jobs import LANES
from .vectors import Job, floats, load, store


def build() -> Callable[..., None]:
    def blend(job: Job) -> None:
        """`data` comes as the pilot and `guide` as the noisy plane."""
        data, guide = floats(job.data), floats(job.guide)
        for i in range(0, job.count, LANES):
            pilot = load(data, i, 1, 0)
            noise = load(guide, i, 1, 0) - pilot
            store(data, i, pilot + noise * job.data_noise, 0)
            store(guide, i, (pilot + noise * job.guide_noise) * job.gain, 0)

    return blend
