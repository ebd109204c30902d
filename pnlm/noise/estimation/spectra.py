"""The power of sampled patches in each radial band of spatial frequency."""

import math

import numpy as np

from ..psd import FREQUENCIES, dct_matrix, orientation
from .sample import SIDE

BANDS = len(FREQUENCIES)
_DCT = dct_matrix(SIDE).astype(np.float32)
_DCT_T = np.ascontiguousarray(_DCT.T)
# These are the vertical and the horizontal frequency index of each of the 256 DCT coefficients.
FREQUENCY_Y, FREQUENCY_X = np.indices((SIDE, SIDE)).reshape(2, -1)
_BAND_EDGES = 0.5, 1.9, 2.9, 4.4, 6.4, 8.9, 11.9, 15.9
# This is each coefficient's band. The DC coefficient gets −1, since it belongs to none.
BAND = np.digitize(np.hypot(FREQUENCY_Y, FREQUENCY_X), _BAND_EDGES) - 1
BAND_MEMBERS = BAND[:, None] == np.arange(BANDS)
# This is the fraction of white noise's variance that lies in each band.
BAND_FRACTIONS = BAND_MEMBERS.sum(0) / BAND_MEMBERS.sum()
# This is 1 for a coefficient of horizontal frequency, −1 for a vertical one and 0 for a diagonal.
ORIENTATION = orientation(FREQUENCY_Y, FREQUENCY_X)
# The columns weight each band's horizontal frequencies, and then each band's vertical ones.
_SECTOR_MEMBERS = np.hstack(
    [BAND_MEMBERS * np.maximum(sign * ORIENTATION, 0)[:, None] for sign in (1, -1)]
)
_SECTOR_WEIGHTS = (_SECTOR_MEMBERS / _SECTOR_MEMBERS.sum(0)).astype(np.float32)


def patch_dct(patches: np.ndarray) -> np.ndarray:
    """Return the 2-D DCT of (..., 16, 16) patches, as (..., 256).

    It is computed as many small matrix products. One large product would wake BLAS's threads, which
    then spin on the cores that the kernels need.
    """
    blocks = (_DCT @ patches).reshape(-1, math.gcd(patches.size // SIDE, 256), SIDE)
    return (blocks @ _DCT_T).reshape(*patches.shape[:-2], SIDE**2)


def group_means(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Average (..., 256) values over groups of coefficients, and return (..., groups).

    `members` is an array (256, groups) whose columns mark or weight the members of each group.
    """
    return weighted_sums(values, mean_weights(members))


def mean_weights(members: np.ndarray) -> np.ndarray:
    """Scale each column of `members` (256, groups) to a sum of 1, for `weighted_sums`."""
    return (members / members.sum(0)).astype(np.float32)


def weighted_sums(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply (..., 256) values by (256, groups) weights."""
    rows = values.reshape(-1, SIDE**2)
    # Small blocks of rows are faster than single rows, and do not yet wake BLAS's threads.
    whole = len(rows) // 16 * 16
    sums = (rows[:whole].reshape(-1, 16, SIDE**2) @ weights).reshape(whole, weights.shape[1])
    if whole < len(rows):
        sums = np.concatenate([sums, rows[whole:] @ weights])
    return sums.reshape(*values.shape[:-1], -1)


def sector_powers(energy: np.ndarray) -> np.ndarray:
    """Average (patches, 256) squared coefficients over each band's two sectors.

    The result is (2, patches, bands): the power at horizontal frequencies, and at vertical ones.
    """
    return weighted_sums(energy, _SECTOR_WEIGHTS).reshape(-1, 2, BANDS).swapaxes(0, 1)


def mix_channels(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Apply a colour matrix along the first axis of (channels, patches, values)."""
    mixed = np.empty((len(matrix), *planes.shape[1:]), np.result_type(planes, np.float32))
    np.matmul(matrix.astype(np.float32), planes.swapaxes(0, 1), out=mixed.swapaxes(0, 1))
    return mixed
