"""A variance-stabilising transform for each kind of noise, with an unbiased inverse.

All arrays are (channels, z, y, x). An inverse is unbiased in this sense: given the mean of the
transformed noisy samples, it returns the true value.
"""

import functools
import math

import numpy as np

from ..noise.model import NoiseModel
from ..tiles.arithmetic import local_mean
from ..tiles.regions import Box, FloatPlanes, Halo, box_sums

MEAN_WINDOW = 21  # The local mean is preserved over a window with this side, in pixels.
FEW_PHOTONS = 4  # Below this mean count, the transformed noise is far from Gaussian.


def for_model(model: NoiseModel) -> "Transform":
    """Return the transform for the model's kind of noise."""
    kinds = {"poisson": Anscombe, "speckle": Logarithm, "rician": RicianCorrection}
    return kinds.get(model.kind, Transform)(model)


def _per_channel(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Reshape (channels,) values to broadcast against `like`, in its floating-point precision."""
    return values.astype(np.result_type(like, np.float32))[:, None, None, None]


def _local_means(values: np.ndarray, known: Box, box: Box) -> np.ndarray:
    """Return the box-filtered values over `box`, given values that cover `known`."""
    if values.dtype == np.float32:
        return local_mean(FloatPlanes(values, known), box, MEAN_WINDOW).pixels
    padded = FloatPlanes(values, known).take(box.grown(Halo(0, MEAN_WINDOW // 2)))
    return box_sums(padded, MEAN_WINDOW) / MEAN_WINDOW**2


def _local_maxima(values: np.ndarray, known: Box, box: Box) -> np.ndarray:
    """Return the maximum of each window over `box`, given values that cover `known`.

    Along each axis, two shifted copies are combined until their width reaches `MEAN_WINDOW`.
    """
    maxima = FloatPlanes(values, known).take(box.grown(Halo(0, MEAN_WINDOW // 2)))
    for _ in "yx":
        width = 1
        while shift := min(width, MEAN_WINDOW - width):
            maxima = np.maximum(maxima[..., :-shift], maxima[..., shift:])
            width += shift
        maxima = maxima.swapaxes(-1, -2)
    return maxima


class Transform:
    """The identity transform, for additive noise. It is also the base class of the others."""

    is_identity = True
    gives_unit_variance = False  # This says whether the transformed noise has unit variance.
    clips_at_black = True  # This says whether a sample at black was clipped from below it.
    halo = Halo(0, 0)  # `restore_local_mean` reads this halo.

    def __init__(self, model: NoiseModel) -> None:
        self.model = model

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Transform noisy sample values."""
        return x

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Convert denoised, transformed values back to sample values."""
        return t

    def noise_std(self, x: np.ndarray) -> np.ndarray:
        """Return the standard deviation of the noise at brightness x, before the transform."""
        curves = self.model.variances
        pairs = zip(np.broadcast_to(x, (len(curves), *x.shape[1:])), curves, strict=True)
        return np.sqrt([np.interp(plane, self.model.levels, curve) for plane, curve in pairs])

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the transformed noise is still far from Gaussian."""
        return False

    def remaining_variance(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return brightness levels and the relative variance that remains at each.

        The result is None if the variance no longer depends on brightness after the transform.
        """
        curve = np.mean(self.model.relative_variances, axis=0)
        return (np.array(self.model.levels), curve / curve.mean()) if np.ptp(curve) else None

    def restore_local_mean(
        self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box
    ) -> np.ndarray:
        """Crop a result to `box`. Subclasses also give it the local mean of `noisy`.

        Both `result` and `noisy` cover `known`, which includes the halo.
        """
        return result[:, *box.slices(known)]


class _ParametricTransform(Transform):
    """The base class for noise whose variance is gain·xᵖ + intercept at brightness x."""

    is_identity = False
    gives_unit_variance = True
    clips_at_black = False  # A count of zero is a real measurement.
    halo = Halo(0, 2 * (MEAN_WINDOW // 2))

    def __init__(self, model: NoiseModel) -> None:
        super().__init__(model)
        self.gain, intercept = model.variance_parameters()
        self.intercept = np.where(model.variances.any(1), intercept, 1)

    def parameters(self, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain and the intercept, shaped to broadcast against `like`."""
        return _per_channel(self.gain, like), _per_channel(self.intercept, like)

    def remaining_variance(self) -> None:
        return None


class Anscombe(_ParametricTransform):
    """The generalised Anscombe transform, for variance = gain·x + intercept."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return (2 / gain) (√(gain·x + c) − √c₀), where c = intercept + 3/8 gain².

        It is written without the subtraction, so that it also holds as the gain goes to 0.
        """
        gain, intercept = self.parameters(x)
        c = intercept + 3 / 8 * gain**2
        origin = np.maximum(c, 3 / 8 * gain**2)
        darkest = np.where(gain > 0, -c / np.where(gain > 0, gain, 1), -np.inf)
        x = np.maximum(x, darkest)
        root = np.sqrt(np.maximum(gain * x + c, 0))
        return 2 * (x - self._black_level(x)) / (root + np.sqrt(origin))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Apply Mäkitalo and Foi's closed-form approximation (2013) to the unbiased inverse.

        The algebraic inverse alone is too dark by up to a quarter of a photon.
        """
        gain, intercept = self.parameters(t)
        root = np.sqrt(np.maximum(intercept, 0) + 3 / 8 * gain**2)
        algebraic = self._black_level(t) + t * (root + gain * t / 4)
        # This is the reciprocal of the usual Anscombe transform.
        r = gain / np.maximum(gain * t + 2 * root, 1.5**0.5 * gain)
        photons = 1 / 4 + r * (1.5**0.5 / 4 + r * (-11 / 8 + r * (5 / 8 * 1.5**0.5)))
        return algebraic + gain * photons

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self.model.sigma**2 < FEW_PHOTONS * self.gain.max() ** 2)

    def _black_level(self, like: np.ndarray) -> np.ndarray:
        """Return the brightness at which the variance reaches 0 if that is positive, and else 0."""
        gain, intercept = self.parameters(like)
        return np.maximum(-intercept, 0) / np.where(gain > 0, gain, 1)

    def noise_std(self, x: np.ndarray) -> np.ndarray:
        gain, intercept = self.parameters(x)
        return np.sqrt(np.maximum(gain * x + intercept, gain**2))

    def restore_local_mean(
        self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box
    ) -> np.ndarray:
        """Add back the local mean of the residual, which preserves the flux.

        Each pixel receives a part that is proportional to its variance.
        """
        gain, intercept = self.parameters(result)
        variance = np.maximum(gain * result + intercept, gain**2 / 100) / self.model.sigma**2
        intermediate = box.grown(Halo(0, MEAN_WINDOW // 2)).within(known)
        mean_residual = _local_means(noisy - result, known, intermediate)
        correction = _local_means(
            mean_residual / _local_means(variance, known, intermediate), intermediate, box
        )
        inner = (slice(None), *box.slices(known))
        return result[inner] + variance[inner] * correction


class Logarithm(_ParametricTransform):
    """A logarithm that turns linear towards 0 (arcsinh), for variance = gain·x² + intercept."""

    # Without an intercept, the transform turns linear at this fraction of the brightest level.
    MIN_CROSSOVER = 1e-7
    MIN_GAIN = 1e-8

    def __init__(self, model: NoiseModel) -> None:
        super().__init__(model)
        self.gain = np.maximum(self.gain, self.MIN_GAIN)
        self.crossover = np.maximum(
            np.sqrt(self.intercept / self.gain), self.MIN_CROSSOVER * model.levels[-1]
        )
        # These are the first terms of the moments of log x, where x has a gamma distribution with
        # mean 1 and variance g.
        g = np.minimum(self.gain, 1)
        self.log_std = np.sqrt(self.gain * (1 + g / 2 + g**2 / 6))
        self.log_bias = g / 2 + g**2 / 12

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / _per_channel(self.crossover, x)) / _per_channel(self.log_std, x)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        scale = _per_channel(self.crossover * np.exp(self.log_bias), t)
        return scale * np.sinh(t * _per_channel(self.log_std, t))

    def noise_std(self, x: np.ndarray) -> np.ndarray:
        return np.hypot(x, _per_channel(self.crossover, x)) * _per_channel(np.sqrt(self.gain), x)

    def restore_local_mean(
        self, result: np.ndarray, noisy: np.ndarray, known: Box, box: Box
    ) -> np.ndarray:
        """Make the local mean of noisy / result equal 1, however the speckle is distributed.

        The inverse raises every value, to undo the bias of averaging logarithms. A lamp or a point
        scatterer was not averaged with anything darker, so no result may exceed all samples nearby.
        """
        scale = self.noise_std(result)
        intermediate = box.grown(Halo(0, MEAN_WINDOW // 2)).within(known)
        correction = _local_means(
            _local_means((noisy - result) / scale, known, intermediate), intermediate, box
        )
        inner = (slice(None), *box.slices(known))
        corrected = result[inner] + scale[inner] * correction
        return np.minimum(corrected, _local_maxima(noisy, known, box))


class RicianCorrection(Transform):
    """The bias correction for Rician noise, which is that of a complex signal's magnitude.

    Near 0 the noise is weaker, and the mean is too high. The forward transform is the identity, and
    the inverse removes that bias.
    """

    is_identity = False
    clips_at_black = False

    def inverse(self, t: np.ndarray) -> np.ndarray:
        sigma = self.model.sigma
        means, variances = _rician_moments()
        # The mean square is the signal's square plus 2σ².
        excess = 2 - np.interp(t / sigma, means, variances).astype(t.dtype)
        return sigma * np.sqrt(np.maximum(np.square(np.maximum(t, 0) / sigma) - excess, 0))

    def remaining_variance(self) -> tuple[np.ndarray, np.ndarray]:
        means, variances = _rician_moments()
        return means * self.model.sigma, variances


@functools.cache
def _rician_moments() -> tuple[np.ndarray, np.ndarray]:
    """Return the magnitude's mean and variance for 101 signals from 0 to 10, with σ = 1."""
    signal = np.linspace(0, 10, 101)
    x = signal**2 / 2
    angles = (np.arange(64) + 0.5) * np.pi / 64
    # The means of this integrand give the exponentially scaled Bessel functions.
    integrand = np.exp(np.outer(x / 2, np.cos(angles) - 1))
    bessel_0, bessel_1 = integrand.mean(1), (integrand * np.cos(angles)).mean(1)
    means = math.sqrt(math.pi / 2) * ((1 + x) * bessel_0 + x * bessel_1)
    return means, signal**2 + 2 - means**2
