"""For each kind of noise: a transform that makes it uniform, and an unbiased way back.

Values are (channels, z, y, x). An inverse gives the true value whose noisy samples have a given
mean transform.
"""

import functools
import math

import numpy as np

from ..noise.model import NoiseModel
from ..regions import Box, FloatPlanes, Halo, box_sums

BALANCE_BOX = 21  # brightness is kept over about this many pixels each way
FEW_PHOTONS = 4


def for_model(model: NoiseModel) -> "Transform":
    kinds = {"poisson": Anscombe, "speckle": Logarithm, "rician": Magnitude}
    return kinds.get(model.kind, Transform)(model)


def _per_channel(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(like, np.float32))[:, None, None, None]


def _local_means(values: np.ndarray, known: Box, box: Box) -> np.ndarray:
    padded = FloatPlanes(values, known).take(box.grown(Halo(0, BALANCE_BOX // 2)))
    return box_sums(padded, BALANCE_BOX) / BALANCE_BOX**2


class Transform:
    """The identity, for noise that adds to the image. The others build on it."""

    is_identity = True
    rescales = False  # whether the noise has a deviation of 1 afterwards
    clips_at_black = True  # whether a sample at black stands for one below it
    rim = Halo(0, 0)  # how far `rebalanced` looks

    def __init__(self, model: NoiseModel) -> None:
        self.model = model

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return t

    def deviation(self, x: np.ndarray) -> np.ndarray:
        """Of the noise at x, before the transform."""
        curves = self.model.variances
        pairs = zip(np.broadcast_to(x, (len(curves), *x.shape[1:])), curves, strict=True)
        return np.sqrt([np.interp(plane, self.model.levels, curve) for plane, curve in pairs])

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the noise is still far from Gaussian afterwards."""
        return False

    def curve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Levels of brightness and the relative variance at each, if that still varies."""
        curve = np.mean(self.model.relative_variances, axis=0)
        return (np.array(self.model.levels), curve / curve.mean()) if np.ptp(curve) else None

    def rebalanced(self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box) -> np.ndarray:
        """The part over `box` of a result over `known`, with the local brightness of `noisy`."""
        return result[:, *box.slices(known)]


class _Law(Transform):
    """For noise that follows a law of brightness."""

    is_identity = False
    rescales = True
    clips_at_black = False  # a count of zero is real
    rim = Halo(0, 2 * (BALANCE_BOX // 2))

    def __init__(self, model: NoiseModel) -> None:
        super().__init__(model)
        self.gain, intercept = model.lines()
        self.intercept = np.where(model.variances.any(1), intercept, 1)

    def law(self, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _per_channel(self.gain, like), _per_channel(self.intercept, like)

    def curve(self) -> None:
        return None


class Anscombe(_Law):
    """For variance = gain·x + intercept."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The generalised Anscombe transform, (2 / gain) (√(gain·x + c) − √c₀).

        It is written without the subtraction, so that it also holds as the gain goes to 0.
        """
        gain, intercept = self.law(x)
        c = intercept + 3 / 8 * gain**2
        origin = np.maximum(c, 3 / 8 * gain**2)
        darkest = np.where(gain > 0, -c / np.where(gain > 0, gain, 1), -np.inf)
        x = np.maximum(x, darkest)
        root = np.sqrt(np.maximum(gain * x + c, 0))
        return 2 * (x - self._black(x)) / (root + np.sqrt(origin))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """The algebraic inverse is too dark by up to a quarter of a photon. The correction is
        Mäkitalo and Foi's closed-form approximation (2013) to the exact unbiased inverse.
        """
        gain, intercept = self.law(t)
        root = np.sqrt(np.maximum(intercept, 0) + 3 / 8 * gain**2)
        algebraic = self._black(t) + t * (root + gain * t / 4)
        r = gain / np.maximum(gain * t + 2 * root, 1.5**0.5 * gain)  # 1 / the usual transform
        photons = 1 / 4 + r * (1.5**0.5 / 4 + r * (-11 / 8 + r * (5 / 8 * 1.5**0.5)))
        return algebraic + gain * photons

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self.model.sigma**2 < FEW_PHOTONS * self.gain.max() ** 2)

    def _black(self, like: np.ndarray) -> np.ndarray:
        """The brightness at which the variance reaches 0, if that is positive; else 0."""
        gain, intercept = self.law(like)
        return np.maximum(-intercept, 0) / np.where(gain > 0, gain, 1)

    def deviation(self, x: np.ndarray) -> np.ndarray:
        gain, intercept = self.law(x)
        return np.sqrt(np.maximum(gain * x + intercept, gain**2))

    def rebalanced(self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box) -> np.ndarray:
        """The light that went missing nearby is shared out by variance, which keeps its sum."""
        gain, intercept = self.law(result)
        variance = np.maximum(gain * result + intercept, gain**2 / 100) / self.model.sigma**2
        between = box.grown(Halo(0, BALANCE_BOX // 2)).within(known)
        missing = _local_means(noisy - result, known, between)
        shares = _local_means(missing / _local_means(variance, known, between), between, box)
        inner = (slice(None), *box.slices(known))
        return result[inner] + variance[inner] * shares


class Logarithm(_Law):
    """For variance = gain·x² + intercept. It is a logarithm that turns linear towards 0."""

    DARKEST = 1e-7  # of the brightest level; without an intercept, the logarithm ends here
    LEAST_GAIN = 1e-8

    def __init__(self, model: NoiseModel) -> None:
        super().__init__(model)
        self.gain = np.maximum(self.gain, self.LEAST_GAIN)
        self.knee = np.maximum(np.sqrt(self.intercept / self.gain), self.DARKEST * model.levels[-1])
        # The first terms of the moments of log x, where x is gamma with mean 1 and variance g.
        g = np.minimum(self.gain, 1)
        self.log_deviation = np.sqrt(self.gain * (1 + g / 2 + g**2 / 6))
        self.log_bias = g / 2 + g**2 / 12

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / _per_channel(self.knee, x)) / _per_channel(self.log_deviation, x)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        scale = _per_channel(self.knee * np.exp(self.log_bias), t)
        return scale * np.sinh(t * _per_channel(self.log_deviation, t))

    def deviation(self, x: np.ndarray) -> np.ndarray:
        return np.hypot(x, _per_channel(self.knee, x)) * _per_channel(np.sqrt(self.gain), x)

    def rebalanced(self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box) -> np.ndarray:
        """The mean ratio of noisy to result becomes 1, whatever law the factor really has."""
        scale = self.deviation(result)
        between = box.grown(Halo(0, BALANCE_BOX // 2)).within(known)
        shares = _local_means(_local_means((noisy - result) / scale, known, between), between, box)
        inner = (slice(None), *box.slices(known))
        return result[inner] + scale[inner] * shares


class Magnitude(Transform):
    """For the magnitude of a complex signal. Near 0 its noise is weaker, and its mean too high."""

    is_identity = False
    clips_at_black = False

    def inverse(self, t: np.ndarray) -> np.ndarray:
        sigma = self.model.sigma
        means, variances = _rician_moments()
        # The mean square is the signal's square plus 2σ².
        excess = 2 - np.interp(t / sigma, means, variances).astype(t.dtype)
        return sigma * np.sqrt(np.maximum(np.square(np.maximum(t, 0) / sigma) - excess, 0))

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        means, variances = _rician_moments()
        return means * self.model.sigma, variances


@functools.cache
def _rician_moments() -> tuple[np.ndarray, np.ndarray]:
    """The magnitude's mean and variance for signals from 0 to 10, with σ = 1."""
    signal = np.linspace(0, 10, 101)
    x = signal**2 / 2
    angles = (np.arange(64) + 0.5) * np.pi / 64
    integrand = np.exp(np.outer(x / 2, np.cos(angles) - 1))  # of the scaled Bessel functions
    bessel_0, bessel_1 = integrand.mean(1), (integrand * np.cos(angles)).mean(1)
    means = math.sqrt(math.pi / 2) * ((1 + x) * bessel_0 + x * bessel_1)
    return means, signal**2 + 2 - means**2
