"""Sources that simulate linear astronomical frames, whose stars span several decades.

They have the signature of those in `sources`. Each draws its own stars, and uses the scene as a
faint glow behind them.
"""

from dataclasses import replace

import cv2
import numpy as np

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
from .sources import Exposure


def _draw_stars(
    random: Random, side: int, channels: int, density: float, width: float
) -> np.ndarray:
    """Draw (side, side, channels) stars, whose fluxes follow a power law from 1 upwards.

    `density` is the mean number of stars in a pixel, and `width` is the standard deviation of the
    point spread function. The stars lie on a grid of half pixels, or at the pixels' centres.
    """
    fineness = choice(random, (1, 2))
    clustering = np.exp(choice(random, (0, 0.3, 0.8)) * smooth_field(random, side * fineness, 3))
    is_star = random.random(clustering.shape, np.float32) < density * clustering / fineness**2
    fluxes = 1 + random.pareto(random.uniform(0.6, 1.6), (is_star.sum(), 1))
    points = np.zeros((*is_star.shape, channels), np.float32)
    colours = random.uniform(0.6, 1, (len(fluxes), channels)) if channels > 1 else 1
    points[is_star] = np.minimum(fluxes, log_uniform(random, 300, 1e4)) * colours
    image = gaussian_blur(points, width * fineness)[::fineness, ::fineness] * fineness**2
    wings = choice(random, (0, random.uniform(0, 0.25)))
    return (1 - wings) * image + wings * gaussian_blur(image, 2.5 * width)


def _expose(random: Random, light: np.ndarray) -> Exposure:
    """Record (y, x, channels) light, which is in units of the sky's noise.

    The noise may grow with the light, and may be correlated, as it is after resampling.
    """
    dtype = choice(random, (np.uint16, np.float32, np.float32))
    sigma = log_uniform(random, 1.5, 40)
    sky = sigma * log_uniform(random, 6, 150)
    clean = sky + sigma * light
    if dtype is np.uint16:
        clean = np.minimum(clean, 65535)
    slope = sigma * log_uniform(random, 0.003, 0.15) * bernoulli(random, 0.5)
    deviations = np.sqrt(sigma**2 + slope * (clean - sky))
    is_white = bernoulli(random, 0.7)
    blur = 0.01 if is_white else random.uniform(0.35, 0.9)
    return Exposure(
        clean,
        lambda: deviations * standardise(gaussian_blur(normal(random, clean.shape), blur)),
        "poisson" if slope else "gaussian" if is_white else "camera",
        is_white,
        is_signal_independent=not slope,
        is_display_referred=False,
        variance_function=(slope, sigma**2 - slope * sky),
        dtype=dtype,
    )


def _glow(random: Random, scene: np.ndarray, channels: int) -> np.ndarray:
    """Scale the scene to a glow (y, x, channels), in units of the sky's noise."""
    return scene[..., :channels] / 255 * log_uniform(random, 0.5, 60)


def sparse_stars(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a frame with plenty of empty sky between its stars."""
    width = log_uniform(random, 0.6, 2.2)
    stars = _draw_stars(random, len(scene), channels, log_uniform(random, 2e-4, 8e-3), width)
    faintest = width**2 * log_uniform(random, 5, 100)
    return _expose(random, faintest * stars + _glow(random, scene, channels))


def crowded_stars(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a frame that is filled with sharp stars, most of which are above the noise."""
    width = log_uniform(random, 0.2, 1.3)
    density = log_uniform(random, 0.01, 0.7) * min(0.6 / width, 1)
    stars = _draw_stars(random, len(scene), channels, density, width)
    faintest = max(width, 0.4) ** 2 * log_uniform(random, 6, 400)
    return _expose(random, faintest * stars + _glow(random, scene, channels))


def clean_stars(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate a crowded star field without noise."""
    exposure = crowded_stars(random, scene, channels)
    return replace(
        exposure,
        noise=lambda: np.zeros_like(exposure.clean),
        kind="gaussian",
        is_white=True,
        is_signal_independent=True,
    )


def stacked(random: Random, scene: np.ndarray, channels: int) -> Exposure:
    """Simulate the mean of shifted and rotated frames, whose rim is covered by only a few."""
    exposure, side = sparse_stars(random, scene, channels), len(scene)
    frames = random.integers(4, 25)
    drift, rotation = random.normal(0, 0.07 * side, 2), random.normal(0, 6)
    start, whole = random.normal(0, 0.02 * side, 2), np.ones((side, side), np.uint8)
    cover = np.zeros((side, side), np.float32)
    for time in np.linspace(0, 1, frames):
        motion = cv2.getRotationMatrix2D((side / 2, side / 2), time * rotation, 1)
        motion[:, 2] += start + time * drift
        cover += cv2.warpAffine(whole, motion, (side, side), flags=cv2.INTER_NEAREST)
    field = np.sqrt(cover.max() / np.maximum(cover, 1))
    return replace(
        exposure,
        clean=exposure.clean * (cover > 0)[..., None],
        noise=lambda: exposure.noise() * field[..., None],
        field=field,
        masked=cover == 0,
    )
