"""Sources of noise.

Each source takes a random generator, a clean (y, x, 3) scene and the number of channels to produce,
which is 1 or 3. It returns an `Exposure`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .camera import Camera
from .random_utils import Random, bernoulli, choice, gaussian_blur, log_uniform, normal, standardise


@dataclass(frozen=True)
class Exposure:
    """A clean image, and a function that draws noise for it.

    Attributes
    ----------
    clean, noise
        The image (y, x, channels), and the function, which returns noise to be added to it.
    kind
        The `NoiseModel.kind` that describes the noise.
    is_white, is_signal_independent
        Whether the noise is spatially uncorrelated, and whether it is equal at every brightness.
    channel_gains
        The factor on each channel's standard deviation, where the channels are independent.
    is_display_referred
        Whether the values run from 0 to 255. Otherwise they are a detector's own values.
    variance_function
        The numbers a and b in variance = a·xᵖ + b, for the kinds "poisson" and "speckle".
    """

    clean: np.ndarray
    noise: Callable[[], np.ndarray]
    kind: str = "camera"
    is_white: bool = False
    is_signal_independent: bool = False
    channel_gains: np.ndarray | float = 1.0
    is_display_referred: bool = True
    variance_function: tuple[float, float] = (0, 0)


def _as_channels(scene: np.ndarray, channels: int) -> np.ndarray:
    """Return the (y, x, 3) scene as it is, or averaged to (y, x, 1)."""
    return scene if channels == 3 else scene.mean(2, keepdims=True)


def _channel_gains(random: Random, channels: int) -> np.ndarray:
    """Draw a factor on each channel's noise. They differ in a quarter of the colour images."""
    if channels == 1 or bernoulli(random, 0.75):
        return np.ones(channels, np.float32)
    return np.exp(random.uniform(-0.7, 0.7, channels)).astype(np.float32)


def _variance_after_blur(blur: float) -> float:
    """Return the variance that remains of unit white noise after a Gaussian blur."""
    point = np.zeros((15, 15, 1), np.float32)
    point[7, 7] = 1
    return float(np.square(gaussian_blur(point, blur)).sum())


def no_noise(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add no noise."""
    clean = _as_channels(scene, channels)
    return Exposure(
        clean, lambda: np.zeros_like(clean), "gaussian", is_white=True, is_signal_independent=True
    )


def white(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add white Gaussian noise."""
    clean, gains = _as_channels(scene, channels), _channel_gains(random, channels)
    sigma = choice(random, (log_uniform(random, 2.5, 80), random.uniform(10, 55)))
    return Exposure(
        clean,
        lambda: sigma * gains * normal(random, clean.shape),
        "gaussian",
        is_white=True,
        is_signal_independent=True,
        channel_gains=gains,
    )


def film(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add film grain, which is blurred Gaussian noise that may depend on the brightness.

    The grain may be the same in all channels, independent in each, or a mixture of the two.
    """
    clean, sigma = _as_channels(scene, channels), log_uniform(random, 3, 30)
    shared_fraction = choice(random, (0, 1, random.random()))
    gains = (
        _channel_gains(random, channels) if shared_fraction == 0 else np.ones(channels, np.float32)
    )
    is_white, is_signal_independent = bernoulli(random, 0.2), bernoulli(random, 0.6)
    blur = 0.01 if is_white else log_uniform(random, 0.4, 2)
    white_amplitude = 0 if is_white else choice(random, (0, 0, random.uniform(0, 0.6)))
    brightness = clean.mean(2, keepdims=True) / 255
    bell = np.exp(-(((brightness - random.uniform(0.1, 0.8)) / random.uniform(0.3, 0.8)) ** 2))
    response = 1 if is_signal_independent else 0.3 + bell

    def grain(layers: int) -> np.ndarray:
        shape = (*clean.shape[:2], layers)
        return standardise(gaussian_blur(normal(random, shape), blur)) + white_amplitude * normal(
            random, shape
        )

    def noise() -> np.ndarray:
        mixed = shared_fraction**0.5 * grain(1) + (1 - shared_fraction) ** 0.5 * grain(channels)
        return sigma * gains * response * mixed

    kind = "gaussian" if is_white and is_signal_independent else "camera"
    return Exposure(clean, noise, kind, is_white, is_signal_independent, gains)


def camera(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add sensor noise to a raw mosaic, and develop it with a random camera."""
    model = Camera.draw(random)
    mosaic = model.expose(gaussian_blur(scene, random.uniform(0.3, 0.7)))
    clean = model.develop(mosaic)

    def noise() -> np.ndarray:
        return _as_channels(model.develop(mosaic + model.noise(random, mosaic)) - clean, channels)

    return Exposure(_as_channels(clean, channels), noise)


def poisson(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a detector: a photon count times a gain, plus a black level and read noise."""
    light = (_as_channels(scene, channels) / 255) ** choice(random, (1, 1, 2.2))
    counting = bernoulli(random, 0.35)
    peaks = (log_uniform(random, 0.15 if counting else 1, 20), log_uniform(random, 10, 1000))
    photons = light * peaks[bernoulli(random, 0.25 if counting else 0.55)]
    gain = 1 if counting else log_uniform(random, 1, 20)
    read_noise = 0 if counting else gain * log_uniform(random, 0.1, 3)
    black = choice(random, (0, 4 * read_noise + 100))
    is_white = counting or bernoulli(random, 0.7)
    # Some detectors blur the shot noise slightly.
    blur = 0.01 if is_white else random.uniform(0.3, 0.55)

    def noise() -> np.ndarray:
        shot = (random.poisson(photons) - photons).astype(np.float32)
        return gain * gaussian_blur(shot, blur) + read_noise * normal(random, photons.shape)

    slope = gain * _variance_after_blur(blur)
    variance_function = slope, read_noise**2 - slope * black
    return Exposure(
        gain * photons + black,
        noise,
        "poisson",
        is_white,
        is_display_referred=False,
        variance_function=variance_function,
    )


def speckle(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add multiplicative noise to light that may span several decades."""
    light = (_as_channels(scene, channels) / 255) ** choice(random, (1, 2.2))
    light += log_uniform(random, 0.002, 0.05)
    if bernoulli(random, 0.3):
        light *= np.logspace(-random.uniform(0.5, 4), 0, len(light), dtype=np.float32)[:, None]
    clean, looks = 4000 * light, log_uniform(random, 1, 200)
    is_gamma = looks < 20 or bernoulli(random, 0.5)
    is_white = bernoulli(random, 0.8)
    blur = 0.01 if is_white else random.uniform(0.4, 1)

    def noise() -> np.ndarray:
        if is_gamma:
            return clean * gaussian_blur(random.gamma(looks, 1 / looks, clean.shape) - 1, blur)
        return clean * gaussian_blur(normal(random, clean.shape), blur) / looks**0.5

    variance_function = _variance_after_blur(blur) / looks, 0
    return Exposure(
        clean,
        noise,
        "speckle",
        is_white,
        is_display_referred=False,
        variance_function=variance_function,
    )


def rician(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Take the magnitude of a complex signal with Gaussian noise, as in MRI."""
    clean, sigma = 4 * _as_channels(scene, channels), 4 * log_uniform(random, 2.5, 25)

    def noise() -> np.ndarray:
        real, imaginary = sigma * normal(random, (2, *clean.shape))
        return np.hypot(clean + real, imaginary) - clean

    return Exposure(clean, noise, "gaussian", is_white=True, is_display_referred=False)
