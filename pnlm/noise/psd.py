"""Spatial correlation of noise: its power spectrum, and all that the methods derive from it."""

import functools
from dataclasses import dataclass

import numpy as np

# Where a radial spectrum is stated, in cycles per pixel.
FREQUENCIES = (0.04, 0.075, 0.115, 0.17, 0.24, 0.325, 0.435, 0.56)
_GRID = 32
_AXIS = np.arange(_GRID) / _GRID
_COSINES = np.cos(2 * np.pi * np.outer(np.arange(1 - _GRID // 2, _GRID // 2), _AXIS)) / _GRID


@functools.cache
def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II."""
    k = np.arange(size)
    matrix = np.cos(np.pi * np.outer(k, 2 * k + 1) / (2 * size))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


@dataclass(frozen=True)
class NoisePSD:
    """`power` is (channels, 32, 32), in FFT order. A channel's mean power is its variance."""

    power: np.ndarray

    @classmethod
    def from_radial(cls, spectra: np.ndarray) -> "NoisePSD":
        """From (channels, 8) powers at `FREQUENCIES`; it is level beyond both ends."""
        folded = np.minimum(_AXIS, 1 - _AXIS)
        radius = np.hypot(folded[:, None], folded)
        peaks = np.maximum(spectra.max(1), 1e-300)
        shapes = np.log(np.maximum(spectra / peaks[:, None], 1e-6))
        power = np.exp([np.interp(radius, FREQUENCIES, shape) for shape in shapes])
        return cls(power * spectra.max(1)[:, None, None])

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.power.mean((1, 2)))

    @property
    def correlation_area(self) -> np.ndarray:
        """How many pixels one grain covers, in each channel: 1 for white noise."""
        return self.power[:, 0, 0] / self.power.mean((1, 2))

    def normalised(self) -> "NoisePSD":
        return NoisePSD(self.power / self.power.mean((1, 2), keepdims=True))

    def covariances(self) -> np.ndarray:
        """The autocovariance (channels, 2r + 1, 2r + 1), centred. For white noise r is 0."""
        if (self.power == self.power[:, :1, :1]).all():
            return self.power[:, :1, :1]
        return _COSINES @ self.power @ _COSINES.T

    def coefficient_variances(self, basis: np.ndarray) -> np.ndarray:
        """The variance of each coefficient of the 2-D transform whose rows are `basis`."""
        response = abs(basis @ np.exp(2j * np.pi * np.outer(np.arange(len(basis)), _AXIS))) ** 2
        return response @ self.power @ response.T / _GRID**2

    def smoothed_variances(self, scales: int) -> np.ndarray:
        """(channels, scales + 1): before and after each step of `restore`'s smoothing."""
        steps = [np.cos(np.pi * _AXIS * 2**scale) ** 4 for scale in range(scales)]
        responses = np.cumprod([np.ones(_GRID), *steps], axis=0)
        return np.einsum("sy,cyx,sx->cs", responses, self.power, responses) / _GRID**2

    def halved(self) -> "NoisePSD":
        """What is left after `pyramid.halve`."""
        response = np.cos(np.pi * _AXIS) ** 6
        lags = np.arange(-_GRID // 2 + 2, _GRID // 2, 2)
        to_lags = np.cos(2 * np.pi * np.outer(lags, _AXIS)) / _GRID * response
        from_lags = np.cos(np.pi * np.outer(_AXIS, lags))
        power = from_lags @ to_lags @ self.power @ to_lags.T @ from_lags.T
        return NoisePSD(np.maximum(power, 1e-4 * power.max((1, 2), keepdims=True)))
