"""What is known about an image's noise."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from . import profile
from .psd import FREQUENCIES

# Rows: luma, red-blue and green-magenta. It is orthonormal, so white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
FLAT = (1.0,) * len(FREQUENCIES)
SILENT = (0.0,) * len(FREQUENCIES)
# The kinds whose variance is a·xᵖ + b at brightness x, and their p.
EXPONENTS = {"poisson": 1, "speckle": 2}

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class NoiseModel:
    """Noise as a function of brightness, spatial frequency, channel and place.

    Get one from `pnlm.estimate_noise` or `NoiseModel.load`, and give it to `pnlm.denoise` as
    `noise`. `kind`, `sigma`, `variance`, `save` and `load` are public; the rest may change.

    Attributes
    ----------
    kind : "gaussian", "poisson", "camera", "speckle" or "rician"
    sigma : the noise's root mean square over the image and its channels, in sample values.
        For "rician" it is that of the real and the imaginary part.
    """

    kind: str
    sigma: float
    # For each channel, variance / sigma² at each of `levels` of brightness. The kinds in EXPONENTS
    # follow their law through the first and the last. The others are linear between the levels,
    # and constant beyond them.
    levels: Numbers
    relative_variances: tuple[Numbers, ...]
    # For each component, the power at `psd.FREQUENCIES` once the channels are scaled to unit
    # variance. The components are the rows of OPPONENT if `opponent`, and else the channels.
    spectra: tuple[Numbers, ...]
    opponent: bool
    # Factors on the variance: in the equal cells of a grid over the frame, and at equal steps from
    # a stack's first plane to its last. Each is empty where the noise does not vary.
    field: tuple[Numbers, ...] = ()
    drift: Numbers = ()

    @property
    def channels(self) -> int:
        return len(self.spectra)

    @property
    def variances(self) -> np.ndarray:
        return np.array(self.relative_variances) * self.sigma**2

    def variance(self, brightness: ArrayLike) -> np.ndarray:
        """The noise variance at the given sample values, with channels along a new last axis."""
        x = np.asarray(brightness, float)
        if self.kind in EXPONENTS:
            gain, intercept = self.lines()
            return np.maximum(gain * x[..., None] ** EXPONENTS[self.kind] + intercept, 0)
        return np.stack([np.interp(x, self.levels, curve) for curve in self.variances], -1)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's a and b in variance = a·xᵖ + b."""
        exponent = EXPONENTS.get(self.kind, 1)
        low, high = self.levels[0] ** exponent, self.levels[-1] ** exponent
        at_low, at_high = self.variances[:, 0], self.variances[:, -1]
        gain = (at_high - at_low) / (high - low or 1)
        return gain, at_low - gain * low

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON profile."""
        Path(path).write_text(as_profile([self]), encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "NoiseModel":
        """Read a JSON profile. A wrong one raises a ValueError that names the field."""
        return load_all(path)[0]

    def __repr__(self) -> str:
        return f"NoiseModel(kind={self.kind!r}, sigma={self.sigma:.4g}, channels={self.channels})"


def as_profile(models: Sequence[NoiseModel]) -> str:
    """One model for each set of channels that is denoised on its own."""
    return profile.dumps([asdict(model) for model in models])


def load_all(path: str | os.PathLike[str]) -> list[NoiseModel]:
    return [NoiseModel(**entry) for entry in profile.read(path)]


def white(sigma: float, channels: int, kind: str = "gaussian") -> NoiseModel:
    """The same at every brightness and frequency, and separate in each channel."""
    return NoiseModel(
        kind=kind,
        sigma=sigma,
        levels=(0.0,),
        relative_variances=((1.0,),) * channels,
        spectra=(FLAT,) * channels,
        opponent=channels == 3,
    )


def as_rgb(grey: NoiseModel) -> NoiseModel:
    """For grey saved as RGB, where the three channels share the same noise."""
    luma = tuple(3 * power for power in grey.spectra[0])
    curves = grey.relative_variances * 3
    return replace(grey, relative_variances=curves, spectra=(luma, SILENT, SILENT), opponent=True)


def repeated(grey: NoiseModel, channels: int) -> NoiseModel:
    """For channels that each have such noise of their own."""
    curves = grey.relative_variances * channels
    return replace(grey, relative_variances=curves, spectra=grey.spectra * channels)
