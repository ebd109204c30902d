"""The power spectrum of spatially correlated noise, and what the filters derive from it."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# A radial spectrum is stated at these frequencies, in cycles per pixel.
FREQUENCIES = (0.04, 0.075, 0.115, 0.17, 0.24, 0.325, 0.435, 0.56)
MAX_ANISOTROPY = 10  # The log ratio of horizontal to vertical power is at most this large.
_GRID = 32
_AXIS = np.arange(_GRID) / _GRID
_FOLDED = np.minimum(_AXIS, 1 - _AXIS)
_RADIUS = np.hypot(_FOLDED[:, None], _FOLDED)
_COSINES = np.cos(2 * np.pi * np.outer(np.arange(1 - _GRID // 2, _GRID // 2), _AXIS)) / _GRID


@functools.cache
def _radial_basis() -> np.ndarray:
    """Return the (8, 32 × 32) weights that interpolate a radial spectrum on the grid."""
    radii = _RADIUS.ravel()
    return np.array([np.interp(radii, FREQUENCIES, unit) for unit in np.eye(len(FREQUENCIES))])


@functools.lru_cache(16)
def _power_responses(basis: bytes, size: int) -> np.ndarray:
    """Return the (size, 32) power responses of the rows of a square matrix of float64."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), _AXIS))
    return abs(np.frombuffer(basis).reshape(size, size) @ waves) ** 2 / _GRID


@functools.cache
def _halving_matrix() -> np.ndarray:
    """Return the (32, 32) matrix that filters and downsamples a spectrum along one axis."""
    response = np.cos(np.pi * _AXIS) ** 6
    lags = np.arange(-_GRID // 2 + 2, _GRID // 2, 2)
    to_lags = np.cos(2 * np.pi * np.outer(lags, _AXIS)) / _GRID * response
    return np.cos(np.pi * np.outer(_AXIS, lags)) @ to_lags


@functools.cache
def _smoothing_responses(scales: int) -> np.ndarray:
    """Return the (scales + 1, 32) power responses before and after each smoothing step."""
    steps = [np.cos(np.pi * _AXIS * 2**scale) ** 4 for scale in range(scales)]
    return np.cumprod([np.ones(_GRID), *steps], axis=0) / _GRID


@functools.cache
def dct_matrix(size: int) -> np.ndarray:
    """Return the orthonormal DCT-II matrix (size, size), whose rows are the basis functions."""
    k = np.arange(size)
    matrix = np.cos(np.pi * np.outer(k, 2 * k + 1) / (2 * size))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def orientation(vertical: np.ndarray, horizontal: np.ndarray) -> np.ndarray:
    """Return cos 2θ, where θ is the angle of a frequency to the horizontal axis. It is 0 at DC."""
    return (horizontal**2 - vertical**2) / np.maximum(horizontal**2 + vertical**2, 1e-12)


def _angular_factors(anisotropy: np.ndarray) -> np.ndarray:
    """Return the (32, 32) factors that give an isotropic spectrum the (8,) anisotropy.

    At each radius the factor is proportional to exp(anisotropy · cos 2θ / 2). Its mean over the
    angles is 1, so the radial spectrum stays as it is.
    """
    angles = (np.arange(_GRID) + 0.5) * np.pi / (2 * _GRID)
    # The largest circle leaves the square of frequencies that an image can hold.
    exists = np.outer(FREQUENCIES, np.maximum(np.cos(angles), np.sin(angles))) <= 0.5
    means = np.average(np.exp(np.outer(anisotropy, np.cos(2 * angles)) / 2), 1, exists)
    exponents = np.interp(_RADIUS, FREQUENCIES, anisotropy) * orientation(_FOLDED[:, None], _FOLDED)
    return np.exp(exponents / 2 - np.interp(_RADIUS, FREQUENCIES, np.log(means)))


@dataclass(frozen=True)
class NoisePSD:
    """The power spectral density of stationary noise.

    `power` is (channels, 32, 32), in FFT order. A channel's mean power is its variance.
    """

    power: np.ndarray

    @classmethod
    def from_radial(cls, spectra: np.ndarray, anisotropy: ArrayLike = ()) -> "NoisePSD":
        """Build a spectrum from (channels, 8) powers at `FREQUENCIES`.

        The log power is linear between those frequencies, and constant beyond both ends.
        `anisotropy` holds the log ratio of horizontal to vertical power at each of them, for all
        channels. Without it the spectrum is isotropic.
        """
        peaks = spectra.max(1, keepdims=True)
        shapes = np.log(np.maximum(spectra / np.maximum(peaks, 1e-300), 1e-6))
        power = (np.exp(shapes @ _radial_basis()) * peaks).reshape(-1, _GRID, _GRID)
        if (anisotropy := np.asarray(anisotropy)).any():
            power *= _angular_factors(anisotropy)
        return cls(power)

    @functools.cached_property
    def _variances(self) -> np.ndarray:
        return self.power.sum((1, 2)) / _GRID**2

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each channel, as (channels,)."""
        return np.sqrt(self._variances)

    @property
    def correlation_area(self) -> np.ndarray:
        """The area in pixels over which each channel's noise is correlated: 1 for white noise."""
        return self.power[:, 0, 0] / self._variances

    def normalised(self) -> "NoisePSD":
        """Return the spectrum scaled to unit variance in each channel."""
        return NoisePSD(self.power / self._variances[:, None, None])

    def covariances(self) -> np.ndarray:
        """Return the centred autocovariance (channels, 2r + 1, 2r + 1). For white noise r is 0."""
        return self._covariances

    @functools.cached_property
    def _covariances(self) -> np.ndarray:
        if (self.power == self.power[:, :1, :1]).all():
            return self.power[:, :1, :1]
        return _COSINES @ self.power @ _COSINES.T

    def coefficient_variances(self, basis: np.ndarray) -> np.ndarray:
        """Return the variance of each coefficient of a separable 2-D transform.

        The rows of `basis` (n, n) are the 1-D basis functions. The result is (channels, n, n).
        """
        response = _power_responses(np.asarray(basis, float).tobytes(), len(basis))
        return response @ self.power @ response.T

    def smoothed_variances(self, scales: int) -> np.ndarray:
        """Return the variance before and after each smoothing step of the residual test.

        The result is (channels, scales + 1). The steps are those of the `restore` kernel.
        """
        responses = _smoothing_responses(scales)
        return (responses @ self.power * responses).sum(2)

    def halved(self) -> "NoisePSD":
        """Return the spectrum of the noise after the pyramid has downsampled it by two."""
        power = _halving_matrix() @ self.power @ _halving_matrix().T
        return NoisePSD(np.maximum(power, 1e-4 * power.max((1, 2), keepdims=True)))
