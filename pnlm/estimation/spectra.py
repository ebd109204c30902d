"""The power of sampled patches in each radial band of spatial frequency."""

import math

import numpy as np

from ..noise.psd import FREQUENCIES, dct_matrix, orientation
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
_SECTOR_WEIGHTS = np.hstack(
    [BAND_MEMBERS * np.maximum(sign * ORIENTATION, 0)[:, None] for sign in (1, -1)]
)


def patch_dct(patches: np.ndarray) -> np.ndarray:
    """Return the 2-D DCT of (..., 16, 16) patches, as (..., 256).

    It is computed as many small matrix products. One large product would wake BLAS's threads, which
    then spin on the cores that the kernels need.
    """
    return (_DCT @ patches @ _DCT_T).reshape(*patches.shape[:-2], SIDE**2)


def group_means(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Average (..., 256) values over groups of coefficients, and return (..., groups).

    `members` is an array (256, groups) whose columns mark or weight the members of each group.
    """
    weights = (members / members.sum(0)).astype(np.float32)
    # Small blocks of rows are faster than single rows, and do not yet wake BLAS's threads.
    blocks = values.reshape(-1, math.gcd(values.size // SIDE**2, 16), SIDE**2)
    return (blocks @ weights).reshape(*values.shape[:-1], -1)


def sector_powers(energy: np.ndarray) -> np.ndarray:
    """Average (patches, 256) squared coefficients over each band's two sectors.

    The result is (2, patches, bands): the power at horizontal frequencies, and at vertical ones.
    """
    return group_means(energy, _SECTOR_WEIGHTS).reshape(-1, 2, BANDS).swapaxes(0, 1)


def mix_channels(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Apply a colour matrix along the first axis of (channels, patches, values)."""
    return (matrix.astype(np.float32) @ planes.swapaxes(0, 1)).swapaxes(0, 1)
