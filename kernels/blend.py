"""The kernel that adds fractions of the noise back to a pilot, in place.

NumPy would take six passes over memory for this.
"""

from collections.abc import Callable

from .signatures import BlendArguments
from .target import LANES
from .vectors import load, store


def build() -> Callable[[BlendArguments], None]:
    """Return the kernel, which has no variants."""

    def blend(args: BlendArguments) -> None:
        data, guide = args.data, args.guide
        for i in range(0, args.length, LANES):
            pilot = load(data, i, 1, 0)
            noise = load(guide, i, 1, 0) - pilot
            store(data, i, pilot + noise * args.data_noise, 0)
            store(guide, i, (pilot + noise * args.guide_noise) * args.gain, 0)

    return blend
