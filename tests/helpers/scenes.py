"""Small images and noise for the tests."""

import numpy as np
from scipy.ndimage import gaussian_filter

BLUR_WIDTHS = 0, 0.5, 0.7, 1, 1.4, 2, 3, 4.5, 7


def scene(height=64, width=80, channels=None):
    """Edges, a ramp and stripes, from 40 to 215: no plain blur can clean it."""
    y, x = np.mgrid[:height, :width]
    grey = 70 + 60.0 * x / max(width, 2) + 60 * ((y // 19 + x // 23) % 2)
    grey += 25 * np.sin(x * 1.1) * (y % 48 > 35)
    if channels is None:
        return grey
    return np.stack([grey + 15 * np.sin(y / 9 + 2 * c) for c in range(channels)], -1)


def noisy(clean, sigma=20, seed=0):
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)


def grainy(clean, sigma=10, blur=1.0, seed=0):
    noise = gaussian_filter(noisy(0 * clean, 1, seed), blur, axes=(0, 1))
    return clean + noise * sigma / noise.std()


def as_bytes(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def photo(channels=3, sigma=20, size=(64, 80)):
    return as_bytes(noisy(scene(*size, channels), sigma))


def rms(a, b=0):
    return float(np.sqrt(np.mean(np.square(np.subtract(a, b, dtype=float)))))


def best_blur_error(image, clean, where=...):
    """The least error that any Gaussian blur leaves. A test of quality must demand less."""
    blurs = (gaussian_filter(image.astype(float), width, axes=(0, 1)) for width in BLUR_WIDTHS)
    return min(rms(blurred[where], clean[where]) for blurred in blurs)
