"""Follows the strength of the noise from frame to frame, as it changes through a fade.

The estimator sees only a few frames of a long series, and its drift is smooth. Here a few patches
of every frame show where that drift is wrong.
"""

from dataclasses import replace

import numpy as np

from ...model import NoiseModel
from ..quantiles import median, quantile
from ..sample import SIDE, PatchSample, detail_power, patch_means, sampled_planes

MOST_FRAMES = 256  # In a longer series, frames are measured at equal steps.
PATCHES_PER_FRAME = 64
# A frame keeps the model's drift if its variance differs from it by less than the first factor,
# which a change of scene can explain. From the second on, it takes the measured one.
TOLERANCE = 1.5, 2.0
FAINTEST = 1e-3  # A blank frame gets this fraction of the variance.


def follow_fades(model: NoiseModel, frames: PatchSample) -> NoiseModel:
    """Return `model` with a drift that fits each of `frames`, which lie at equal steps."""
    if not model.sigma or frames.patches.shape[2:] != (SIDE, SIDE):
        return model
    positions, coarse = np.linspace(0, 1, frames.planes), model.drift or (1.0,)
    drift = np.interp(positions, np.linspace(0, 1, len(coarse)), coarse)
    drift = np.maximum(drift, FAINTEST)
    with np.errstate(all="ignore"):
        levels = _detail_levels(model, frames)
    # The level includes a little of the scene, so it is calibrated on the noisier of those frames
    # that the estimator has seen.
    seen = [t for t in sampled_planes(frames.planes) if levels[t] > 0 and drift[t] >= drift.mean()]
    if not seen:
        return model
    measured = np.where(np.isnan(levels), drift, levels / median(levels[seen] / drift[seen]))
    errors = np.log(np.maximum(measured, FAINTEST) / drift)
    corrections = errors * np.interp(abs(errors), np.log(TOLERANCE), (0, 1))
    if not corrections.any():
        return model
    drift *= np.exp(corrections)
    factors = tuple(float(f"{each:.3g}") for each in drift / drift.mean())
    return replace(model, sigma=model.sigma * float(np.sqrt(drift.mean())), drift=factors)


def _detail_levels(model: NoiseModel, frames: PatchSample) -> np.ndarray:
    """Return each frame's lower quartile of the finest detail's power, over the model's variance.

    That is the mixed second difference, which slopes and straight edges hardly affect. The level is
    0 for a blank frame, and NaN for one that is masked.
    """
    detail = detail_power(frames.patches / model.sigma).mean(0)
    expected = model.variance(patch_means(frames.patches).mean(0)).mean(-1) / model.sigma**2
    ratios = detail / np.maximum(expected, FAINTEST)
    levels = []
    for frame in ratios.reshape(frames.planes, -1):
        # Borders and saturated areas have no noise in any frame.
        noisy, blank = frame[frame > 0], 0 if np.isfinite(frame).any() else np.nan
        levels.append(quantile(noisy, 0.25) if len(noisy) else blank)
    return np.array(levels, float)
