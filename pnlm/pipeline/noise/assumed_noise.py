"""What σ to suggest, or to assume, for an image in which no noise was found."""

from dataclasses import replace

import numpy as np

from ...noise.estimation.quantiles import quantile
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...options import Options
from ..plan.group_plan import Plan
from .second_opinion import PROBE_BLOCKS, has_data

QUIET_FRACTION = 0.25  # The finest detail of this fraction of the patches might be noise.
VISIBLE_CHANGE = 0.004  # This fraction of the contrast is about one step in an 8-bit photo.
LARGEST_SUGGESTION = 0.02  # More noise than this fraction of the contrast would have been found.
MOST_DOUBLINGS = 5
STDS_PER_RANGE = 4  # The central 95% of Gaussian values span about this many standard deviations.


def suggest_sigma(sample: PatchSample) -> float:
    """Return a σ that smooths only the finest detail, in the image's own values, to two digits.

    It is 0 for a constant image.
    """
    if not sample.varying_channels():
        return 0.0
    patches = sample.patches
    with np.errstate(all="ignore"):
        differences = [np.diff(patches, axis=axis) for axis in (2, 3) if patches.shape[axis] > 1]
        variances = sum(each.var((2, 3), dtype=float).mean(0) for each in differences)
        stds = np.atleast_1d(np.sqrt(variances / (2 * len(differences) or 1)))
    stds = stds[np.isfinite(stds) & (stds > 0)]
    detail = float(quantile(stds, QUIET_FRACTION)) if len(stds) else 0.0
    sigma = max(min(detail, LARGEST_SUGGESTION * _contrast(sample)), _visible_change(sample))
    return float(f"{sigma:.2g}")


def raise_until_visible(model: NoiseModel, sample: PatchSample, options: Options) -> NoiseModel:
    """Double an assumed σ until denoising at strength 2 would visibly change a part of the sample.

    The trial uses fixed options, so that the model is the same for every preset and strength.
    """
    noisy, trial = sample.as_image(PROBE_BLOCKS), Options(strength=2, threads=options.threads)
    varies = has_data(noisy)
    for _ in range(MOST_DOUBLINGS if varies.any() else 0):
        change = (Plan(sample, model, trial).denoise_probe(noisy) - noisy)[varies]
        if np.sqrt(np.mean(np.square(change, dtype=float))) >= _visible_change(sample):
            break
        model = replace(model, sigma=2 * model.sigma)
    return model


def _contrast(sample: PatchSample) -> float:
    """Return the range of the brightness, or of the fine detail if the brightness is even."""
    return max(sample.brightness()[1], STDS_PER_RANGE * sample.typical_deviation())


def _visible_change(sample: PatchSample) -> float:
    """Return the smallest change that can be seen. In an integer image it is at least one step."""
    change = VISIBLE_CHANGE * _contrast(sample)
    return max(change, 1.0) if sample.limits else change
