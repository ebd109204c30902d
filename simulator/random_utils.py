"""Random choices and random textures."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import cv2
import numpy as np

cv2.setNumThreads(1)  # trials run in parallel already

Random = np.random.Generator
Item = TypeVar("Item")


def happens(random: Random, probability: float) -> bool:
    return bool(random.random() < probability)


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def one_of(random: Random, items: Sequence[Item]) -> Item:
    return items[random.integers(len(items))]


def weighted(random: Random, weights: Mapping[Item, float]) -> Item:
    shares = np.array(list(weights.values()), float)
    return list(weights)[random.choice(len(shares), p=shares / shares.sum())]


def normal(random: Random, shape: Sequence[int]) -> np.ndarray:
    return random.standard_normal(tuple(shape), np.float32)


def blurred(image: np.ndarray, radius: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), radius).reshape(image.shape)


def resized(image: np.ndarray, side: int, method: int = cv2.INTER_CUBIC) -> np.ndarray:
    result = cv2.resize(image, (side, side), interpolation=method)
    return result.reshape(side, side, *image.shape[2:])


def unit(values: np.ndarray) -> np.ndarray:
    """With mean 0 and deviation 1."""
    return ((values - values.mean()) / (values.std() + 1e-12)).astype(np.float32)


def clouds(random: Random, side: int, cells: int) -> np.ndarray:
    """A smooth field with about `cells` bumps across."""
    return unit(resized(normal(random, (cells + 1, cells + 1)), side))


def fractal(random: Random, side: int, slope: float, stretch: float = 1.0) -> np.ndarray:
    """A field whose amplitude falls as frequency ** -slope, drawn out along one direction."""
    down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    angle = random.uniform(0, np.pi)
    along = down * np.cos(angle) + across * np.sin(angle)
    athwart = across * np.cos(angle) - down * np.sin(angle)
    amplitude = (np.hypot(along * stretch, athwart) + 1 / side) ** -slope
    return unit(np.fft.irfft2(np.fft.rfft2(normal(random, (side, side))) * amplitude, (side, side)))
