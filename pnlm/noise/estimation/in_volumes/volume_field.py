"""Measures how a volume's noise varies with position, and states that as a field and a drift.

The network sees one plane at a time. The differences between planes add what only 3-D can show.
"""

import math
from dataclasses import replace

import numpy as np

from ...model import NoiseModel
from .. import sigma_map
from ..estimate import MIN_VARIATION
from ..quantiles import median
from ..sample import SIDE, spread_indices
from ..sigma_map import as_factors
from .volume_sample import Orientation, VolumeGrid, VolumeSample, cut_patches

LONGEST_DRIFT, MOST_FIELD_CELLS = 4096, 64  # The model has at most this many factors each way.
LEAST_WEIGHT = 1e-3  # A cell without data has this weight, so that every factor is defined.
SEPARATION_STEPS = 3
# A volume's anatomy shows in every cell, so stronger noise is accepted up to a higher coarseness.
MOST_COARSENESS = 0.25
MOST_STREAK_COARSENESS = 0.7  # A cell that is coarser within its plane shows the scene.
# Noise that is independent from plane to plane has at most this coarseness and this peakedness.
INDEPENDENCE_TOLERANCE = 0.1
OVERALL_INDEPENDENCE_TOLERANCE = 0.04  # This is the limit for the median coarseness of all cells.
MOST_MISSED = math.log(2)  # The model may have missed at most this much of log σ.
SERIES_TOLERANCE = 1.2  # σ may be up to this many times what the change between volumes allows.


def measure_factors(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the factor on the variance in each cell, and the cell's weight.

    Both are (volumes, planes, rows, columns). The model's field is refined on the second difference
    between planes, which keeps the noise and removes most of a scene that is smooth in 3-D.
    """
    second, central = _differences_between_planes(sample, orientation, model) or (None, None)
    cells = sigma_map.measure_cells(orientation.patches, model, second)

    # Each layer of planes, about as thick as a block, gets a field of its own.
    planes, depth = len(orientation.indices[0]), sample.voxels.shape[orientation.axes[0] + 1]
    layers = np.arange(planes) * min(max(depth // SIDE, 1), planes) // planes
    layers = np.tile(layers, len(sample.voxels))
    fields = sigma_map.refine_log_fields(model, cells, layers, MOST_COARSENESS)
    if fields is None:
        logs = sigma_map.log_field(model, cells)
    else:
        middles = np.bincount(layers[:planes], np.arange(planes)) / np.bincount(layers[:planes])
        to_planes = _interpolation(np.tile(np.arange(planes), len(sample.voxels)), middles)
        logs = np.tensordot(to_planes, fields, 1)
    logs = logs + sigma_map.log_drift(model, cells)
    if second is not None and central is not None:
        across = sigma_map.measure_across_planes(orientation.patches, model, second, central)
        logs = logs + _missed_noise(cells, across._replace(level=across.level - logs / 2), layers)
    shape = -1, planes, *cells.weight.shape[1:]
    return logs.reshape(shape), cells.weight.reshape(shape) + LEAST_WEIGHT


def _missed_noise(
    within: sigma_map.Cells, across: sigma_map.Cells, layers: np.ndarray
) -> np.ndarray:
    """Return the log of the factor, at least 1, by which each cell's variance must be raised.

    Streaks, as in CT, look like a scene within one plane. They are noise if they are Gaussian and
    independent from plane to plane. The level of `across` is relative to the refined model.
    Unrelated planes are independent too, but they are far coarser `within` a plane than noise is.
    """
    in_plane, pooled = (sigma_map.pool_planes(each, layers) for each in (within, across))
    is_measured = (pooled.weight > 0) & (in_plane.weight > 0)
    if not (
        is_measured.any()
        and median(in_plane.coarseness[is_measured]) < MOST_COARSENESS
        and median(pooled.coarseness[is_measured]) < OVERALL_INDEPENDENCE_TOLERANCE
    ):
        return np.zeros_like(across.level)
    is_plain = is_measured & (in_plane.coarseness < MOST_STREAK_COARSENESS)
    smooth = sigma_map.smooth_cells(pooled._replace(weight=pooled.weight * is_plain))
    is_noise = is_plain & (
        np.maximum(smooth.coarseness, smooth.peakedness) < INDEPENDENCE_TOLERANCE
    )
    standard_errors = smooth.level * np.sqrt(smooth.weight) / sigma_map.CELL_ERROR
    excess = smooth.level * np.interp(standard_errors, sigma_map.SIGNIFICANCE, (0, 1))
    return 2 * (np.minimum(excess, MOST_MISSED) * is_noise)[layers]


def _differences_between_planes(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each patch's second and central difference along the normal, or None for two planes.

    They are scaled like `sigma_map.as_grey`, and keep the variance of independent planes. At the
    face of a block they are taken one plane further in.
    """
    axes, (planes, rows, columns) = orientation.axes, orientation.indices
    positions = np.array(sample.grid.indices[axes[0]])
    if not len(inner := np.flatnonzero(positions[2:] - positions[:-2] == 2) + 1):
        return None
    nearest, padding = inner[abs(planes[:, None] - inner).argmin(1)], orientation.patches.padding
    before, middle, after = (
        sigma_map.as_grey(cut_patches(sample, axes, (at, rows, columns), padding), model)
        for at in (nearest - 1, nearest, nearest + 1)
    )
    return (before - 2 * middle + after) / math.sqrt(6), (after - before) / math.sqrt(2)


def bound_by_series(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel, logs: np.ndarray
) -> NoiseModel:
    """Lower σ if the volumes of a series differ by less than the model's noise would make them.

    The model then includes detail that all the volumes share, which is signal. `logs` is from
    `measure_factors`. Identical volumes say nothing about the noise.
    """
    if (volumes := len(sample.voxels)) == 1:
        return model
    grey = sigma_map.as_grey(orientation.patches, model)
    change = (grey - np.roll(grey, len(grey) // volumes, 0)) / math.sqrt(2)
    cells = sigma_map.measure_cells(orientation.patches, model, change)
    if not (is_measured := cells.weight > 0).any():
        return model
    fine = cells.level - logs.reshape(cells.level.shape) / 2
    level = max(float(median(each[is_measured])) for each in (fine, fine + cells.coarseness))
    return replace(model, sigma=model.sigma * min(SERIES_TOLERANCE * math.exp(level), 1))


def in_image_axes(
    model: NoiseModel,
    logs: np.ndarray,
    weights: np.ndarray,
    orientation: Orientation,
    grid: VolumeGrid,
) -> NoiseModel:
    """Give a model the field and the drift, in the image's axes, that best fit `measure_factors`.

    σ becomes the root mean square over the data alone, so padding does not dilute it.
    """
    if not np.ptp(logs):
        return replace(model, field=(), drift=())
    sigma = model.sigma * math.sqrt(np.average(np.exp(logs), weights=weights))
    used = zip(orientation.axes, orientation.indices, logs.shape[1:], strict=True)
    centres = {
        axis: np.array(grid.indices[axis])[indices].reshape(count, -1).mean(1)
        for axis, indices, count in used
    }
    to_image = 0, *(np.argsort(orientation.axes) + 1)
    field, drift = _separate(logs.transpose(to_image), weights.transpose(to_image))

    down, across = (_to_equal_cells(centres[axis], grid.shape[axis]) for axis in (1, 2))
    field = down @ field @ across.T
    volume, z = grid.locate(np.array(spread_indices(math.prod(grid.plane_shape), LONGEST_DRIFT)))
    by_volume = _interpolation(volume, np.array(grid.volumes)) @ drift
    drift = (by_volume * _interpolation(z, centres[0])).sum(1)
    return replace(
        model,
        sigma=sigma,
        field=tuple(map(as_factors, np.exp(field))) if np.ptp(field) > MIN_VARIATION else (),
        drift=as_factors(np.exp(drift)) if np.ptp(drift) > MIN_VARIATION else (),
    )


def _separate(logs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit (volumes, z, y, x) logs by the sum of a field (y, x) and a drift (volumes, z).

    It alternates weighted least squares. The exponential of each part has a weighted mean of 1.
    """
    field = np.zeros(logs.shape[2:])
    for _ in range(SEPARATION_STEPS):
        drift = np.average(logs - field, (2, 3), weights)
        field = np.average(logs - drift[..., None, None], (0, 1), weights)
    field -= np.log(np.average(np.exp(field), weights=weights.sum((0, 1))))
    return field, drift - np.log(np.average(np.exp(drift), weights=weights.sum((2, 3))))


def _to_equal_cells(centres: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix that interpolates from `centres` to equal cells along an axis of `size`."""
    count = min(2 * len(centres), size, MOST_FIELD_CELLS)
    return _interpolation((np.arange(count) + 0.5) * size / count - 0.5, centres)


def _interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (wanted, known) matrix that interpolates linearly between rising positions."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], 1)
