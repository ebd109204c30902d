"""Checks the estimate for a raw file against physics: a sensor's samples are never free of noise.

The check needs no training. It follows Ponomarenko, Lukin, Zriakhov, Kaarna and Astola (2007). At
each brightness it takes the blocks of 8 × 8 samples that have the least energy at low frequencies,
and measures their energy at high frequencies. For white noise the two are independent, so the
choice causes no bias. Any texture that is left makes the result an upper bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model import FLAT, NoiseModel
from ..psd import dct_matrix
from .estimate import normalised_model
from .flat_area import measure_area
from .quantiles import median
from .sample import CELL, SIDE, PatchSample

LEVELS = 8  # The blocks are sorted into this many levels of brightness, with equal counts.
SMOOTHEST_FRACTION, FEWEST_SMOOTHEST = 0.1, 6  # This part of each level is used.
# An estimate may exceed a bound on the variance by this factor, which chance can explain.
TOLERANCE = 1.15
# Even blocks that look like white noise can hold fine texture. Their noise is taken to have at
# least this fraction of their variance.
LEAST_NOISE_FRACTION = 0.25
# A scene has one brightness if its colours span this many times the range of its places.
COLOURS_OVER_SCENE = 4

_DCT = dct_matrix(CELL)
_ORDER = np.add.outer(range(CELL), range(CELL))
_IS_LOW = (_ORDER > 0) & (_ORDER < CELL - 1)
# A mosaic's colours lie at the very highest frequency of either axis, so that is left out.
_IS_HIGH = (_ORDER >= CELL) & (np.indices((CELL, CELL)).max(0) < CELL - 1)
_MEDIAN_OVER_MEAN = (1 - 2 / (9 * int(_IS_HIGH.sum()))) ** 3  # This holds for a χ² distribution.


class Measurement(NamedTuple):
    """The smoothest blocks of one channel. Each array has a value for each level of brightness."""

    brightness: np.ndarray
    variance: np.ndarray
    texture: np.ndarray  # This is the low frequencies' power over the high ones'.


def measure(patches: np.ndarray, limits: tuple[float, float] | None) -> Measurement | None:
    """Measure (count, 16, 16) patches, or return None if too few are neither clipped nor blank."""
    blocks = patches.reshape(-1, 2, CELL, 2, CELL).swapaxes(2, 3).reshape(-1, CELL, CELL)
    lows, highs = blocks.min((1, 2)), blocks.max((1, 2))
    black, white = limits or (-np.inf, np.inf)
    blocks = blocks[(black < lows) & (lows < highs) & (highs < white)].astype(float)
    if not (levels := min(int(len(blocks) * SMOOTHEST_FRACTION / FEWEST_SMOOTHEST), LEVELS)):
        return None
    brightness, energy = blocks.mean((1, 2)), np.square(_DCT @ blocks @ _DCT.T)
    low, high = energy[:, _IS_LOW].mean(1), energy[:, _IS_HIGH].mean(1)
    rows = []
    for level in np.array_split(np.argsort(brightness, kind="stable"), levels):
        chosen = level[
            np.argsort(low[level], kind="stable")[: round(SMOOTHEST_FRACTION * len(level))]
        ]
        variance = max(float(median(high[chosen])) / _MEDIAN_OVER_MEAN, 1e-300)
        rows.append((brightness[chosen].mean(), variance, median(low[chosen]) / variance))
    return Measurement(*np.transpose(rows))


def check(model: NoiseModel, sample: PatchSample, stated: tuple[float, float] | None) -> NoiseModel:
    """Return the model if it lies within the measured bounds, and otherwise one that does.

    `stated` has a and b in variance = a·x + b, if the file gives them. Makers often overstate their
    noise, so that counts only as far as the measurement confirms it. Demosaicing weakens the high
    frequencies, so only a mosaic has an upper bound.
    """
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return model
    found = [each for patches in sample.patches if (each := measure(patches, sample.limits))]
    if len(found) < model.channels:
        return model
    brightness, measured, texture = np.array([np.hstack(each) for each in zip(*found, strict=True)])
    modelled = np.hstack([model.variance(each.brightness)[:, c] for c, each in enumerate(found)])
    least = measured * LEAST_NOISE_FRACTION / np.maximum(texture, 1) ** 2
    if stated:
        least = np.maximum(least, np.minimum(stated[0] * brightness + stated[1], measured))
    if median(modelled / least) < 1 / TOLERANCE:
        return _photon_model(found, float(median(least / measured)) if stated else 1)
    if sample.is_sensor_data and (excess := float(median(modelled / measured))) > TOLERANCE:
        return replace(model, sigma=model.sigma / excess**0.5)
    return model


def follow_colours(model: NoiseModel, grey: PatchSample, phases: PatchSample) -> NoiseModel:
    """Extend a mosaic's model from `grey`, in which the colours are levelled, to the colours.

    In a sky or on a wall they differ more than any two places do, so the slope of the variance is
    measured on them.
    """
    if not model.sigma or phases.patches.shape[2:] != (SIDE, SIDE):
        return model
    if phases.brightness()[1] < COLOURS_OVER_SCENE * grey.brightness()[1]:
        return _positive_from(float(np.nanmin(phases.patches)), model)
    if not (found := measure(phases.patches[0], phases.limits)):
        return model
    photon, typical = _photon_model([found], 1), [found.brightness.mean()]
    ratio = float(model.variance(typical).sum() / photon.variance(typical).sum())
    return replace(photon, sigma=photon.sigma * ratio**0.5, interval=model.interval)


def _positive_from(darkest: float, model: NoiseModel) -> NoiseModel:
    """Turn a variance function about its middle until it reaches 0 no sooner than at `darkest`.

    The transform would raise every darker sample to the level at which the variance is 0.
    """
    if model.kind != "poisson" or model.variance([darkest]).all():
        return model
    middle, top = float(np.mean(model.levels)), model.levels[-1]
    if middle <= darkest:
        return model
    slope = float(model.variance([middle]).sum()) / model.sigma**2 / (middle - darkest)
    variances = ((0.0, slope * (top - darkest)),)
    return replace(model, levels=(darkest, top), relative_variances=variances)


def through_area(model: NoiseModel, sample: PatchSample, phases: list[np.ndarray]) -> NoiseModel:
    """Give the model of a featureless area the sensor's dependence on brightness.

    That is measured on the sample, and scaled to agree with the area. Each of `phases` holds one
    colour of the area.
    """
    if sample.patches.shape[2:] != (SIDE, SIDE) or not (
        found := measure(sample.patches[0], sample.limits)
    ):
        return model
    photon = _photon_model([found], 1)
    variances = [measure_area([phase]).model.sigma ** 2 for phase in phases]
    modelled = photon.variance([np.nanmean(phase) for phase in phases]).sum()
    return (
        replace(photon, sigma=photon.sigma * float(sum(variances) / modelled) ** 0.5)
        if modelled
        else model
    )


def _photon_model(channels: list[Measurement], factor: float) -> NoiseModel:
    """Fit variance = a·x + b to each channel and scale it. Textured levels get less weight."""
    brightness = np.hstack([each.brightness for each in channels])
    levels, curves = np.array([brightness.min(), brightness.max() + 1]), []
    for x, variance, texture in channels:
        weights = 1 / (variance * np.maximum(texture, 1) ** 2)
        design = np.column_stack([x - x.mean(), np.ones_like(x)]) * weights[:, None]
        gain, centre = np.linalg.lstsq(design, variance * weights, rcond=None)[0]
        curves.append(np.maximum(centre + max(gain, 0) * (levels - x.mean()), variance.min() / 2))
    variances = factor * np.array(curves)
    mean = float(np.mean([np.interp(brightness, levels, curve) for curve in variances]))
    spectra = np.array([FLAT] * len(channels))
    return normalised_model("poisson", mean, levels, variances, spectra, len(channels) == 3)
