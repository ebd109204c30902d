"""Sources of noise.

Each source takes a random generator, a clean (y, x, 3) scene and the number of channels to produce,
which is 1 or 3. It returns an `Exposure`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from pnlm.mosaics import bayer
from pnlm.noise.estimation.sample import PatchSample

from .camera import Camera, bayer_masks
from .random_utils import (
    Random,
    bernoulli,
    choice,
    gaussian_blur,
    log_uniform,
    normal,
    smooth_field,
    standardise,
)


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
    is_directional
        Whether the power spectrum may differ between horizontal and vertical frequencies.
    is_biased
        Whether the noise has a mean that follows the scene. That mean does not count as noise.
    field : (y, x) or None
        The factor on the standard deviation that `noise` includes, if it varies across the frame.
    masked : (y, x) or None
        This is true where the instrument stores a constant, without noise.
    dtype
        The type in which a detector's values are stored, or None for a random choice.
    is_sensor_data
        Whether the image is a raw mosaic without its pattern.
    """

    clean: np.ndarray
    noise: Callable[[], np.ndarray]
    kind: str = "camera"
    is_white: bool = False
    is_signal_independent: bool = False
    channel_gains: np.ndarray | float = 1.0
    is_display_referred: bool = True
    variance_function: tuple[float, float] = (0, 0)
    is_directional: bool = False
    is_biased: bool = False
    field: np.ndarray | None = None
    masked: np.ndarray | None = None
    dtype: type | None = None
    is_sensor_data: bool = False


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
    blur = 0.01 if is_white else log_uniform(random, 0.4, choice(random, (2, 4.5)))
    if blur > 1.5 and bernoulli(random, 0.7):  # A scan that resolves the grain has a soft image.
        clean = gaussian_blur(clean, blur * random.uniform(0.3, 1))
    white_amplitude = 0 if is_white else choice(random, (0, log_uniform(random, 0.03, 0.6)))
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


def blotches(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add broad blotches of colour and a finer grain, as a camera's noise reduction leaves them."""
    widths = log_uniform(random, 1.5, 9), log_uniform(random, 0.3, 1.2)
    sigmas = log_uniform(random, 2, 14), log_uniform(random, 0.7, 10)

    def noise() -> np.ndarray:
        colour, grain = (
            standardise(gaussian_blur(normal(random, (*scene.shape[:2], layers)), width))
            for layers, width in zip((3, 1), widths, strict=True)
        )
        colour -= colour.mean(2, keepdims=True)
        return _as_channels(sigmas[0] * colour + sigmas[1] * grain, channels)

    return Exposure(_as_channels(scene, channels), noise, is_signal_independent=True)


def camera(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add sensor noise to a raw mosaic, and develop it with a random camera."""
    model = Camera.draw(random)
    mosaic = model.expose(gaussian_blur(scene, random.uniform(0.3, 0.7)))
    clean = model.develop(mosaic)

    def noise() -> np.ndarray:
        return _as_channels(model.develop(mosaic + model.noise(random, mosaic)) - clean, channels)

    # A good lens and a good demosaicing keep more of the scene than this camera does.
    return Exposure(_as_channels(scene if bernoulli(random, 0.25) else clean, channels), noise)


def phone_at_night(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Develop a dark, very noisy mosaic without noise reduction.

    Negative light is clipped before the tone curve, so the noise in the shadows is far from
    Gaussian, and its mean is not 0.
    """
    shot_gain = log_uniform(random, 4e-4, 2.5e-2)
    model = replace(
        Camera.draw(random),
        shot_gain=shot_gain,
        read_noise=shot_gain * log_uniform(random, 0.4, 4),
        toe=log_uniform(random, 0.001, 0.01),
        chroma_blend=0,
        luma_blend=0,
        sharpening=0,
    )
    mosaic = model.expose(gaussian_blur(scene, 0.6) * log_uniform(random, 0.2, 1))
    clean, floor = np.clip(model.develop(mosaic), 0, 255), choice(random, (0, -np.inf))

    def noise() -> np.ndarray:
        developed = model.develop(np.maximum(mosaic + model.noise(random, mosaic), floor))
        return _as_channels(np.clip(developed, 0, 255) - clean, channels)

    return Exposure(_as_channels(clean, channels), noise, is_biased=True)


def linear_raw(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Demosaic a noisy mosaic, and leave it linear. A grey image is one channel of the result."""
    model, masks = Camera.draw(random), bayer_masks(len(scene))
    brightest = log_uniform(random, 0.08, 1)
    mosaic = brightest * model.expose(gaussian_blur(scene, random.uniform(0.3, 0.7)))
    # A colour camera on a microscope may deliver linear values in 8 bits.
    has_8_bits = bernoulli(random, 0.35)
    full_range = random.uniform(150, 350) if has_8_bits else log_uniform(random, 4000, 25000)
    white_level = full_range / brightest
    gains = white_level * (masks @ model.white_balance if bernoulli(random, 0.5) else 1)
    kept = [0, 1, 2] if channels == 3 else [random.integers(3)]
    black = choice(random, (0, 0.03 * full_range))

    def demosaic(values: np.ndarray) -> np.ndarray:
        return model.demosaic((values * gains).astype(np.float32), masks)[..., kept] + black

    clean = demosaic(mosaic)

    def noise() -> np.ndarray:
        return demosaic(mosaic + model.noise(random, mosaic)) - clean

    # Demosaicing changes the variance, so the slope is measured on one draw of the noise.
    offset = white_level * model.read_noise**2 / model.shot_gain - black
    slope = float(noise().var() / (clean.mean() + offset))
    return Exposure(
        clean,
        noise,
        "poisson",
        is_display_referred=False,
        variance_function=(slope, slope * offset),
        dtype=np.uint8 if has_8_bits else None,
    )


def raw_mosaic(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Record a sharp scene on a sensor. The mosaic loses its pattern, as the estimator's does."""
    if bernoulli(random, 0.5):  # A photo's own faint noise would rival that of a bright exposure.
        scene = cv2.bilateralFilter(scene, 5, log_uniform(random, 4, 15), 2)
    light = (gaussian_blur(scene, choice(random, (0.1, random.uniform(0.3, 0.9)))) / 255) ** 2.2
    response = np.float32([random.uniform(0.35, 0.8), 1, random.uniform(0.35, 0.8)])
    peak = log_uniform(random, choice(random, (15, 1000)), 50000)
    electrons = (light * response * peak * bayer_masks(len(scene))).sum(2, keepdims=True)
    gain = log_uniform(random, 600, 16000) / peak
    read_noise = max(gain * log_uniform(random, 1, 12), 0.5)
    black = choice(random, (0, 5 * read_noise + 128))
    mosaic = gain * electrons + black

    def noise() -> np.ndarray:
        shot = random.poisson(electrons) - electrons
        measured = mosaic + gain * shot + read_noise * normal(random, electrons.shape)
        return np.rint(measured).clip(0) - mosaic

    return Exposure(
        bayer.without_pattern(PatchSample.of([mosaic], None)).as_image(),
        noise,
        "poisson",
        is_white=True,
        is_display_referred=False,
        variance_function=(gain, read_noise**2 - gain * black),
        dtype=np.float32,
        is_sensor_data=True,
    )


def poisson(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a detector: a photon count times a gain, plus a black level and read noise."""
    light = (_as_channels(scene, channels) / 255) ** choice(random, (1, 1, 2.2))
    counting = bernoulli(random, 0.35)
    peaks = (log_uniform(random, 0.15 if counting else 1, 20), log_uniform(random, 10, 3000))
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


def photomultiplier(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a scanning microscope that detects few photons, each as a pulse of random height.

    The noise is as skewed as a field of faint stars, but neighbouring pixels share little of it.
    """
    light = (_as_channels(scene, channels) / 255) ** random.uniform(1, 3.5)
    peak = log_uniform(random, 2, 80)
    photons, gain = peak * light, random.uniform(100, 300) / peak
    shape = log_uniform(random, 1, 12)  # The heights have a gamma distribution of this shape.
    read_noise = log_uniform(random, 0.3, 3)
    black = read_noise * random.uniform(0, 8)
    # The amplifier may carry a part of each pulse into the next pixel of the row.
    carry = choice(random, (0, 0, random.uniform(0.03, 0.25)))

    def noise() -> np.ndarray:
        shot = random.gamma(shape * random.poisson(photons), 1 / shape) - photons
        shot = (1 - carry) * shot + carry * np.roll(shot, 1, axis=1)
        return gain * shot + read_noise * normal(random, photons.shape)

    slope = gain * (1 + 1 / shape) * ((1 - carry) ** 2 + carry**2)
    return Exposure(
        gain * photons + black,
        noise,
        "poisson",
        is_white=not carry,
        is_display_referred=False,
        variance_function=(slope, read_noise**2 - slope * black),
        is_directional=bool(carry),
        dtype=choice(random, (np.uint8, np.uint8, np.uint16, np.float32)),
    )


def speckle(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add multiplicative noise to light that may span several decades."""
    light = (_as_channels(scene, channels) / 255) ** choice(random, (1, 2.2))
    light += log_uniform(random, 0.002, 0.05)
    if bernoulli(random, 0.45):
        ramp = np.linspace(0, 1, len(light), dtype=np.float32)[:, None]
        hills = smooth_field(random, len(light), random.integers(1, 6))[..., None]
        height = choice(random, (ramp, (hills - hills.min()) / np.ptp(hills), light[..., :1]))
        light *= 10 ** (random.uniform(0.5, 7) * (height - 1))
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


def render(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a Monte Carlo render in linear light, often with very bright, noise-free lamps."""
    clean = (_as_channels(scene, channels) / 255) ** 2.2 + log_uniform(random, 0.002, 0.03)
    samples = log_uniform(random, 3, 300)
    lamps = np.zeros(clean.shape[:2], bool)
    for _ in range(random.integers(4)):
        top, left = random.integers(len(clean), size=2)
        height, width = random.integers(2, len(clean) // 4, size=2)
        lamps[top : top + height, left : left + width] = True
    clean[lamps] = log_uniform(random, 5, 2000)
    # A light path carries all colours, so the channels may share their noise.
    shape = (*lamps.shape, choice(random, (1, channels)))
    return Exposure(
        clean,
        lambda: clean * (random.gamma(samples, 1 / samples, shape) - 1),
        "speckle",
        is_white=True,
        is_display_referred=False,
        variance_function=(1 / samples, 0),
        masked=lamps,
        dtype=np.float32,
    )


def overwhelming(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add noise that is far stronger than the signal, as in cryo-EM or in a flat field."""
    count = log_uniform(random, 8, 3000)
    contrast = count**0.5 * log_uniform(random, 0.02, 0.6)
    signal = gaussian_blur(_as_channels(scene, channels), log_uniform(random, 0.5, 4))
    clean = count + contrast * np.clip(standardise(signal), -4, 4)
    is_counted = bernoulli(random, 0.5)

    def noise() -> np.ndarray:
        if is_counted:
            return random.poisson(clean) - clean
        return count**0.5 * normal(random, clean.shape)

    return Exposure(
        clean,
        noise,
        "gaussian",
        is_white=True,
        is_signal_independent=True,
        is_display_referred=False,
    )


def _with_direction(exposure: Exposure, noise: Callable[[], np.ndarray]) -> Exposure:
    """Replace an exposure's noise by noise that has a direction."""
    kind = "camera" if exposure.kind == "gaussian" else exposure.kind
    return replace(exposure, noise=noise, kind=kind, is_white=False, is_directional=True)


def smeared(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Smear noise along the rows or the columns, as a slow amplifier or a tape does."""
    exposure = choice(random, (white, white, poisson, film))(random, scene, channels)
    lags = np.arange(-12, 13)
    exponential = random.uniform(0.2, 0.85) ** abs(lags) * (lags >= 0)
    gaussian = np.exp(-0.5 * (lags / log_uniform(random, 0.45, 2.2)) ** 2)
    kernel = choice(random, (exponential, exponential, gaussian))
    kernel = (kernel / np.linalg.norm(kernel)).reshape(choice(random, ((1, -1), (-1, 1))))
    # Some of the noise may arise after the smearing.
    unsmeared = choice(random, (0, 0, random.uniform(0, 0.4)))

    def noise() -> np.ndarray:
        drawn = exposure.noise().astype(np.float32)
        mixed = (1 - unsmeared) ** 0.5 * cv2.filter2D(drawn, -1, kernel).reshape(drawn.shape)
        return mixed + unsmeared**0.5 * exposure.noise() if unsmeared else mixed

    return _with_direction(exposure, noise)


def banded(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Add a random offset to each row or each column, as a sensor's readout does."""
    exposure = choice(random, (white, poisson))(random, scene, channels)
    # The median absolute value of unit Gaussian noise is 0.675.
    deviation = float(np.median(abs(exposure.noise()))) / 0.675 * log_uniform(random, 0.2, 0.9)
    shape = choice(random, ((len(scene), 1, 1), (1, len(scene), 1)))
    slope, intercept = exposure.variance_function
    return _with_direction(
        replace(exposure, variance_function=(slope, intercept + deviation**2)),
        lambda: exposure.noise() + deviation * normal(random, shape),
    )


def rician(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Take the magnitude of a complex signal with Gaussian noise, as in MRI."""
    clean, sigma = 4 * _as_channels(scene, channels), 4 * log_uniform(random, 2.5, 25)

    def noise() -> np.ndarray:
        real, imaginary = sigma * normal(random, (2, *clean.shape))
        return np.hypot(clean + real, imaginary) - clean

    return Exposure(clean, noise, "gaussian", is_white=True, is_display_referred=False)
