"""Refines a model's field, so that it follows sharp changes such as the noisy rim of a stack.

The noise is measured in cells of 8 × 8 pixels, from the finest detail. That detail includes some of
the scene, so it is an upper bound. The field is therefore lowered wherever the detail is clearly
weaker than the model says. It is raised only where the detail is clearly stronger and also looks
like the model's noise: it is Gaussian, and has no excess at lower frequencies, as texture has.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..noise.model import NoiseModel
from ..noise.psd import NoisePSD
from ..vst.variation import interpolate_field
from .quantiles import median
from .sample import SIDE, PatchSample

CELL = SIDE // 2
CELL_SAMPLES = (CELL - 1) ** 2  # The filters of 3 × 3 fit at this many pixels of a cell.
CELL_ERROR = 0.2  # This is the standard error of the log of a full cell's level.
# The rows are the 1-D filters: binomial smoothing, the central and the second difference.
FILTERS = np.array([[1, 2, 1], [1, 0, -1], [1, -2, 1]])
SMOOTHING_RADII = 1, 2  # Each pass averages similar cells up to this many cells away.
SIMILARITY = 2.0  # Cells are averaged if their levels are within about this many standard errors.
# The field starts to follow a deviation at the first number of standard errors, and follows it
# fully from the second.
SIGNIFICANCE = 2.0, 4.0
LEAST_EXCESS = math.log(1.4)  # A smaller excess in log σ is no reason to refine the field.
FEWEST_CELLS = 6  # This many cells must show such an excess.
LEAST_NOISE_FRACTION = 0.4  # This fraction of the cells with an excess must look like noise.
# Noise has at most these values of `Cells.coarseness` and `Cells.peakedness`, in one cell and on
# average over similar cells.
MOST_COARSENESS = 0.6, 0.2
MOST_PEAKEDNESS = 0.35, 0.15
LEAST_RELATIVE_VARIANCE = 0.01  # The model's variance is taken to be at least this times σ².


class Cells(NamedTuple):
    """The statistics of the detail in each cell. All arrays are (planes, rows, columns).

    Attributes
    ----------
    level
        The log of the finest detail's size, relative to the model's noise without its field.
    coarseness
        The log of the gradient's size relative to the finest detail. It is 0 for the model's noise.
    peakedness
        The log of the finest detail's RMS relative to its mean size. It is 0 for Gaussian noise.
    weight
        The fraction of the cell that could be measured. The other arrays are 0 where this is 0.
    """

    level: np.ndarray
    coarseness: np.ndarray
    peakedness: np.ndarray
    weight: np.ndarray


def as_factors(factors: np.ndarray) -> tuple[float, ...]:
    """Round to three significant digits, which keeps a saved profile short."""
    return tuple(float(f"{factor:.3g}") for factor in factors.tolist())


def measure_cells(sample: PatchSample, model: NoiseModel) -> Cells:
    """Measure the detail in the four cells of each patch, on the mean of the channels."""
    with np.errstate(all="ignore"):
        grey = (sample.patches.mean(0) / model.sigma).astype(np.float32)
        if sample.padding:
            grey[sample.padding.find(np.moveaxis(sample.patches, 0, -1))] = np.nan
        fine = _response(grey, 2, 2)
        is_known = np.isfinite(fine)
        counts = _cell_sums(is_known)

        def cell_means(values: np.ndarray) -> np.ndarray:
            return _cell_sums(np.where(is_known, values, 0)) / counts

        gains = _filter_gains(model)
        size = cell_means(fine)
        down = cell_means(_response(grey, 1, 0)) / gains[1, 0]
        across = cell_means(_response(grey, 0, 1)) / gains[0, 1]
        brightness = cell_means(grey[:, 1:-1, 1:-1]) * float(model.sigma)
        variance = model.variance(np.nan_to_num(brightness)).mean(-1) / model.sigma**2
        statistics = np.log(
            [
                size / gains[2, 2] / np.sqrt(np.maximum(variance, LEAST_RELATIVE_VARIANCE)),
                (down + across) / 2 / (size / gains[2, 2]),
                np.sqrt(2 / np.pi * cell_means(fine * fine)) / size,
            ]
        )
    is_measured = np.isfinite(statistics).all(0) & (counts >= CELL)
    arrays = np.where(is_measured, [*statistics, counts / CELL_SAMPLES], 0).astype(np.float32)
    grids = arrays.reshape(4, sample.planes, -1, sample.columns, 2, 2).swapaxes(3, 4)
    cells = Cells(*grids.reshape(4, sample.planes, -1, 2 * sample.columns))
    return cells


def _response(patches: np.ndarray, down: int, across: int) -> np.ndarray:
    """Return the size of the response of two `FILTERS` to (patches, 16, 16), as (patches, 14, 14)."""
    for axis, row in (1, down), (2, across):
        first, middle, last = (
            patches[(*[slice(None)] * axis, slice(start, start + SIDE - 2))] for start in range(3)
        )
        a, b, c = FILTERS[row].tolist()
        patches = a * first + b * middle + c * last
    return abs(patches)


def _cell_sums(values: np.ndarray) -> np.ndarray:
    """Sum (patches, 14, 14) values over each quadrant, to give (patches, 2, 2)."""
    halves = values.reshape(-1, 2, CELL - 1, SIDE - 2).sum(2, dtype=np.float32)
    return halves.reshape(-1, 2, 2, CELL - 1).sum(3)


def _filter_gains(model: NoiseModel) -> np.ndarray:
    """Return the mean size of the response of each pair of `FILTERS` to the noise, in units of σ.

    The result is (filter down, filter across), for the mean of the channels.
    """
    variances = NoisePSD.from_radial(np.array(model.spectra)).coefficient_variances(FILTERS)
    of_mean = (variances[0] if model.opponent else variances.mean(0)) / model.channels
    return np.sqrt(2 / np.pi * of_mean)


def _looks_like_noise(cells: Cells, averaged: bool) -> np.ndarray:
    return (
        (cells.weight > 0)
        & (cells.coarseness < MOST_COARSENESS[averaged])
        & (cells.peakedness < MOST_PEAKEDNESS[averaged])
    )


def _smooth(cells: Cells) -> Cells:
    """Average (rows, columns) cells with those nearby that have a similar level.

    This keeps a thin rim, whatever its direction. The result's `weight` is the total that was used.
    """
    result, (rows, columns) = cells, cells.level.shape
    for radius in SMOOTHING_RADII:
        *statistics, weight = np.pad(cells, ((0, 0), (radius, radius), (radius, radius)))
        guide = np.pad(result.level, radius)
        precision = result.weight / (2 * (SIMILARITY * CELL_ERROR) ** 2)
        sums = np.zeros((4, rows, columns), np.float32)
        for y, x in np.ndindex(2 * radius + 1, 2 * radius + 1):
            near = slice(y, y + rows), slice(x, x + columns)
            similar = weight[near] * np.exp(-np.square(guide[near] - result.level) * precision)
            sums += [*(similar * each[near] for each in statistics), similar]
        result = Cells(*(sums[:3] / np.maximum(sums[3], 1e-20)), sums[3])
    return result


def _pool_planes(cells: Cells, model: NoiseModel) -> Cells:
    """Average the cells over the planes, once the model's drift has been taken out."""
    positions = np.linspace(0, 1, len(cells.level))
    drift = np.interp(positions, np.linspace(0, 1, len(model.drift) or 1), model.drift or [1.0])
    level = cells.level - 0.5 * np.log(drift, dtype=np.float32)[:, None, None]
    total = cells.weight.sum(0)
    statistics = level, cells.coarseness, cells.peakedness
    means = [(each * cells.weight).sum(0) / np.maximum(total, 1e-20) for each in statistics]
    return Cells(*means, total)


def shows_variation(samples: Sequence[PatchSample], model: NoiseModel) -> bool:
    """Return whether some samples have enough cells of stronger noise to justify a full map."""
    found = 0
    for sample in samples:
        cells = measure_cells(sample, model)
        is_noise = _looks_like_noise(cells, averaged=True)
        if is_noise.any():
            typical = min(float(median(cells.level[cells.weight > 0])), 0)
            excess = (cells.level - typical)[is_noise] * np.sqrt(cells.weight[is_noise])
            found += np.count_nonzero(excess > 3 * CELL_ERROR)
    return found >= FEWEST_CELLS


def refine_field(model: NoiseModel, cells: Cells) -> NoiseModel:
    """Return the model with a field on the grid of `cells`, or as it is if they show no reason."""
    pooled = _pool_planes(cells, model)
    is_plain = _looks_like_noise(pooled, averaged=False)
    if not is_plain.any():
        return model
    smooth = _smooth(pooled._replace(weight=pooled.weight * is_plain))
    is_noise = _looks_like_noise(smooth, averaged=True) & (is_plain | (pooled.weight == 0))

    typical = float(median(smooth.level[is_plain]))
    errors = CELL_ERROR / np.sqrt(np.maximum(smooth.weight, 1e-20))
    quiet = min(typical, 0)
    is_excess = (pooled.weight > 0) & (
        np.where(is_plain, smooth.level, pooled.level) - quiet
        > np.maximum(LEAST_EXCESS, SIGNIFICANCE[1] * errors)
    )
    found = np.count_nonzero(is_excess & is_noise)
    DEBUG.append((int(found), int(is_excess.sum()), int((is_excess&(pooled.coarseness<1)).sum()), round(float(np.median(pooled.coarseness[is_excess&(pooled.coarseness<1)])),2) if found else 0))
    if found < max(FEWEST_CELLS, LEAST_NOISE_FRACTION * np.count_nonzero(is_excess)):
        return model

    centres = [(np.arange(size) + 0.5) / size for size in is_plain.shape]
    prior = 0.5 * np.log(interpolate_field(model.field or ((1.0,),), *centres))
    change = np.where(is_noise | (smooth.level < prior), smooth.level - prior, 0)
    change *= np.interp(abs(change) / errors, SIGNIFICANCE, (0, 1))
    factors = np.exp(2 * (prior + change))
    mean = float(np.average(factors, weights=pooled.weight))
    field = tuple(map(as_factors, factors / mean))
    return replace(model, sigma=model.sigma * math.sqrt(mean), field=field)
DEBUG=[]
