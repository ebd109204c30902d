"""Sources of noise in medical images: CT, and MRI as scanners and later processing deliver it.

They have the signature of those in `sources`, and always produce one channel.
"""

import cv2
import numpy as np
from scipy import fft

from .random_utils import (
    Random,
    bernoulli,
    choice,
    gaussian_blur,
    log_uniform,
    normal,
    resized,
    smooth_field,
    standardise,
)
from .sources import Exposure

AIR = -1000  # This is in Hounsfield units, in which water is 0.
VIEWS = 8  # The noise of a CT is the sum of this many groups of projections.
_COARSE_SIDE = 48  # Attenuation is computed on a grid of this size.


def _draw_body(random: Random, scene: np.ndarray) -> np.ndarray:
    """Draw a (y, x) slice in Hounsfield units: soft tissue of low contrast, bone and air."""
    side = len(scene)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j].astype(np.float32)
    width = random.uniform(0.65, 1.25)
    height = width * random.uniform(0.5, 1)
    width, height = (width, height) if bernoulli(random, 0.7) else (height, width)
    radius = np.hypot(x / width, y / height) + random.uniform(0, 0.03) * smooth_field(
        random, side, 5
    )
    contrast = log_uniform(random, 1.5, 50) * bernoulli(random, 0.85)
    body = 30 + contrast * standardise(scene.mean(2))
    for _ in range(random.integers(10)):
        centre = (side * random.uniform(0.2, 0.8, 2)).astype(int).tolist()
        axes = [1 + int(side * log_uniform(random, 0.01, 0.13)) for _ in range(2)]
        value = choice(random, (AIR, -100, random.normal(30, 50), random.uniform(200, 1200)))
        cv2.ellipse(body, centre, axes, random.uniform(0, 180), 0, 360, float(value), -1)
    if bernoulli(random, 0.5):  # A head has a skull.
        is_bone = (radius > random.uniform(0.82, 0.92)) & (radius < 0.96)
        bone = random.uniform(700, 1500) * (1 + 0.15 * smooth_field(random, side, 30))
        body = np.where(is_bone, bone, body)
    return np.where(radius < 1, body, AIR).astype(np.float32)


def _view_variances(body: np.ndarray, largest_attenuation: float) -> np.ndarray:
    """Return the relative variance that each group of projections adds, as (views, y, x).

    A ray's variance is inversely proportional to the number of photons that pass the body along it.
    The rays of view k give the noise at frequencies whose angle is k · 180° / `VIEWS`.
    """
    size = _COARSE_SIDE, _COARSE_SIDE
    density = resized(body - AIR, _COARSE_SIDE, cv2.INTER_AREA)
    paths = []
    for view in range(VIEWS):
        turn = cv2.getRotationMatrix2D(((_COARSE_SIDE - 1) / 2,) * 2, 180 * view / VIEWS, 1)
        sums = np.tile(cv2.warpAffine(density, turn, size).sum(0), (_COARSE_SIDE, 1))
        flags = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
        path = cv2.warpAffine(sums, turn, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        paths.append(resized(gaussian_blur(path, 1), len(body), cv2.INTER_LINEAR))
    return np.exp(largest_attenuation * np.array(paths) / np.max(paths))


def ct(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a CT slice after filtered back-projection.

    The noise is synthesised in the Fourier domain. Its power rises with the frequency, as the ramp
    filter makes it, until the reconstruction kernel cuts it off. It is strongest along the rays
    that cross the most tissue, which gives it streaks.
    """
    side, body = len(scene), _draw_body(random, scene)
    fy, fx = np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij")
    radius, angle = np.hypot(fy, fx), np.arctan2(fy, fx)
    cutoff = log_uniform(random, 0.15, 0.7)  # A smooth kernel has a low cut-off.
    window = np.exp(-((radius / cutoff) ** random.uniform(2, 4)))
    amplitude = (np.sqrt(radius + random.uniform(0.002, 0.04)) * window).astype(np.float32)
    view_of = np.rint(angle * VIEWS / np.pi) % VIEWS
    variances = _view_variances(body, random.uniform(0.8, 7.5))
    variances /= variances.mean(0)[body > AIR].mean()
    sigma = log_uniform(random, 2, 25 if cutoff < 0.3 else 90)

    offset = choice(random, (0, 1024))
    floor = offset + choice(random, (-np.inf, -1024, AIR))
    clean = np.maximum(gaussian_blur(body, 0.22 / cutoff) + offset, floor)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    outside = np.hypot(y, x) > choice(random, (1, 1, 2))
    clean[outside] = choice(random, (-3024, -2000, offset - 1024, offset))

    def noise() -> np.ndarray:
        spectrum = fft.rfft2(normal(random, body.shape)) * amplitude
        views = np.array([fft.irfft2(spectrum * (view_of == k), body.shape) for k in range(VIEWS)])
        streaks = sigma * (views * np.sqrt(variances)).sum(0) / views.sum(0).std()
        return (np.maximum(clean + streaks, floor) - clean)[..., None]

    return Exposure(
        clean[..., None],
        noise,
        is_display_referred=False,
        is_directional=True,
        field=np.sqrt(variances.mean(0)),
        masked=outside,
        dtype=choice(random, (np.int16, np.int16, np.float32)),
    )


def _geometry_factor(random: Random, side: int) -> np.ndarray:
    """Draw the (side, side) factor by which parallel imaging amplifies the noise in the middle."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j] - random.normal(0, 0.1, (2, 1, 1))
    bump = np.exp(-(y**2 / log_uniform(random, 0.15, 0.9) + x**2 / log_uniform(random, 0.15, 0.9)))
    return (1 + log_uniform(random, 0.6, 3.5) * bump).astype(np.float32)


def mri(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a magnitude MRI that may be accelerated, zero-filled, resampled or masked."""
    side, sigma = len(scene), 4 * log_uniform(random, 1.2, 18)
    signal = 4 * scene.mean(2) * np.exp(random.uniform(0, 0.2) * smooth_field(random, side, 2))
    field = _geometry_factor(random, side) if bernoulli(random, 0.45) else None
    is_zero_filled, is_resampled = bernoulli(random, 0.35), bernoulli(random, 0.3)
    # These are the highest frequencies that were acquired, vertically and horizontally.
    limits = random.uniform(0.22, 0.5, choice(random, (1, 2))) * np.ones(2)
    frequencies = abs(fft.fftfreq(side))
    acquired = np.outer(frequencies <= limits[0], frequencies <= limits[1])
    turn = cv2.getRotationMatrix2D((side / 2,) * 2, random.normal(0, 8), random.uniform(1, 1.5))
    method = choice(random, (cv2.INTER_LINEAR, cv2.INTER_CUBIC))

    def reconstruct(values: np.ndarray) -> np.ndarray:
        if is_zero_filled:
            values = fft.ifft2(fft.fft2(values) * acquired)
        return resample(abs(values))

    def resample(values: np.ndarray) -> np.ndarray:
        if not is_resampled:
            return values
        return cv2.warpAffine(values, turn, signal.shape, None, method, cv2.BORDER_REFLECT)

    clean = reconstruct(signal)
    masked = np.zeros(clean.shape, bool)
    if bernoulli(random, 0.45):  # Skull stripping sets all but the brain to 0.
        y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
        masked = np.hypot(y, x) + 0.06 * smooth_field(random, side, 8) > random.uniform(0.6, 1.2)
        masked |= clean < random.uniform(30, 200)

    def noise() -> np.ndarray:
        real, imaginary = sigma * normal(random, (2, side, side)) * (1 if field is None else field)
        return (reconstruct(signal + real + 1j * imaginary) - clean)[..., None]

    is_white = not (is_zero_filled or is_resampled)
    return Exposure(
        (clean * ~masked)[..., None],
        noise,
        "gaussian" if is_white else "camera",
        is_white,
        is_display_referred=False,
        is_directional=is_zero_filled,
        is_biased=True,
        field=None if field is None else resample(field),
        masked=masked,
        dtype=choice(random, (np.int16, np.uint16, np.float32)),
    )
