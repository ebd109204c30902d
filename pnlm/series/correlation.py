"""Measures the correlation in time: the fraction of their noise that two aligned frames share.

It is measured for each block and each pair of frames, because it is not a constant of the video.
Some frames are repeats, a codec copies only the still blocks, and a sensor's fixed pattern weighs
more in the dark. Arrays have one value for each block, as (neighbours, rows, columns).

Where the scene itself is unchanged, the correlation is 1 − the mismatch, relative to that of
independent noise. Changes in the scene only add to the mismatch, so its lower quartile over the
surrounding blocks is taken. But the mismatch is also low where there is less noise than the model
says, as with sparse counts. Noise that is really shared adds to the covariance of the two blocks'
gradients, to which most of a scene adds little, so that covariance serves as an upper bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..tiles.regions import box_sums
from .motion import CONTEXT_SIDE, Matches, NoiseInBlocks, without_context

# A block with less mismatch is a copy or is blank, and says nothing about the blocks around it.
COPY_MISMATCH = 0.02
# The lower quartile of a normal distribution lies this many standard deviations below its mean.
QUARTILE = 0.674
# A single block shows shared noise if it lies this many standard deviations from independence.
SIGNIFICANCE = 4
# The noise model's variance may be this fraction too high, which must not pass for correlation.
# Fine texture makes the estimator overstate it more, in proportion to the texture's power and up to
# a limit. That limit also holds in moving blocks, whose noise is rarely shared.
MODEL_ERROR, TEXTURE_ERROR, LARGEST_ERROR = 0.02, 0.6, 0.2
# Chance and the scene add about this much to the gradients' covariance. The bound rises from there
# at the given slope, so that it does not cut a clear correlation.
USUAL_COVARIANCE, BOUND_SLOPE = 0.07, 1.5
# Offsets of whole columns or rows have their power in an eighth of an 8 × 8 block's coefficients.
# So the spatial stages must allow for their variance this many more times.
STRIPE_FACTOR = 7
USUAL_DIRECTION = 0.04  # Without stripes, the two gradients' covariances differ by up to this much.
# Between these powers of texture, relative to the noise, shared noise ceases to be visible. Such
# faint noise is a codec's, which changes in steps that the average should still smooth over time.
HIDING_TEXTURE = 4, 8


class Correlation(NamedTuple):
    """The `visible` correlation around each block, and the spatial stages' `allowance` for it.

    The allowance is higher in a block that was copied, and where the shared noise forms stripes.
    Neither has the context.
    """

    visible: np.ndarray
    allowance: np.ndarray


def measure_correlation(
    matches: Matches,
    mismatch: np.ndarray,
    variances: np.ndarray,
    is_usable: np.ndarray,
    noise: NoiseInBlocks,
) -> Correlation:
    """Measure the correlation from the relative `mismatch` of blocks with these noise variances."""
    unit = noise.gradient_power * variances
    x, y = matches.x_product / unit, matches.y_product / unit
    is_moving = (matches.vectors[..., 0] | matches.vectors[..., 1]) != 0
    quartile = _LowerQuartile(is_moving, is_usable & (mismatch > COPY_MISMATCH))
    to_mean = QUARTILE * noise.gradient_deviation

    # Sorting is slow, so a quartile is taken only where it can lead to a correlation.
    independent = 1 - QUARTILE * noise.deviation
    least_error = np.where(is_moving, LARGEST_ERROR, MODEL_ERROR)
    is_low = quartile.is_below(mismatch, independent * (1 - least_error))
    deficit = np.where(is_low, 1 - quartile(mismatch, is_low) / independent, 0)
    covariance = quartile(x + y, is_low) + to_mean
    texture = np.maximum(covariance - deficit, 0)
    model_error = np.clip(
        MODEL_ERROR + TEXTURE_ERROR * texture, without_context(least_error), LARGEST_ERROR
    )
    # A deficit within the model's error counts for nothing, and one of twice that counts in full.
    around = np.minimum(deficit, 2 * (deficit - model_error))
    around = np.maximum(np.minimum(around, BOUND_SLOPE * (covariance - USUAL_COVARIANCE)), 0)

    direction = (
        np.maximum(quartile(x - y, around > 0), quartile(y - x, around > 0))
        + to_mean
        - USUAL_DIRECTION
    )
    stripes = np.where(without_context(is_moving), 0, np.clip(direction, 0, around))

    lowest_by_chance = np.exp(-SIGNIFICANCE * noise.deviation)
    is_shared = x + y > min(SIGNIFICANCE * noise.gradient_deviation, 1 / 2)
    own = without_context(np.where(is_shared, 1 - mismatch / lowest_by_chance, 0))
    visible = around * np.interp(texture, HIDING_TEXTURE, (1, 0))
    return Correlation(visible, np.clip(around + STRIPE_FACTOR * stripes, own, 1))


class _LowerQuartile:
    """Takes the lower quartile over those blocks around each block that `is_evidence` marks.

    Moving blocks and still ones are pooled apart, since only the still ones share a sensor's fixed
    pattern. Results have no context, and are infinite where there is no evidence.
    """

    def __init__(self, is_moving: np.ndarray, is_evidence: np.ndarray) -> None:
        self.is_moving = without_context(is_moving)
        self.pools = is_evidence & ~is_moving, is_evidence & is_moving
        self.ranks = self._count(is_evidence) // 4

    def __call__(self, values: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Return the quartile around the blocks that `is_wanted` marks, and 0 elsewhere."""
        result = np.zeros(is_wanted.shape)
        for motion, is_pooled in enumerate(self.pools):
            if not (chosen := is_wanted & (self.is_moving == motion)).any():
                continue
            pooled = np.where(is_pooled, values, np.inf).astype(np.float32)
            windows = sliding_window_view(pooled, (CONTEXT_SIDE, CONTEXT_SIDE), (1, 2))[chosen]
            ordered = np.sort(windows.reshape(len(windows), -1))
            result[chosen] = ordered[np.arange(len(ordered)), self.ranks[chosen]]
        return result

    def is_below(self, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return where the quartile lies below `bounds`, which may differ between the two pools."""
        return self._count(values < bounds) > self.ranks

    def _count(self, is_marked: np.ndarray) -> np.ndarray:
        """Count the marked blocks in each block's own pool."""
        still, moving = (
            box_sums((is_marked & pool).view(np.uint8), CONTEXT_SIDE) for pool in self.pools
        )
        return np.where(self.is_moving, moving, still)
