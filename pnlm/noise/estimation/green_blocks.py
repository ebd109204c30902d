"""Bounds the noise of an X-Trans mosaic from above, using its 2 × 2 blocks of green pixels.

The network sees every third pixel of such a mosaic, where fine texture looks like white noise. The
diagonal Haar coefficient of four adjacent pixels holds all of their noise but far less texture. The
horizontal and vertical coefficients have independent noise, so choosing the smoothest places by
those two does not bias it.
"""

from dataclasses import replace

import numpy as np

from ...tiles.dtypes import Limits
from ..model import FLAT, NoiseModel

BINS = 12  # The patches are sorted into this many bins of brightness, with equal counts.
SMOOTHEST_FRACTION = 0.25  # This fraction of each bin is used.
FEWEST_PATCHES = 20 * BINS
TOLERANCE = 1.15  # A model stands unless its variance exceeds the bound by this factor.
# A bin whose edges exceed its diagonal detail by x times has a relative error of this times x.
TEXTURE_ERROR = 0.5


def limit_model(model: NoiseModel, blocks: np.ndarray, limits: Limits) -> NoiseModel:
    """Return a one-channel model, or a Poisson model of the blocks if that is clearly lower.

    `blocks` has the shape (2, 2, patches, count), where a patch is a few neighbouring blocks.
    """
    bins = _measure_bins(blocks, limits)
    if bins is None or not model.sigma:
        return model
    brightness, variance, relative_error = bins
    gain, intercept = np.polyfit(brightness, variance, 1, w=1 / (variance * relative_error))
    bound = gain * brightness + intercept
    if gain <= 0 or bound.min() <= 0:
        return model
    excess = np.maximum(model.variance(brightness)[:, 0] / bound, 1)
    if np.log(excess).mean() < np.log(TOLERANCE):
        return model
    levels = brightness[[0, -1]]
    mean_variance = max(gain * blocks.mean() + intercept, bound[0])
    return replace(
        model,
        kind="poisson",
        sigma=float(np.sqrt(mean_variance)),
        levels=tuple(levels.tolist()),
        relative_variances=(tuple((bound[[0, -1]] / mean_variance).tolist()),),
        spectra=(FLAT,),
    )


def _measure_bins(blocks: np.ndarray, limits: Limits) -> np.ndarray | None:
    """Return the brightness, the variance and its relative error in each bin, as (3, bins).

    Patches that are clipped or blank are left out. The result is None if too few remain, or if they
    all have one brightness.
    """
    (a, b), (c, d) = blocks.astype(float)
    brightness = (a + b + c + d).mean(1) / 4
    diagonal = np.square(a - b - c + d).mean(1) / 4
    edges = ((a + b - c - d).var(1, ddof=1) + (a - b + c - d).var(1, ddof=1)) / 8
    is_usable = (diagonal > 0) & ~np.isin(blocks, limits or ()).any((0, 1, 3))
    usable = np.flatnonzero(is_usable)
    if len(usable) < FEWEST_PATCHES:
        return None
    rows = []
    for members in np.array_split(usable[np.argsort(brightness[usable], kind="stable")], BINS):
        count = round(SMOOTHEST_FRACTION * len(members))
        smoothest = members[np.argsort(edges[members], kind="stable")[:count]]
        variance = diagonal[smoothest].mean()
        texture = max(edges[smoothest].mean() / variance - 1, 0)
        error = np.hypot(np.sqrt(2 / (count * blocks.shape[3])), TEXTURE_ERROR * texture)
        rows.append((brightness[smoothest].mean(), variance, error))
    return np.transpose(rows) if rows[-1][0] > rows[0][0] else None
