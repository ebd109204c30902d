"""A camera's processing pipeline, from the light on the sensor to a developed image."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from .random_utils import Random, bernoulli, choice, gaussian_blur, log_uniform, normal

GAMMA = 2.2
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_RED_BLUE_KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 4
_GREEN_KERNEL = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4
# This kernel interpolates green within one row, corrected by the other colour's curvature.
_ROW_KERNEL = np.array([[-1, 2, 2, 2, -1]], np.float32) / 4


@functools.lru_cache(4)
def bayer_masks(side: int) -> np.ndarray:
    """Return the RGGB masks (side, side, 3), which are 1 where the sensor sees that colour."""
    y, x = np.indices((side, side))
    return np.eye(3, dtype=np.float32)[y % 2 + x % 2]


def bilinear(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Demosaic a (y, x) mosaic to (y, x, 3) by bilinear interpolation of each colour."""
    kernels = _RED_BLUE_KERNEL, _GREEN_KERNEL, _RED_BLUE_KERNEL
    return np.dstack([cv2.filter2D(mosaic * masks[..., c], -1, k) for c, k in enumerate(kernels)])


def _demosaic_from_green(
    mosaic: np.ndarray, masks: np.ndarray, green_estimate: np.ndarray
) -> np.ndarray:
    """Complete a demosaicing, given an estimate (y, x) of green at the red and blue pixels.

    Red and blue are interpolated as differences from green, since those are smooth.
    """
    green = np.where(masks[..., 1] > 0, mosaic, green_estimate)
    return green[..., None] + bilinear(mosaic - green, masks)


def gradient_corrected(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Demosaic with the mean of the horizontal and the vertical estimate of green."""
    green_estimate = (
        cv2.filter2D(mosaic, -1, _ROW_KERNEL) + cv2.filter2D(mosaic, -1, _ROW_KERNEL.T)
    ) / 2
    return _demosaic_from_green(mosaic, masks, green_estimate)


def edge_directed(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Demosaic with the estimate of green along the direction of the smaller gradient."""
    horizontal, vertical = (
        cv2.filter2D(mosaic, -1, _ROW_KERNEL),
        cv2.filter2D(mosaic, -1, _ROW_KERNEL.T),
    )
    gradients = [gaussian_blur(abs(np.gradient(mosaic, axis=axis)), 0.8) for axis in (0, 1)]
    return _demosaic_from_green(
        mosaic, masks, np.where(gradients[1] < gradients[0], horizontal, vertical)
    )


@dataclass(frozen=True)
class Camera:
    """A sensor and its processing. Light is linear, and is 1 at white.

    Attributes
    ----------
    shot_gain, read_noise
        The variance per unit of light, and the standard deviation in the dark.
    white_balance, colour_matrix
        The gains (3,) before demosaicing, and the matrix (3, 3) after it.
    demosaic
        The function that turns a mosaic and its masks into RGB.
    toe
        The light below which the tone curve is nearly straight.
    chroma_blur, chroma_blend, luma_blur, luma_blend
        The camera's own noise reduction: each blur's standard deviation in pixels, and the
        fraction of the blurred plane that is blended in.
    keeps_edges
        Whether luma is smoothed by a bilateral filter instead of a Gaussian.
    sharpening, sharpening_radius
        The amount and the standard deviation of the unsharp mask.
    """

    shot_gain: float
    read_noise: float
    white_balance: np.ndarray
    colour_matrix: np.ndarray
    demosaic: Callable[[np.ndarray, np.ndarray], np.ndarray]
    toe: float
    chroma_blur: float
    chroma_blend: float
    luma_blur: float
    luma_blend: float
    keeps_edges: bool
    sharpening: float
    sharpening_radius: float

    @classmethod
    def draw(cls, random: Random) -> "Camera":
        """Draw a camera with random settings."""
        shot_gain = log_uniform(random, 1.5e-4, 1.5e-2)
        saturation = random.uniform(1, 1.9)
        matrix = saturation * np.eye(3) + (1 - saturation) * random.dirichlet([4, 9, 3], 3)
        return cls(
            shot_gain=shot_gain,
            read_noise=shot_gain * log_uniform(random, 0.5, 6),
            white_balance=np.float32([random.uniform(1.2, 2.4), 1, random.uniform(1.2, 2.6)]),
            colour_matrix=matrix.astype(np.float32),
            demosaic=choice(random, (bilinear, gradient_corrected, edge_directed, edge_directed)),
            toe=log_uniform(random, 0.003, 0.04),
            chroma_blur=log_uniform(random, 0.8, 5),
            chroma_blend=choice(random, (0, 1, random.uniform(0.5, 1))),
            luma_blur=random.uniform(0.5, 1.6),
            luma_blend=random.uniform(0.3, 1) * bernoulli(random, 0.6),
            keeps_edges=bernoulli(random, 0.4),
            sharpening=random.uniform(0.2, 1.5) * bernoulli(random, 0.6),
            sharpening_radius=random.uniform(0.6, 1.8),
        )

    def expose(self, scene: np.ndarray) -> np.ndarray:
        """Return the clean (y, x) mosaic, from 0 to 1, that develops into about this RGB scene."""
        black, white = self.toe ** (1 / GAMMA), (1 + self.toe) ** (1 / GAMMA)
        light = (scene / 255 * (white - black) + black) ** GAMMA - self.toe
        sensor = cv2.transform(light, np.linalg.inv(self.colour_matrix)) / self.white_balance
        return np.maximum((sensor * bayer_masks(len(scene))).sum(2), 0)

    def noise(self, random: Random, mosaic: np.ndarray) -> np.ndarray:
        """Draw shot noise and read noise for a (y, x) mosaic, in the Gaussian approximation."""
        return np.sqrt(self.shot_gain * mosaic + self.read_noise**2) * normal(random, mosaic.shape)

    def develop(self, mosaic: np.ndarray) -> np.ndarray:
        """Develop a (y, x) mosaic into (y, x, 3), on the scale from 0 to 255 but not clipped."""
        masks = bayer_masks(len(mosaic))
        light = self.demosaic(mosaic * (masks @ self.white_balance), masks)
        light = np.maximum(cv2.transform(light, self.colour_matrix), -0.8 * self.toe)
        black, white = self.toe ** (1 / GAMMA), (1 + self.toe) ** (1 / GAMMA)
        image = ((light + self.toe) ** (1 / GAMMA) - black) * (255 / (white - black))
        luma = image @ LUMA
        chroma = image - luma[..., None]
        chroma += self.chroma_blend * (gaussian_blur(chroma, self.chroma_blur) - chroma)
        if self.luma_blend:
            luma += self.luma_blend * (self._smooth_luma(luma) - luma)
        luma += self.sharpening * (luma - gaussian_blur(luma, self.sharpening_radius))
        return luma[..., None] + chroma

    def _smooth_luma(self, luma: np.ndarray) -> np.ndarray:
        """Apply the camera's noise reduction to the (y, x) luma."""
        if self.keeps_edges:
            return cv2.bilateralFilter(luma, 5, 400 * self.shot_gain**0.5, self.luma_blur)
        return gaussian_blur(luma, self.luma_blur)
