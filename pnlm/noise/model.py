"""The noise model, which the estimator produces and the denoiser consumes."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import profile
from .psd import FREQUENCIES, NoisePSD

# The rows of the opponent colour transform are luma, red-blue and green-magenta. It is orthonormal,
# so white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
FLAT = (1.0,) * len(FREQUENCIES)
ZERO_SPECTRUM = (0.0,) * len(FREQUENCIES)
# These kinds have the variance a·xᵖ + b at brightness x. The values are their exponents p.
EXPONENTS = {"poisson": 1, "speckle": 2}

ModelKind = Literal["gaussian", "poisson", "camera", "speckle", "rician"]
Numbers = tuple[float, ...]


@dataclass(frozen=True)
class NoiseModel:
    """A model of noise as a function of brightness, spatial frequency, channel and position.

    Get one from `pnlm.estimate_noise` or `NoiseModel.load`, and give it to `pnlm.denoise` as
    `noise`. The members `kind`, `sigma`, `variance`, `save` and `load` are public. The others,
    and the constructor, may change.

    Attributes
    ----------
    kind : {"gaussian", "poisson", "camera", "speckle", "rician"}
        The kind of noise. "gaussian" is white noise whose variance does not depend on the
        brightness x. The variance is a·x + b for "poisson", and a·x² + b for "speckle". "camera"
        may have any variance curve and any power spectrum. "rician" is the noise of a magnitude
        image, as in MRI.
    sigma : float
        The root mean square of the noise over the image and its channels, in sample values. It is
        0 if no noise was found. For "rician" it is the standard deviation of the real part, and
        of the imaginary part.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> ramp = np.tile(np.linspace(0, 255, 256), (256, 1))
    >>> noisy = np.random.default_rng(0).normal(ramp, 10)
    >>> model = pnlm.estimate_noise(noisy)
    >>> model.kind, round(model.sigma)
    ('gaussian', 10)
    >>> pnlm.denoise(noisy, noise=model).shape
    (256, 256)
    """

    kind: ModelKind
    sigma: float
    # `relative_variances` is (channels, levels), and holds variance / sigma² at each of the
    # `levels` of brightness. For the kinds in EXPONENTS, the variance function passes through the
    # first and the last. For the others it is linear between the levels, and constant beyond them.
    levels: Numbers
    relative_variances: tuple[Numbers, ...]
    # `spectra` is (components, bands), and holds the power at `psd.FREQUENCIES` once the channels
    # are scaled to unit variance. The components are the rows of OPPONENT if `opponent` is true,
    # and else the channels.
    spectra: tuple[Numbers, ...]
    opponent: bool
    # These are factors on the variance. `field` has one for each equal cell of a grid over the
    # frame, and `drift` has them at equal steps from a stack's first plane to its last. Each is
    # empty where the noise does not vary.
    field: tuple[Numbers, ...] = ()
    drift: Numbers = ()
    # This is the log ratio of the power at horizontal frequencies to that at vertical ones, at each
    # of `psd.FREQUENCIES` and for all components. It is negative for noise that is smeared along
    # the rows, and empty for noise without a direction.
    anisotropy: Numbers = ()
    # These are the sinusoids of a periodic pattern. Each has its vertical and its horizontal
    # frequency in cycles per pixel, and its amplitude in sample values.
    sinusoids: tuple[Numbers, ...] = ()
    # This is a confidence interval for the σ of a fresh estimate. A profile does not store it.
    interval: Numbers = dataclasses.field(default=(), compare=False)

    @property
    def channels(self) -> int:
        return len(self.spectra)

    @property
    def variances(self) -> np.ndarray:
        """The variance in squared sample values, as (channels, levels)."""
        return np.array(self.relative_variances) * self.sigma**2

    def psd(self) -> NoisePSD:
        """Return the 2-D power spectrum of each component, with its direction if it has one."""
        return _psd_of(tuple(map(tuple, self.spectra)), tuple(self.anisotropy))

    def variance(self, brightness: ArrayLike) -> NDArray[np.float64]:
        """Return the noise variance at the given brightness.

        Parameters
        ----------
        brightness : array_like of any shape
            Noise-free sample values, in the units of the image that the model describes.

        Returns
        -------
        variance : ndarray of float64, shape (*brightness.shape, channels)
            The variance of each channel, in squared sample values. Where the noise varies across
            the frame or through a stack, this is its mean.

        Examples
        --------
        The variance of photon counts equals their mean.

        >>> import numpy as np, pnlm
        >>> counts = np.random.default_rng(0).poisson(3, (256, 256))
        >>> pnlm.estimate_noise(counts).variance([1, 4]).round(2).tolist()
        [[1.0], [4.0]]
        """
        x = np.asarray(brightness, float)
        if self.kind in EXPONENTS:
            gain, intercept = self.variance_parameters()
            return np.maximum(gain * x[..., None] ** EXPONENTS[self.kind] + intercept, 0)
        return np.stack([np.interp(x, self.levels, curve) for curve in self.variances], -1)

    def variance_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b in variance = a·xᵖ + b, each as (channels,)."""
        exponent = EXPONENTS.get(self.kind, 1)
        low, high = self.levels[0] ** exponent, self.levels[-1] ** exponent
        at_low, at_high = self.variances[:, 0], self.variances[:, -1]
        gain = (at_high - at_low) / (high - low or 1)
        return gain, at_low - gain * low

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON profile, which `load` and the option `--noise` accept.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced.

        Notes
        -----
        A profile's numbers are in sample values, so it fits only images of the same bit depth.
        `load` has an example.
        """
        Path(path).write_text(as_profile([self]), encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "NoiseModel":
        """Read a model from a JSON profile.

        Parameters
        ----------
        path : str or os.PathLike
            A file that `save` or `pnlm estimate --save` wrote.

        Returns
        -------
        model : NoiseModel
            The profile's model. If it holds several, for separate channels, this is the first.

        Raises
        ------
        ValueError
            If the file cannot be read or is not a valid profile. The message names a wrong field.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import numpy as np, pnlm
        >>> model = pnlm.estimate_noise(np.random.default_rng(0).normal(100, 10, (64, 64)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "noise.json")
        ...     model.save(path)
        ...     pnlm.NoiseModel.load(path) == model
        True
        """
        return load_all(path)[0]

    def __repr__(self) -> str:
        return f"NoiseModel(kind={self.kind!r}, sigma={self.sigma:.4g}, channels={self.channels})"


@functools.lru_cache(8)
def _psd_of(spectra: tuple[Numbers, ...], anisotropy: Numbers) -> NoisePSD:
    """Build a model's spectrum once for all the steps of planning that need it."""
    psd = NoisePSD.from_radial(np.array(spectra), anisotropy)
    psd.power.flags.writeable = False
    return psd


def as_profile(models: Sequence[NoiseModel]) -> str:
    """Return a profile's JSON text, given one model for each separately denoised channel group."""
    return profile.dumps([vars(model) | {"interval": ()} for model in models])


def load_all(path: str | os.PathLike[str]) -> list[NoiseModel]:
    """Read every model of a profile."""
    return [NoiseModel(**entry) for entry in profile.read(path)]


def white(sigma: float, channels: int, kind: str = "gaussian") -> NoiseModel:
    """Return a model of white noise that is constant, and independent in each channel."""
    return NoiseModel(
        kind=cast(ModelKind, kind),
        sigma=sigma,
        levels=(0.0,),
        relative_variances=((1.0,),) * channels,
        spectra=(FLAT,) * channels,
        opponent=channels == 3,
    )


def as_rgb(grey: NoiseModel) -> NoiseModel:
    """Extend a one-channel model to grey saved as RGB, whose three channels share one noise."""
    luma = tuple(3 * power for power in grey.spectra[0])
    curves = grey.relative_variances * 3
    return replace(
        grey, relative_variances=curves, spectra=(luma, ZERO_SPECTRUM, ZERO_SPECTRUM), opponent=True
    )


def repeat_channels(grey: NoiseModel, channels: int) -> NoiseModel:
    """Extend a one-channel model to several channels, each with independent noise of that kind."""
    curves = grey.relative_variances * channels
    return replace(grey, relative_variances=curves, spectra=grey.spectra * channels)
