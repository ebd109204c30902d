"""Puts shares of the noise back into a pilot, in place. NumPy would take six passes over memory."""

from collections.abc import Callable

from .jobs import Blend
from .target import LANES
from .vectors import load, store


def build() -> Callable[[Blend], None]:
    def blend(job: Blend) -> None:
        data, guide = job.data, job.guide
        for i in range(0, job.length, LANES):
            pilot = load(data, i, 1, 0)
            noise = load(guide, i, 1, 0) - pilot
            store(data, i, pilot + noise * job.data_noise, 0)
            store(guide, i, (pilot + noise * job.guide_noise) * job.gain, 0)

    return blend
