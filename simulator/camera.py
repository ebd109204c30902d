"""A camera's pipeline, from light on the sensor to a developed picture."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from .random_utils import Random, blurred, happens, log_uniform, normal, one_of

GAMMA = 2.2
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_TENT = np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 4
_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4
_ALONG = np.array([[-1, 2, 2, 2, -1]], np.float32) / 4  # green from one row, with its curvature


@functools.lru_cache(4)
def bayer_masks(side: int) -> np.ndarray:
    """(side, side, 3): 1 where the sensor sees that colour."""
    y, x = np.indices((side, side))
    return np.eye(3, dtype=np.float32)[y % 2 + x % 2]


def bilinear(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    kernels = _TENT, _CROSS, _TENT
    return np.dstack([cv2.filter2D(mosaic * masks[..., c], -1, k) for c, k in enumerate(kernels)])


def _around_green(mosaic: np.ndarray, masks: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Red and blue follow green, since their differences from it are smooth."""
    green = np.where(masks[..., 1] > 0, mosaic, guess)
    return green[..., None] + bilinear(mosaic - green, masks)


def gradient_corrected(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    guess = (cv2.filter2D(mosaic, -1, _ALONG) + cv2.filter2D(mosaic, -1, _ALONG.T)) / 2
    return _around_green(mosaic, masks, guess)


def edge_directed(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    across, down = cv2.filter2D(mosaic, -1, _ALONG), cv2.filter2D(mosaic, -1, _ALONG.T)
    slopes = [blurred(abs(np.gradient(mosaic, axis=axis)), 0.8) for axis in (0, 1)]
    return _around_green(mosaic, masks, np.where(slopes[1] < slopes[0], across, down))


@dataclass(frozen=True)
class Camera:
    shot: float  # variance per unit of light, where white is 1
    read: float  # deviation in the dark
    white_balance: np.ndarray
    colour_matrix: np.ndarray
    demosaic: Callable[[np.ndarray, np.ndarray], np.ndarray]
    toe: float  # the light below which the tone curve is nearly straight
    chroma_blur: float
    chroma_share: float  # of the chroma that is blurred
    luma_blur: float
    luma_share: float
    keeps_edges: bool
    sharpening: float
    sharpening_radius: float

    @classmethod
    def any(cls, random: Random) -> "Camera":
        shot = log_uniform(random, 1.5e-4, 1.5e-2)
        saturation = random.uniform(1, 1.9)
        matrix = saturation * np.eye(3) + (1 - saturation) * random.dirichlet([4, 9, 3], 3)
        return cls(
            shot=shot,
            read=shot * log_uniform(random, 0.5, 6),
            white_balance=np.float32([random.uniform(1.2, 2.4), 1, random.uniform(1.2, 2.6)]),
            colour_matrix=matrix.astype(np.float32),
            demosaic=one_of(random, (bilinear, gradient_corrected, edge_directed, edge_directed)),
            toe=log_uniform(random, 0.003, 0.04),
            chroma_blur=log_uniform(random, 0.8, 5),
            chroma_share=one_of(random, (0, 1, random.uniform(0.5, 1))),
            luma_blur=random.uniform(0.5, 1.6),
            luma_share=random.uniform(0.3, 1) * happens(random, 0.6),
            keeps_edges=happens(random, 0.4),
            sharpening=random.uniform(0.2, 1.5) * happens(random, 0.6),
            sharpening_radius=random.uniform(0.6, 1.8),
        )

    def expose(self, scene: np.ndarray) -> np.ndarray:
        """The clean mosaic, from 0 to 1, that develops into about this scene."""
        black, white = self.toe ** (1 / GAMMA), (1 + self.toe) ** (1 / GAMMA)
        light = (scene / 255 * (white - black) + black) ** GAMMA - self.toe
        sensor = cv2.transform(light, np.linalg.inv(self.colour_matrix)) / self.white_balance
        return np.maximum((sensor * bayer_masks(len(scene))).sum(2), 0)

    def noise(self, random: Random, mosaic: np.ndarray) -> np.ndarray:
        return np.sqrt(self.shot * mosaic + self.read**2) * normal(random, mosaic.shape)

    def develop(self, mosaic: np.ndarray) -> np.ndarray:
        """From 0 to 255, but not yet clipped there."""
        masks = bayer_masks(len(mosaic))
        light = self.demosaic(mosaic * (masks @ self.white_balance), masks)
        light = np.maximum(cv2.transform(light, self.colour_matrix), -0.8 * self.toe)
        black, white = self.toe ** (1 / GAMMA), (1 + self.toe) ** (1 / GAMMA)
        image = ((light + self.toe) ** (1 / GAMMA) - black) * (255 / (white - black))
        luma = image @ LUMA
        chroma = image - luma[..., None]
        chroma += self.chroma_share * (blurred(chroma, self.chroma_blur) - chroma)
        if self.luma_share:
            luma += self.luma_share * (self._smoothed(luma) - luma)
        luma += self.sharpening * (luma - blurred(luma, self.sharpening_radius))
        return luma[..., None] + chroma

    def _smoothed(self, luma: np.ndarray) -> np.ndarray:
        if self.keeps_edges:
            return cv2.bilateralFilter(luma, 5, 400 * self.shot**0.5, self.luma_blur)
        return blurred(luma, self.luma_blur)
