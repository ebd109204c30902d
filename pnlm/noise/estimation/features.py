"""The network's input: each sampled patch at two scales, and its place among the other patches.

Powers are stated relative to a *reference level*, which is the mean log power of the quietest
patches. So no feature depends on the units of the data, or on the type in which it is stored.

======  ====================================================================================
Count   Features
======  ====================================================================================
80      The patch on its own, as `patch_features` describes it.
38      The block of 32 × 32 pixels around the patch, at half the size: its first 36 features,
        its power relative to the patch's, and whether the block is known.
3       The patch's power relative to the reference level, to the image's contrast, and to its
        quantisation step.
2       The patch's brightness among all patches, by rank and by value.
6       For the whole image: whether it is in colour, and whether it is a sensor's raw data; the
        reference level relative to the contrast and to the step; the number of usable patches,
        and their fraction.
======  ====================================================================================
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import patch_features
from .patch_features import FLAT, TEXTURE, Description, describe
from .sample import SIDE, PatchSample

COARSE = slice(patch_features.COUNT, patch_features.COUNT + TEXTURE.stop + 2)
IS_COLOUR, FEATURE_COUNT = COARSE.stop + 5, COARSE.stop + 11
# The reference level is the mean log power of this fraction of the patches, the quietest.
REFERENCE_FRACTION = 0.3
MAX_TRAINING_PATCHES = 256  # The largest training image has this many, so their count stops there.


class Inputs(NamedTuple):
    """The network's inputs. Each array begins with the axes (planes, rows, columns) of the grid.

    Attributes
    ----------
    features
        The features that this module's docstring lists, along the last axis.
    log_power
        The log of the patch's power, minus the reference level.
    relative_brightness
        The patch's brightness from 0 to 1, which is the mean of its rank and its scaled value.
    usable
        This is 0 for a patch that is constant or mostly missing, and 1 for the others.
    """

    features: np.ndarray
    log_power: np.ndarray
    relative_brightness: np.ndarray
    usable: np.ndarray


@dataclass(frozen=True)
class SampleFeatures:
    """The network's inputs, and what is needed to convert its outputs to the image's units.

    Attributes
    ----------
    patches
        The description of the usable patches alone.
    reference_level
        The log power, in squared sample values, to which all other powers are relative.
    quantisation_step
        The smallest difference between neighbouring samples. It is 1 in most integer files.
    contrast
        The approximate range of the sample values.
    """

    inputs: Inputs
    patches: Description
    reference_level: float
    quantisation_step: float
    contrast: float


def extract_features(sample: PatchSample) -> SampleFeatures | None:
    """Compute the features of a sample with 1 or 3 channels, or None if no patch is usable."""
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return None
    # Data that was clipped has many samples at its own extremes, whatever its type.
    lows, highs = sample.extremes
    limits = np.fmin.reduce(lows, None), np.fmax.reduce(highs, None)
    every = describe(sample.patches, limits)
    if not (usable := every.usable).any():
        return None
    patches = Description(*(each[usable] for each in every))
    shape = sample.planes, len(usable) // (sample.planes * sample.columns), sample.columns

    # Patches with flat squares hold no noise, so they hardly count towards the reference level.
    reference = _reference_level(patches.log_power, (1 - patches.features[:, FLAT]) ** 4 + 1e-3)
    log_power = np.clip(patches.log_power - reference, -30, 30)
    rank, scaled_brightness = _ranks(patches.brightness), _scale_to_unit_range(patches.brightness)
    step = _quantisation_step(sample.patches, np.flatnonzero(usable))
    contrast = float(np.ptp(patches.brightness) + 10 * patches.deviation.mean())

    def to_contrast_and_step(level: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        to_contrast, to_step = level - 2 * np.log(contrast), level - 2 * np.log(step)
        return np.clip(to_contrast, -20, 0) / 4 + 2, np.clip(to_step, -4, 6) / 4

    among_others = [
        np.arcsinh(log_power),
        *to_contrast_and_step(patches.log_power),
        2 * rank - 1,
        np.log(scaled_brightness + 0.001) / 2 + 1,
        sample.channels == 3,
        sample.is_sensor_data,
        *to_contrast_and_step(reference),
        np.log(min(len(log_power), MAX_TRAINING_PATCHES) / MAX_TRAINING_PATCHES) / 2,
        1 - usable.mean(),
    ]
    rows = np.zeros((len(usable), FEATURE_COUNT), np.float32)
    rows[:, : COARSE.start] = every.features
    rows[usable, COARSE.stop :] = np.transpose(np.broadcast_arrays(*among_others))
    features = rows.reshape(*shape, FEATURE_COUNT)
    if sample.has_blocks:
        _describe_blocks(sample, every.log_power.reshape(shape), features[..., COARSE])
        features[~usable.reshape(shape)] = 0

    grids = np.zeros((3, len(usable)), np.float32)
    grids[:, usable] = log_power, (rank + scaled_brightness) / 2, np.ones_like(rank)
    inputs = Inputs(features, *grids.reshape(3, *shape))
    return SampleFeatures(inputs, patches, reference, step, contrast)


def _describe_blocks(sample: PatchSample, log_power: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (planes, rows, columns, 38) wherever a patch belongs to a whole block."""
    planes, rows, columns = log_power.shape
    rows, columns, channels, half = rows // 2, columns // 2, sample.channels, SIDE // 2
    whole = np.s_[:, : 2 * rows, : 2 * columns]
    patches = sample.patches.reshape(channels, *log_power.shape, SIDE, SIDE)[:, *whole]
    halved = patches[..., ::2, :] + patches[..., 1::2, :]
    halved = halved[..., ::2] + halved[..., 1::2]
    blocks = halved.reshape(channels, planes, rows, 2, columns, 2, half, half)
    blocks = blocks.transpose(0, 1, 2, 4, 3, 6, 5, 7).reshape(channels, -1, SIDE, SIDE)
    coarse = describe(blocks, None)
    features = np.column_stack([coarse.features[:, TEXTURE], coarse.log_power, coarse.usable])
    features = features.reshape(planes, rows, columns, out.shape[-1]).repeat(2, 1).repeat(2, 2)
    # The sum of four pixels has four times the power of white noise.
    features[..., -2] = np.clip(features[..., -2] - log_power[whole] - np.log(4), -6, 12) / 2
    out[whole] = features * features[..., -1:]


def _reference_level(log_power: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted mean of the lowest `REFERENCE_FRACTION` of the patches' log powers."""
    order = np.argsort(log_power)
    below = np.minimum(np.cumsum(weights[order]) / weights.sum(), REFERENCE_FRACTION)
    below[1:] -= below[:-1].copy()
    return float(below @ log_power[order] / REFERENCE_FRACTION)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank, scaled to lie between 0 and 1. Equal values have equal ranks."""
    ordered = np.sort(values)
    twice = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return twice / (2 * len(values))


def _scale_to_unit_range(values: np.ndarray) -> np.ndarray:
    """Scale the values linearly to the range from 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1)


def _quantisation_step(patches: np.ndarray, usable: np.ndarray) -> float:
    """Return the smallest difference between neighbours, in some of the patches with these indices.

    Differences of 0 do not count.
    """
    values = patches[:, usable[:: max(len(usable) // 64, 1)]].reshape(len(patches), -1, SIDE**2)
    steps = abs(np.diff(values))
    return float(steps[steps > 0].min(initial=np.finfo(steps.dtype).max))
