"""One seeded example of each family of noise, on photos that come with scikit-image.

Nothing here uses `simulator`, so that a change to the training set cannot move the gate.
"""

import io
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scenes import as_bytes, grainy, noisy
from scipy.ndimage import convolve, gaussian_filter
from skimage import data

GREY = data.camera()[40:232, 150:342].astype(float)
COLOUR = data.astronaut()[20:212, 130:322].astype(float)
FUR = data.chelsea()[60:252, 120:312].astype(float)
COINS = data.coins()[90:282, 20:212].astype(float)


class Example(NamedTuple):
    """A clean image, its noisy version, and the options that a user would have to give."""

    clean: np.ndarray
    noisy: np.ndarray
    options: dict[str, Any] = {}  # noqa: RUF012


def random():
    return np.random.default_rng(0)


def colour_filters(shape):
    """Return where a Bayer sensor samples red, green and blue, as (y, x, 3)."""
    y, x = np.indices(shape[:2])
    return (y % 2 + x % 2)[..., None] == np.arange(3)


def sensor(clean, gain):
    """Return a linear Bayer mosaic of a photo, without noise and with shot and read noise."""
    light = ((clean / 255) ** 2.2 * colour_filters(clean.shape)).sum(2)
    return light, noisy(light, np.sqrt(gain * light + gain**2))


def develop(mosaic):
    """Demosaic bilinearly, and apply a tone curve."""
    filters, tent = colour_filters(mosaic.shape), np.outer([1, 2, 1], [1, 2, 1])[..., None]
    linear = convolve(mosaic[..., None] * filters, tent) / convolve(filters * 1.0, tent)
    return 255 * linear.clip(0, 1) ** (1 / 2.2)


def camera(clean, gain):
    light, measured = sensor(clean, gain)
    return Example(develop(light), as_bytes(develop(measured)))


def camera_jpeg():
    clean, image, _ = camera(FUR, 0.002)
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=92)
    return Example(clean, np.asarray(Image.open(file)))


def raw_mosaic():
    light, measured = sensor(COLOUR, 0.004)
    return Example(255 * light, 255 * measured, {"mosaic": True})


def colour_blotches():
    blotches = grainy(0 * COLOUR, 8, blur=2.5, seed=1)
    return Example(COLOUR, noisy(COLOUR, 5) + blotches - blotches.mean(2, keepdims=True))


def impulses():
    image = as_bytes(noisy(GREY, 10))
    image[random().random(image.shape) < 0.01] = 255
    return Example(GREY, image, {"impulses": True})


def rician():
    magnitude = np.hypot(noisy(COINS, 20), noisy(0 * COINS, 20, seed=1))
    return Example(COINS, magnitude, {"noise": "rician"})


def video():
    clean = np.stack([GREY[t : t + 96, 3 * t : 3 * t + 128] for t in range(7)])
    return Example(clean, noisy(clean, 20), {"stack": "time"})


def tissue(depth, side, seed):
    """Return a volume of smooth blobs with sharp borders, with values of 0 and 1."""
    return gaussian_filter(noisy(np.zeros((depth, side, side)), 1, seed), 3) > 0


def volume():
    clean = 40 + 0.5 * COINS[:64, :64] + 60 * tissue(16, 64, seed=1)
    return Example(clean, noisy(clean, 20), {"stack": "volume"})


def series():
    parts = np.stack([tissue(8, 48, seed) for seed in (1, 2, 3)])
    clean = 60 + np.tensordot(random().uniform(10, 60, (12, 3)), parts, 1)
    return Example(clean, noisy(clean, 15), {"stack": "series"})


FAMILIES = {
    "weak white": lambda: Example(GREY, noisy(GREY, 5)),
    "white": lambda: Example(GREY, noisy(GREY, 25)),
    "strong white": lambda: Example(GREY, noisy(GREY, 100)),
    "white in colour": lambda: Example(COLOUR, as_bytes(noisy(COLOUR, 25))),
    "varying in space": lambda: Example(GREY, noisy(GREY, np.linspace(8, 30, GREY.shape[1]))),
    "film grain": lambda: Example(COINS, grainy(COINS, 14, blur=0.8)),
    "colour blotches": colour_blotches,
    "camera": lambda: camera(COLOUR, 0.004),
    "camera JPEG": camera_jpeg,
    "raw mosaic": raw_mosaic,
    "photon counts": lambda: Example(COINS / 12, random().poisson(COINS / 12).astype("u2")),
    "speckle": lambda: Example(COINS, COINS * random().gamma(16, 1 / 16, COINS.shape)),
    "rician": rician,
    "impulses": impulses,
    "video": video,
    "volume": volume,
    "series": series,
}
