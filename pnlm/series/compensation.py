"""Decides how each block of a neighbouring frame enters the average, once its motion is known.

The decisions rest on the statistics of the blocks around it: how the brightness has changed, how
strong the neighbour's noise is, how much of that noise the two frames share, and whether a scene
cut lies between them. Arrays have one value for each block, as (neighbours, rows, columns).
"""

from collections.abc import Sequence

import numpy as np

from ..tiles.regions import box_sums
from .correlation import measure_correlation
from .motion import CONTEXT_SIDE, Aligner, Matches, without_context

NEGLIGIBLE = 1e-9  # A block outside the frame has this weight, so that no pooled mean is 0 / 0.
# If the blocks' means vary by less than this, in units of σ², the gain stays near 1.
GAIN_PRIOR = 2.0
MIN_GAIN = 0.5
# A neighbour with far less noise counts as at most this many frames, since a fade has also left it
# with coarser steps between its values. Interpolation blurs a neighbour, so that lowers the limit.
LARGEST_WEIGHT = 8
# However much of the noise is shared, this fraction is taken to be new.
LEAST_NEW_NOISE = 0.1

# Mismatches are relative to that of independent noise. They are capped, so that one moving object
# does not reject its surroundings. What lies above 1 is a block's excess.
MISMATCH_CAP = 1.75
# A block's weight is divided by 1 + these factors × its excess, and × its evidence of a scene cut.
EXCESS_PENALTY, CUT_PENALTY = 1.2, 550
# The squared change of a block's mean, relative to its variance, is usual up to the second value.
CHANGE_PENALTY, USUAL_CHANGE = 0.1, 5
# Related frames show up to this mean excess, and this unexplained fraction of their blocks' means.
USUAL_EXCESS, USUAL_SCATTER = 0.12, 0.01


def block_terms(
    aligner: Aligner,
    matches: Matches,
    own_variances: np.ndarray,
    other_variances: Sequence[np.ndarray],
    count_gains: Sequence[float],
) -> np.ndarray:
    """Return the `merge` kernel's terms (neighbours, rows, columns, 5) for `aligner.blocks`.

    The variances come from `Aligner.block_variances`. Each neighbour has a `Frame.count_gain`.
    """
    noise, own = aligner.noise, aligner.at_matches(own_variances)[None]
    other = np.stack(list(map(aligner.at_matches, other_variances, matches.vectors)))
    mismatch = matches.mismatch / (noise.mismatch * (own + other))
    is_inside, is_visible = aligner.visibility(matches.vectors)
    is_usable = is_inside & is_visible

    # A block counts less in a pooled mean the worse it matches.
    worse = np.maximum(mismatch, 1)
    weights = np.where(is_usable, 1, NEGLIGIBLE) / (worse * worse * worse)
    pooled = _Pooling(weights)
    gains, offsets = _fit_brightness(matches, pooled)
    noise_ratio = gains**2 * pooled.mean(other) / pooled.mean(own)

    correlation = measure_correlation(matches, mismatch, (own + other) / 2, is_usable, noise)

    # Only new noise explains a difference between the frames, and only new noise averages out.
    new_noise = np.maximum(1 - correlation.visible, LEAST_NEW_NOISE)
    precision = 2 / (1 + noise_ratio) / new_noise
    frames = 1 + (1 / noise_ratio - 1) / np.reshape(count_gains, (-1, 1, 1))
    largest = np.maximum(LARGEST_WEIGHT * _power_gain(without_context(matches.taps)) ** 2, 1)
    weight = np.minimum(frames, largest) * new_noise

    excess = np.clip(mismatch, 1, MISMATCH_CAP) - 1
    weight /= 1 + EXCESS_PENALTY * without_context(excess)
    # A faint change would linger in a neighbour that counts as many frames. The block's mean shows
    # it more clearly than any patch does.
    own_means, other_means = map(without_context, (matches.own_means, matches.other_means))
    change = (own_means - gains * other_means - offsets) ** 2
    change /= noise.mean_variance * without_context(own + other)
    weight /= 1 + CHANGE_PENALTY * np.maximum(frames - 1, 0) * np.maximum(change - USUAL_CHANGE, 0)
    weight /= 1 + CUT_PENALTY * _evidence_of_cut(matches, gains, excess, own, is_usable)
    weight[without_context(is_inside & ~is_visible)] = 0
    terms = gains, offsets, precision, weight, correlation.allowance
    return np.ascontiguousarray(np.stack(terms, -1), np.float32)


def _power_gain(taps: np.ndarray) -> np.ndarray:
    """Return the fraction of white noise's power that each block's interpolation keeps."""
    y0, y1, y2, x0, x1, x2 = np.moveaxis(taps * taps, -1, 0)
    return (y0 + y1 + y2) * (x0 + x1 + x2)


class _Pooling:
    """Takes weighted means over the blocks around each block. Its results have no context."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self.totals = box_sums(weights, CONTEXT_SIDE)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return box_sums(self.weights * values, CONTEXT_SIDE) / self.totals


def _fit_brightness(matches: Matches, pooled: _Pooling) -> tuple[np.ndarray, np.ndarray]:
    """Fit, around each block, the line that maps the other frame's means to this one's."""
    own, other = matches.own_means, matches.other_means
    own_mean, other_mean = pooled.mean(own), pooled.mean(other)
    covariance = pooled.mean(own * other) - own_mean * other_mean
    variance = pooled.mean(other * other) - other_mean**2
    gains = np.clip((covariance + GAIN_PRIOR) / (variance + GAIN_PRIOR), MIN_GAIN, 1 / MIN_GAIN)
    return gains, own_mean - gains * other_mean


def _evidence_of_cut(
    matches: Matches,
    gains: np.ndarray,
    excess: np.ndarray,
    variances: np.ndarray,
    is_usable: np.ndarray,
) -> np.ndarray:
    """Return a number for each block, without the context, that is 0 if the frames are related.

    Across a scene cut, faint patches still pass their test. But the blocks around them have an
    `excess` of mismatch, and their means do not lie on the line that was fitted to them.
    """
    pooled = _Pooling(np.where(is_usable, 1, NEGLIGIBLE))
    own, other = matches.own_means, matches.other_means
    own_mean, other_mean = pooled.mean(own), pooled.mean(other)
    own_variance = pooled.mean(own * own) - own_mean**2
    scatter = own_variance - 2 * gains * (pooled.mean(own * other) - own_mean * other_mean)
    scatter += gains**2 * (pooled.mean(other * other) - other_mean**2)
    unexplained = scatter / (own_variance + pooled.mean(variances))
    unusual_excess = np.maximum(pooled.mean(excess) - USUAL_EXCESS, 0)
    return np.maximum(unexplained - USUAL_SCATTER, 0) * unusual_excess
