"""Random choices, random textures and the image operations that they need."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import cv2
import numpy as np

cv2.setNumThreads(1)  # The simulations already run in parallel.

Random = np.random.Generator
Item = TypeVar("Item")


def bernoulli(random: Random, probability: float) -> bool:
    """Return True with the given probability."""
    return bool(random.random() < probability)


def log_uniform(random: Random, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniformly distributed."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def choice(random: Random, items: Sequence[Item]) -> Item:
    """Choose one of the items, each with the same probability."""
    return items[random.integers(len(items))]


def weighted_choice(random: Random, weights: Mapping[Item, float]) -> Item:
    """Choose one of the keys, with a probability that is proportional to its weight."""
    values = np.array(list(weights.values()), float)
    return list(weights)[random.choice(len(values), p=values / values.sum())]


def normal(random: Random, shape: Sequence[int]) -> np.ndarray:
    """Draw float32 white Gaussian noise of unit variance."""
    return random.standard_normal(tuple(shape), np.float32)


def gaussian_blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Blur a (y, x) or (y, x, channels) image with a Gaussian of standard deviation `sigma`."""
    return cv2.GaussianBlur(image, (0, 0), sigma).reshape(image.shape)


def resized(image: np.ndarray, side: int, method: int = cv2.INTER_CUBIC) -> np.ndarray:
    """Resize a (y, x) or (y, x, channels) image to side × side with an OpenCV interpolation."""
    result = cv2.resize(image, (side, side), interpolation=method)
    return result.reshape(side, side, *image.shape[2:])


def standardise(values: np.ndarray) -> np.ndarray:
    """Shift and scale the values to mean 0 and standard deviation 1."""
    return ((values - values.mean()) / (values.std() + 1e-12)).astype(np.float32)


def smooth_field(random: Random, side: int, cells: int) -> np.ndarray:
    """Draw a smooth, standardised (side, side) field with about `cells` extrema across it."""
    return standardise(resized(normal(random, (cells + 1, cells + 1)), side))


def fractal_field(random: Random, side: int, slope: float, stretch: float = 1.0) -> np.ndarray:
    """Draw a standardised (side, side) field whose amplitude falls as frequency ** -slope.

    It is elongated by the factor `stretch` along a random direction.
    """
    fy, fx = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    angle = random.uniform(0, np.pi)
    parallel = fy * np.cos(angle) + fx * np.sin(angle)
    perpendicular = fx * np.cos(angle) - fy * np.sin(angle)
    amplitude = (np.hypot(parallel * stretch, perpendicular) + 1 / side) ** -slope
    return standardise(
        np.fft.irfft2(np.fft.rfft2(normal(random, (side, side))) * amplitude, (side, side))
    )
