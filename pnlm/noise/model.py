"""What is known about an image's noise."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..options import NOISE_KINDS
from .grain import FREQUENCIES

KINDS = NOISE_KINDS[1:]
# Rows: luma, red-blue and green-magenta. It is orthonormal, so white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class NoiseModel:
    """Noise as a function of brightness, spatial frequency and channel.

    Get one from `pnlm.estimate_noise` or `NoiseModel.load`, and give it to `pnlm.denoise` as
    `noise`. `kind`, `sigma`, `variance`, `save` and `load` are public; the rest may change.

    Attributes
    ----------
    kind : "gaussian", "poisson" or "camera"
    sigma : the noise's root mean square over the image and its channels, in sample values
    """

    kind: str
    sigma: float
    # For each channel, variance / sigma² at each of `levels` of brightness. It is linear between
    # them. Beyond them it carries on for "poisson", and is level otherwise.
    levels: Numbers
    relative_variances: tuple[Numbers, ...]
    # For each component, the power at `grain.FREQUENCIES` once the channels are scaled to unit
    # variance. The components are the rows of OPPONENT if `opponent`, and else the channels.
    spectra: tuple[Numbers, ...]
    opponent: bool

    @property
    def variances(self) -> np.ndarray:
        return np.array(self.relative_variances) * self.sigma**2

    def variance(self, brightness: ArrayLike) -> np.ndarray:
        """The noise variance at the given sample values, with channels along a new last axis."""
        x = np.asarray(brightness, float)
        if self.kind == "poisson":
            gain, intercept = self.lines()
            return np.maximum(gain * x[..., None] + intercept, 0)
        return np.stack([np.interp(x, self.levels, curve) for curve in self.variances], -1)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's a and b in variance = a·x + b."""
        curves, span = self.variances, self.levels[-1] - self.levels[0]
        gain = (curves[:, -1] - curves[:, 0]) / (span or 1)
        return gain, curves[:, 0] - gain * self.levels[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON profile."""
        from .profile import dumps

        Path(path).write_text(dumps([self]), encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "NoiseModel":
        """Read a JSON profile. A wrong one raises a ValueError that names the field."""
        from .profile import load

        return load(path)[0]

    def __repr__(self) -> str:
        return (
            f"NoiseModel(kind={self.kind!r}, sigma={self.sigma:.4g}, channels={len(self.spectra)})"
        )


def white(sigma: float, channels: int, grey: bool = False) -> NoiseModel:
    """White Gaussian noise. In `grey` saved as RGB, the three channels share the same noise."""
    powers = (3.0, 0.0, 0.0) if grey else (1.0,) * channels
    spectra = tuple((power,) * len(FREQUENCIES) for power in powers)
    return NoiseModel("gaussian", sigma, (0.0,), ((1.0,),) * channels, spectra, channels == 3)
