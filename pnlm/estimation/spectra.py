"""The power of sampled squares in each band of spatial frequency."""

import numpy as np

from ..noise.psd import FREQUENCIES, dct_matrix
from .sample import SIDE

BANDS = len(FREQUENCIES)
_DCT = dct_matrix(SIDE).astype(np.float32)
_DCT_T = np.ascontiguousarray(_DCT.T)
DOWN, ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1)  # each coefficient's two frequencies
_BAND_EDGES = 0.5, 1.9, 2.9, 4.4, 6.4, 8.9, 11.9, 15.9
BAND = np.digitize(np.hypot(DOWN, ACROSS), _BAND_EDGES) - 1  # the mean is in none
BAND_MEMBERS = BAND[:, None] == np.arange(BANDS)
BAND_SHARES = BAND_MEMBERS.sum(0) / BAND_MEMBERS.sum()  # of white noise's variance


def coefficients(squares: np.ndarray) -> np.ndarray:
    """The DCT of (..., 16, 16), as (..., 256).

    It is many small products. A large one would wake BLAS's threads, which then spin on the cores
    that the kernels need.
    """
    return (_DCT @ squares @ _DCT_T).reshape(*squares.shape[:-2], SIDE**2)


def averages(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The means of (..., 256) over each column of `members`, as (..., columns)."""
    weights = (members / members.sum(0)).astype(np.float32)
    return (values[..., None, :] @ weights)[..., 0, :]


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, for (channels, squares, values)."""
    return (matrix.astype(np.float32) @ planes.swapaxes(0, 1)).swapaxes(0, 1)
