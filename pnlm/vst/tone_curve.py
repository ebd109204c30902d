"""Keeps the brightness of a photo whose noise passed through a tone curve.

A sensor's noise has zero mean in linear light. A tone curve is concave, so the mean of the encoded
values is too dark, by 10 levels of 255 in a very noisy photo. Clipping at black has the opposite
effect. `recognise` decides from the noise model whether an image is such a photo, and `ToneCurve`
removes both biases from its denoised values. The curve is taken to be that of sRGB.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..noise.model import NoiseModel
from ..tiles.arithmetic import local_mean
from ..tiles.buffers import BufferLayout
from ..tiles.regions import Box, Halo

# Each of these pairs holds the value at which a sign of a tone curve begins to count, and the value
# from which it counts in full. They are wide, so that similar models give similar results.
# This is σ as a fraction of white. The bias grows with σ², and is negligible below this range.
STRONG_SIGMA = 0.03, 0.04
# This is luma's correlation area. Demosaicing spreads a sensor's noise, and added noise is white.
DEMOSAICED_AREA = 1.25, 1.5
# These are exponents p in variance ∝ brightnessᵖ. Shot noise has 1 in linear light, and a tone
# curve brings that below 0. Noise that was added to a finished picture has 0.
FALLING_EXPONENT, NOT_RISING_EXPONENT = (-0.1, -0.3), (0.4, 0.2)
# This is the model's highest level as a fraction of white. A dark picture may not show the fall.
DARK_LEVEL = 0.8, 0.6
# This is σ over the model's highest level. So near black, clipping makes the variance
# rise with brightness whatever the curve, so its rise is no sign of linear data.
NEAR_BLACK = 0.2, 0.3
# This is chroma's correlation area over luma's. A mosaic samples colour more sparsely than detail.
COARSE_CHROMA = 1.35, 1.8

# Clipping at black adds light to the shadows, and this share of it is kept. A long exposure or a
# mean of many shots has been clipped too, and without any of it the shadows look too dark.
CLIPPED_SHARE = 0.3
WINDOW = 13  # The noise at a pixel is measured over a window with this side.
# The table of biases has this many steps of the mean from black to white, and of the standard
# deviation from 0 to half of white, which is the most that clipped values can have.
MEAN_STEPS, STD_STEPS = 1024, 256


@dataclass(frozen=True)
class ToneCurve:
    """The correction for one image, whose values run from 0 to `white`.

    `weight` is the fraction of the correction that is applied, above 0 and up to 1.
    """

    weight: float
    white: float

    halo = Halo(0, WINDOW // 2)

    def correct(
        self, denoised: np.ndarray, removed: np.ndarray, known: Box, box: Box
    ) -> np.ndarray:
        """Return the unbiased values (channels, z, y, x) over `box`.

        `denoised` covers `box`. `removed` is the residual, of either sign, over `known`, which
        includes the halo. The noise is measured on the residual and not taken from the model,
        because it differs between the channels of a coloured surface. For the same reason, the
        correction shrinks with the strength, and vanishes where nothing was removed.
        """
        layout = BufferLayout(known, self.halo)
        squares = layout.wrap(layout.empty(len(removed)))
        np.multiply(removed, np.float32(2 * STD_STEPS / self.white), out=squares.pixels)
        np.square(squares.pixels, out=squares.pixels)
        stds = np.sqrt(local_mean(squares, box, WINDOW).pixels)
        index = _to_nearest_step(denoised * np.float32(MEAN_STEPS / self.white), MEAN_STEPS)
        index *= STD_STEPS + 1
        index += _to_nearest_step(stds, STD_STEPS)
        # NaN becomes an arbitrary integer, which mode="clip" keeps within the table.
        biases = _bias_table().take(index.astype(np.intp), mode="clip", out=stds)
        biases *= np.float32(self.weight * self.white)
        return denoised - biases


def recognise(model: NoiseModel, find_white: Callable[[], float | None]) -> ToneCurve | None:
    """Return the correction for an image with this noise, or None if it needs none.

    The noise must be strong, in colour, and spatially correlated, and its variance must fall
    towards the highlights. In a picture without highlights it is enough that the variance does not
    rise, or that the picture is nearly black, if chroma's noise is coarser than luma's.
    `find_white` returns the value of white, or None if the image has no range from black to white.
    """
    if (
        model.kind != "camera"
        or not model.opponent
        or model.levels[-1] <= 0
        or not (white := find_white())
    ):
        return None
    psd = model.psd()
    if not psd.deviations.all():  # This is a grey image that was saved as RGB.
        return None
    luma_area, *chroma_areas = psd.correlation_area
    exponent = _variance_exponent(model)
    is_near_black = _ramp(model.sigma / model.levels[-1], NEAR_BLACK)
    # A model with a field has part of its dependence on brightness there, so the fall may not show.
    is_dark_photo = (
        max(_ramp(model.levels[-1] / white, DARK_LEVEL), bool(model.field))
        * max(_ramp(exponent, NOT_RISING_EXPONENT), is_near_black)
        * _ramp(max(chroma_areas) / luma_area, COARSE_CHROMA)
    )
    weight = (
        _ramp(model.sigma / white, STRONG_SIGMA)
        * _ramp(luma_area, DEMOSAICED_AREA)
        * max(_ramp(exponent, FALLING_EXPONENT), is_dark_photo)
    )
    return ToneCurve(weight, white) if weight else None


def _variance_exponent(model: NoiseModel) -> float:
    """Fit variance ∝ brightnessᵖ to the model, and return p.

    The fit leaves out the levels below a third of the highest. A tone curve is straight near black,
    so the variance rises there as it does in linear light.
    """
    levels = np.geomspace(max(model.levels[0], model.levels[-1] / 3), model.levels[-1], 16)
    variances = model.variance(levels).mean(1)
    if not (np.ptp(variances) and variances.all()):
        return 0.0
    x = np.log(levels) - np.log(levels).mean()
    return float(x @ np.log(variances) / (x @ x))


def _ramp(value: float, ends: tuple[float, float]) -> float:
    """Go linearly from 0 at the first of `ends` to 1 at the second, and stay constant beyond."""
    return min(max(float((value - ends[0]) / (ends[1] - ends[0])), 0.0), 1.0)


def _to_nearest_step(positions: np.ndarray, last: int) -> np.ndarray:
    """Round positions in a table, in place, to whole numbers from 0 to `last`."""
    return np.rint(positions.clip(0, last, out=positions), out=positions)


def _decode(values: np.ndarray) -> np.ndarray:
    """Convert sRGB values, which are 1 at white, to linear light."""
    curved = ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4
    return np.where(values <= 0.04045, values / 12.92, curved)


def _encode(light: np.ndarray) -> np.ndarray:
    """Clip linear light to the range from 0 to 1, and convert it to sRGB values."""
    light = np.clip(light, 0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


@functools.cache
def _bias_table() -> np.ndarray:
    """Return the mean of noisy encoded values less the true value, as (means, deviations).

    The values are 1 at white. Gaussian noise of many strengths is added to many levels of light,
    and is then clipped and encoded. That gives the mean and the standard deviation that would be
    observed, and interpolation inverts the relation. A mean that only light below black or above
    white could produce is taken to come from black or white.
    """
    normal = np.linspace(-4, 4, 65)
    probabilities = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()
    means = np.linspace(0, 1, MEAN_STEPS + 1)
    truths = np.sin(np.linspace(0, np.pi / 2, 97)) ** 2  # They lie closest where clipping acts.
    biases, stds = [np.zeros_like(means)], [np.zeros_like(means)]
    for sigma in np.geomspace(2e-4, 0.5, 40):
        beyond = sigma * np.linspace(0.25, 3.5, 14)
        light = np.concatenate([-beyond[::-1], _decode(truths), 1 + beyond])
        encoded = _encode((light[:, None] + sigma * normal).astype(np.float32)).astype(float)
        mean = encoded @ probabilities
        variance = np.square(encoded - mean[:, None]) @ probabilities
        clipped = np.maximum(light[:, None] + sigma * normal, 0) @ probabilities
        truth = _encode((1 - CLIPPED_SHARE) * np.clip(light, 0, 1) + CLIPPED_SHARE * clipped)
        biases.append(np.interp(means, mean, mean - truth))
        stds.append(np.interp(means, mean, np.sqrt(variance)))
    # The deviations are below 1. With each row's index added, one interpolation serves all rows.
    rising, rows = np.maximum.accumulate(stds).T, np.arange(len(means))[:, None]
    steps = np.minimum(np.linspace(0, 0.5, STD_STEPS + 1), rising[:, -1:]) + rows
    table = np.interp(steps, (rising + rows).ravel(), np.ravel(biases, "F")).astype(np.float32)
    table[[0, -1]] = 0  # Values at or beyond black and white stay as they are.
    return table
