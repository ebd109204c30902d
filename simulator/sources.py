"""Where noise comes from. Each source turns a scene into an `Exposure`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .camera import Camera
from .random_utils import Random, blurred, happens, log_uniform, normal, one_of, unit


@dataclass(frozen=True)
class Exposure:
    """A clean image (y, x, channels), and a way to draw noise that adds to it."""

    clean: np.ndarray
    noise: Callable[[], np.ndarray]
    kind: str = "camera"  # the `NoiseModel.kind` that describes it
    is_white: bool = False
    is_level: bool = False  # the same at every brightness
    channel_gains: np.ndarray | float = 1.0  # deviations, where channels have noise of their own
    is_display: bool = True  # from 0 to 255; or else a detector's own values
    law: tuple[float, float] = (0, 0)  # a and b in variance = a·xᵖ + b, for the kinds with one


def _as_channels(scene: np.ndarray, channels: int) -> np.ndarray:
    return scene if channels == 3 else scene.mean(2, keepdims=True)


def _channel_gains(random: Random, channels: int) -> np.ndarray:
    if channels == 1 or happens(random, 0.75):
        return np.ones(channels, np.float32)
    return np.exp(random.uniform(-0.7, 0.7, channels)).astype(np.float32)


def _variance_left(radius: float) -> float:
    """Of white noise, after a blur."""
    point = np.zeros((15, 15, 1), np.float32)
    point[7, 7] = 1
    return float(np.square(blurred(point, radius)).sum())


def nothing(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    clean = _as_channels(scene, channels)
    return Exposure(clean, lambda: np.zeros_like(clean), "gaussian", is_white=True, is_level=True)


def white(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    clean, gains = _as_channels(scene, channels), _channel_gains(random, channels)
    sigma = one_of(random, (log_uniform(random, 2.5, 80), random.uniform(10, 55)))
    return Exposure(
        clean,
        lambda: sigma * gains * normal(random, clean.shape),
        "gaussian",
        is_white=True,
        is_level=True,
        channel_gains=gains,
    )


def film(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """NoisePSD of any size: the same in all channels, separate in each, or between the two."""
    clean, sigma = _as_channels(scene, channels), log_uniform(random, 3, 30)
    shared = one_of(random, (0, 1, random.random()))
    gains = _channel_gains(random, channels) if shared == 0 else np.ones(channels, np.float32)
    is_white, is_level = happens(random, 0.2), happens(random, 0.6)
    radius = 0.01 if is_white else log_uniform(random, 0.4, 2)
    fine_share = 0 if is_white else one_of(random, (0, 0, random.uniform(0, 0.6)))
    brightness = clean.mean(2, keepdims=True) / 255
    bell = np.exp(-(((brightness - random.uniform(0.1, 0.8)) / random.uniform(0.3, 0.8)) ** 2))
    response = 1 if is_level else 0.3 + bell

    def grain(layers: int) -> np.ndarray:
        shape = (*clean.shape[:2], layers)
        return unit(blurred(normal(random, shape), radius)) + fine_share * normal(random, shape)

    def noise() -> np.ndarray:
        mixed = shared**0.5 * grain(1) + (1 - shared) ** 0.5 * grain(channels)
        return sigma * gains * response * mixed

    kind = "gaussian" if is_white and is_level else "camera"
    return Exposure(clean, noise, kind, is_white, is_level, gains)


def camera(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    model = Camera.any(random)
    mosaic = model.expose(blurred(scene, random.uniform(0.3, 0.7)))
    clean = model.develop(mosaic)

    def noise() -> np.ndarray:
        return _as_channels(model.develop(mosaic + model.noise(random, mosaic)) - clean, channels)

    return Exposure(_as_channels(clean, channels), noise)


def poisson(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """A detector: photons times a gain, over a black level with read noise."""
    light = (_as_channels(scene, channels) / 255) ** one_of(random, (1, 1, 2.2))
    counting = happens(random, 0.35)
    peaks = (log_uniform(random, 0.15 if counting else 1, 20), log_uniform(random, 10, 1000))
    photons = light * peaks[happens(random, 0.25 if counting else 0.55)]
    gain = 1 if counting else log_uniform(random, 1, 20)
    read = 0 if counting else gain * log_uniform(random, 0.1, 3)
    black = one_of(random, (0, 4 * read + 100))
    is_white = counting or happens(random, 0.7)
    radius = 0.01 if is_white else random.uniform(0.3, 0.55)  # a detector's slight blur

    def noise() -> np.ndarray:
        shot = (random.poisson(photons) - photons).astype(np.float32)
        return gain * blurred(shot, radius) + read * normal(random, photons.shape)

    slope = gain * _variance_left(radius)
    law = slope, read**2 - slope * black
    return Exposure(gain * photons + black, noise, "poisson", is_white, is_display=False, law=law)


def speckle(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Multiplicative noise, on light that may span several decades."""
    light = (_as_channels(scene, channels) / 255) ** one_of(random, (1, 2.2))
    light += log_uniform(random, 0.002, 0.05)
    if happens(random, 0.3):
        light *= np.logspace(-random.uniform(0.5, 4), 0, len(light), dtype=np.float32)[:, None]
    clean, looks = 4000 * light, log_uniform(random, 1, 200)
    is_gamma = looks < 20 or happens(random, 0.5)
    is_white = happens(random, 0.8)
    radius = 0.01 if is_white else random.uniform(0.4, 1)

    def noise() -> np.ndarray:
        if is_gamma:
            return clean * blurred(random.gamma(looks, 1 / looks, clean.shape) - 1, radius)
        return clean * blurred(normal(random, clean.shape), radius) / looks**0.5

    law = _variance_left(radius) / looks, 0
    return Exposure(clean, noise, "speckle", is_white, is_display=False, law=law)


def rician(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """The magnitude of a complex signal, as in MRI."""
    clean, sigma = 4 * _as_channels(scene, channels), 4 * log_uniform(random, 2.5, 25)

    def noise() -> np.ndarray:
        real, imaginary = sigma * normal(random, (2, *clean.shape))
        return np.hypot(clean + real, imaginary) - clean

    return Exposure(clean, noise, "gaussian", is_white=True, is_display=False)
