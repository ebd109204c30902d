"""Measures the noise of a series of volumes from what the volumes do not have in common.

The signal of such a series lies in a few principal components. Independent noise fills all of them
alike, so the eigenvalues of the others stay between the edges of the Marchenko-Pastur distribution.
Arrays here have the volumes on their first axis, and NaN marks a sample that must not be used.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..quantiles import median

MAD_TO_SIGMA = 1.4826
CELLS_PER_VOLUME = 16  # A covariance matrix needs at least this many 2 × 2 cells for each volume.
FEWEST_CELLS = 128
# A volume is derived from the others if they predict it to within this fraction of the noise.
DERIVED_RESIDUAL = 0.2
# Noise counts as independent if its weakest component has this fraction of the median's variance.
LEAST_FLATNESS = 0.6
# At this regression weight of adjacent volumes, joining them is no better than taking each alone.
# In a shorter series, such as a few echoes, the anatomy alone can give them that weight.
MOST_NEIGHBOUR_WEIGHT, FEWEST_FOR_TIME_FILTER = 0.28, 8
# The volumes' noise levels are known to a few percent, which widens the distribution by this much.
EDGE_TOLERANCE = 1.15
HAAR_SCALES = 3  # Faint anatomy stands above the noise only at the coarser scales.
CLEAR_DETAIL = 3  # A coefficient of this many σ counts as half a detail.
LEAST_SAVING = 0.1  # The components must save this fraction of the detail that could be saved.
RIDGE = 1e-9  # This is added to the diagonal of a correlation matrix, so that it has an inverse.


class SeriesSurvey(NamedTuple):
    """What the finest detail in the flat parts of some volumes says about their noise.

    `members` are the indices of the volumes that can be denoised together, if there are any.
    `levels` (volumes,) has the standard deviation of each one's finest noise, or 0 if it has none.
    `brightness` (volumes, cells) has the local means at which that was measured.
    """

    members: tuple[int, ...]
    levels: np.ndarray
    brightness: np.ndarray


def marchenko_pastur_edges(variables: float, samples: float) -> tuple[float, float]:
    """Return the lowest and the highest eigenvalue of the sample covariance of unit noise."""
    root = math.sqrt(variables / samples)
    return (1 - root) ** 2, (1 + root) ** 2


def find_usable(volumes: np.ndarray) -> np.ndarray:
    """Return which samples of (volumes, z, y, x) are finite and lie outside constant areas."""
    is_constant = np.ones(volumes.shape, bool)
    for axis in -1, -2:
        for shift in -1, 1:
            is_constant &= volumes == np.roll(volumes, shift, axis)
    return np.isfinite(volumes) & ~is_constant


def survey(volumes: np.ndarray) -> SeriesSurvey:
    """Find which of the volumes (volumes, z, y, x) can help each other, and measure their noise.

    A volume is left out if it is mostly missing, or a copy or a combination of the others. All are
    left out if their noise is correlated, as it is after a filter along the series, or if they have
    too little in common.
    """
    usable = find_usable(volumes)
    counts = usable.sum((1, 2, 3))
    present = np.flatnonzero(2 * counts >= median(counts))
    cells, *coarser = _haar_cells(volumes, np.asarray(usable[present].all(0)))
    levels = np.zeros(len(volumes))
    if cells.shape[2] < max(CELLS_PER_VOLUME * len(present), FEWEST_CELLS):
        return SeriesSurvey((), levels, cells[0])

    # Flatness is judged by the other two details, so the choice does not bias the diagonal one.
    slope = np.square(cells[1:3, present]).sum((0, 1))
    is_flat = slope <= median(slope)
    brightness, detail = cells[0][:, is_flat] / 2, cells[3][:, is_flat]
    levels[present] = _robust_sigmas(detail[present])
    members = _without_derived(detail, np.flatnonzero(levels > 0))
    if len(members) < 2:
        return SeriesSurvey((), levels, brightness)

    # A regression on the other volumes removes the fine anatomy. It also fits some of the noise.
    detail, count = detail[members], detail.shape[1]
    weights = _regression_weights(detail)
    residual = weights @ detail
    levels[members] = _robust_sigmas(residual) * math.sqrt(count / (count - len(members)))
    scales = levels[members, None]
    can_help = (
        scales.all()
        and not _is_filtered_in_time(weights)
        and _has_flat_spectrum(detail / scales)
        and _components_are_sparser(np.concatenate([cells, *coarser], 2)[:, members] / scales)
    )
    return SeriesSurvey(tuple(members.tolist()) if can_help else (), levels, brightness)


def _haar_cells(volumes: np.ndarray, usable: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each scale of the planes' orthonormal Haar transform, where `usable` (z, y, x) is set.

    Each is (4, volumes, cells), and holds a 2 × 2 cell's sum, two slopes and diagonal detail.
    """
    for _ in range(HAAR_SCALES):
        height, width = (size - size % 2 for size in volumes.shape[-2:])
        corners = [np.s_[..., y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]
        usable = np.all([usable[corner] for corner in corners], 0)
        a, b, c, d = (volumes[corner][:, usable] / 2 for corner in corners)
        yield np.array([a + b + c + d, a + b - c - d, a - b + c - d, a - b - c + d])
        volumes = np.sum([volumes[corner] for corner in corners], 0) / 2


def _components_are_sparser(cells: np.ndarray) -> bool:
    """Return whether the principal components hold less detail than the volumes themselves.

    `cells` is from `_haar_cells`, in units of the noise. A denoiser's error grows with the number
    of coefficients that stand above the noise. Mixing volumes that do not match, as after large
    movements, spreads every edge over all the components and so raises that number.
    """

    def count_detail(details: np.ndarray) -> np.ndarray:
        energy = np.square(details)
        return (energy / (energy + CLEAR_DETAIL**2)).mean((0, 2))

    _, axes = principal_components(cells[0])
    before, after = count_detail(cells[1:]), count_detail(axes @ cells[1:])
    saving, most = before.mean() - after.mean(), before.mean() - after.min()
    return bool(saving > LEAST_SAVING * abs(most))


def _robust_sigmas(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each row of zero-mean values, without their outliers.

    The median alone would move in steps on integer data, so it only sets the limit for outliers.
    """
    limits = 5 * MAD_TO_SIGMA * np.array([median(abs(row)) for row in values])
    is_inlier = abs(values) <= limits[:, None]
    return np.sqrt(np.square(values * is_inlier).sum(1) / is_inlier.sum(1))


def _regression_weights(values: np.ndarray) -> np.ndarray:
    """Return the matrix that turns each row into its residual after a regression on the others."""
    covariance = values @ values.T
    precision = np.linalg.inv(covariance + RIDGE * np.diag(np.diag(covariance)))
    return precision / np.diag(precision)[:, None]


def _without_derived(detail: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Drop volumes until none is predicted by the rest. An average goes before its parts.

    Fine anatomy is predictable too. So what a volume has of its own is compared with the typical
    principal component, which is noise, if that is weaker than the volume itself.
    """
    if len(members) < 2:
        return members
    covariance = detail[members] @ detail[members].T
    eigenvalues = np.linalg.eigvalsh(covariance)
    eigenvalues = eigenvalues[eigenvalues > RIDGE * covariance.diagonal().min()]
    limits = DERIVED_RESIDUAL**2 * np.minimum(covariance.diagonal(), _lower_median(eigenvalues))
    kept = np.arange(len(members))
    while len(kept) > 1:
        part = covariance[np.ix_(kept, kept)]
        unexplained = 1 / np.diag(np.linalg.inv(part + RIDGE * np.diag(np.diag(part))))
        is_derived = unexplained < limits[kept]
        if not is_derived.any():
            break
        kept = np.delete(kept, np.where(is_derived, unexplained, np.inf).argmin())
    return members[kept]


def _is_filtered_in_time(weights: np.ndarray) -> bool:
    """Return whether, by `_regression_weights`, a volume's neighbours predict its noise.

    Shared anatomy is predicted as well by the volumes that are two steps away.
    """
    if len(weights) < FEWEST_FOR_TIME_FILTER:
        return False
    near, far = (-np.mean([weights.diagonal(lag), weights.diagonal(-lag)]) for lag in (1, 2))
    return bool(near - far > MOST_NEIGHBOUR_WEIGHT)


def _has_flat_spectrum(detail: np.ndarray) -> bool:
    """Return whether the weaker half of the principal components are about equally strong."""
    eigenvalues = np.linalg.eigvalsh(detail @ detail.T)
    lower_edge, _ = marchenko_pastur_edges(*detail.shape)
    return bool(eigenvalues[0] > LEAST_FLATNESS * lower_edge * _lower_median(eigenvalues))


def _lower_median(rising: np.ndarray) -> float:
    return float(rising[(len(rising) - 1) // 2])


def principal_components(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising variances and the axes, as rows, of samples (volumes, count)."""
    centred = samples - samples.mean(1, keepdims=True, dtype=float)
    variances, axes = np.linalg.eigh(centred @ centred.T / samples.shape[1])
    return variances, axes.T


def noise_direction(samples: np.ndarray) -> np.ndarray:
    """Return a unit vector (volumes,) along which samples (volumes, count) hold the least signal.

    The weakest component alone lies at the lower Marchenko-Pastur edge, below the true variance.
    So the vector mixes all the components up to the upper edge that this implies.
    """
    variances, axes = principal_components(samples)
    lower_edge, upper_edge = marchenko_pastur_edges(*samples.shape)
    is_noise = variances <= EDGE_TOLERANCE * abs(variances[0]) * upper_edge / lower_edge
    return axes[is_noise].sum(0) / math.sqrt(np.count_nonzero(is_noise))
