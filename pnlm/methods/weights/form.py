"""The form that every weight function has, and what each one is given."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class WeightParameters(NamedTuple):
    """What a weight function may depend on, besides the window. The strength is included."""

    covariances: np.ndarray  # This is each channel's autocovariance, from `NoisePSD.covariances`.
    rho: float  # This is the factor on σ.
    alpha: float  # Two patches that differ only by noise should pass with this probability.
    h: float  # This is the classic weight's bandwidth, in units of σ².


@dataclass(frozen=True)
class Weights:
    """The weight as a function of the patch distance D, for each search offset.

    Each array is (offsets,). With E = max(D, `clamp`), the weight is exp(a log E − b E + c) if D
    lies between `low` and `high`, and 0 otherwise. `centre` is a pixel's own weight. `b` must be
    above 0, since the kernels need a distance beyond which the weight is negligible.

    The last two fields are fractions of the peak weight. A weight below `negligible` may be
    dropped; the default is what would vanish in a float32 sum. `tolerance` is the error that the
    kernel's polynomial approximation may have.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    clamp: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: float
    negligible: float = 2.0**-24
    tolerance: float = 3e-4

    def __post_init__(self) -> None:
        arrays = self.a, self.b, self.c, self.clamp, self.low, self.high
        if {np.shape(each) for each in arrays} != {(np.size(self.b),)} or not (self.b > 0).all():
            raise ValueError("a weight needs arrays with a value for each offset, and b above 0")


def clamp_below_mode(weights: Weights, sharpness: float = 1.0, centre: float = 1.0) -> Weights:
    """Return `weights` scaled to a peak of 1, clamped there, and raised to the power `sharpness`.

    The χ² density also rejects patches that are too similar, so an overstated σ would leave the
    image noisier. When every distance below the mode gets the peak weight, the image can only get
    smoother. `centre` is the new weight of a pixel itself.
    """
    a = np.maximum(weights.a, 0)
    mode = a / weights.b
    c = a - a * np.log(np.maximum(mode, 1e-300))
    with np.errstate(invalid="ignore"):
        high = mode + np.maximum(weights.high - mode, 0) / math.sqrt(sharpness)
    a, b, c = a * sharpness, weights.b * sharpness, c * sharpness
    # A tuned weight needs less precision than the paper's, which lets the polynomial fit it.
    precision = {} if sharpness == 1 else {"negligible": 2.0**-15, "tolerance": 0.01}
    return Weights(a, b, c, clamp=mode, low=0 * a, high=high, centre=centre, **precision)
