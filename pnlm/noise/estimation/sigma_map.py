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

from ...tiles.regions import box_sums
from ...vst.variation import MIN_FACTOR, interpolate_field
from ..model import NoiseModel
from .quantiles import median, quantile
from .sample import SIDE, PatchSample

CELL = SIDE // 2
CELL_SAMPLES = (CELL - 1) ** 2  # The filters of 3 × 3 fit at this many pixels of a cell.
CELL_ERROR = 0.2  # This is the standard error of the log of a full cell's level.
# The rows are the 1-D filters: smoothing, the central and the second difference, and no filter.
FILTERS = np.array([[1, 2, 1], [1, 0, -1], [1, -2, 1], [0, 1, 0]])
SMOOTH, CENTRAL, SECOND, UNFILTERED = range(4)
SMOOTHING_RADII = 1, 2  # Each pass averages similar cells up to this many cells away.
SIMILARITY = 2.0  # Cells are averaged if their levels are within about this many standard errors.
MOST_GUIDE_WEIGHT = 6  # A level counts as no more precise than the mean of this many cells.
# The field starts to follow a deviation at the first number of standard errors, and follows it
# fully from the second.
SIGNIFICANCE = 2.0, 4.0
LEAST_EXCESS = math.log(1.3)  # A smaller excess in log σ is no reason to refine the field.
EVIDENCE = (
    3.5  # In a strip, a cell has an excess from this many standard errors above the quiet ones.
)
FEWEST_CELLS = 10  # This many cells must show an excess.
# Noise has at most these values of `Cells.coarseness` and `Cells.peakedness`: first in one cell,
# and then on average over similar cells nearby.
MOST_COARSENESS = 1.0, 0.35
MOST_PEAKEDNESS = 0.35, 0.15
# These are the same limits for the median over all the cells that have an excess.
MOST_OVERALL_COARSENESS, MOST_OVERALL_PEAKEDNESS = 0.13, 0.1
LEAST_OVERALL_COARSENESS = -0.25
# Correlated noise resembles texture. It needs the first `_whiteness` for a map of the whole frame,
# and the second for a map of the rim, where its position is evidence too.
LEAST_WHITENESS, LEAST_WHITENESS_IN_RIM = 0.6, 0.25
RIM_CONTRAST = 3  # An excess must be this many times as frequent in a rim as further in.
# The finest detail may exceed the model by this much in log σ in the typical cell. Otherwise it
# mostly shows the scene.
MOST_TYPICAL_EXCESS = 0.3
RIM_DIVISOR = 16  # A rim is sought within the frame's shorter side over this number from an edge.
EDGE_EXTRAPOLATION = 0.5  # An outermost cell takes the level this many cells further out.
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


def as_grey(sample: PatchSample, model: NoiseModel) -> np.ndarray:
    """Return the mean of the channels in units of σ, as (patches, 16, 16). Padding becomes NaN."""
    with np.errstate(all="ignore"):
        grey = sample.patches.mean(0) / model.sigma
    grey[np.isinf(grey)] = np.nan
    if sample.padding:
        grey[sample.padding.find(np.moveaxis(sample.patches, 0, -1))] = np.nan
    return grey


def measure_cells(
    sample: PatchSample, model: NoiseModel, detail: np.ndarray | None = None
) -> Cells:
    """Measure the detail in the four cells of each patch, on the mean of the channels.

    If `detail` is given, it is measured in place of the sample's own `as_grey`, and the sample
    supplies only the brightness.
    """
    grey, gains = as_grey(sample, model), _filter_gains(model)
    detail = grey if detail is None else detail
    with np.errstate(all="ignore"):
        fine, down, across = (
            _response(detail, *pair) / gains[pair].item()
            for pair in ((SECOND, SECOND), (CENTRAL, SMOOTH), (SMOOTH, CENTRAL))
        )
        return _as_cells(sample, model, grey, fine, (down + across) / 2)


def measure_across_planes(
    sample: PatchSample, model: NoiseModel, second: np.ndarray, central: np.ndarray
) -> Cells:
    """Measure the cells on the `second` and the `central` difference between a volume's planes.

    Both are scaled like `as_grey`, and keep the variance of independent planes. The level then
    includes all the frequencies within a plane, and the coarseness is that along its normal.
    """
    gain = _filter_gains(model)[UNFILTERED, UNFILTERED].item()
    with np.errstate(all="ignore"):
        fine, coarse = (abs(each[:, 1:-1, 1:-1]) / gain for each in (second, central))
        return _as_cells(sample, model, as_grey(sample, model), fine, coarse)


def _as_cells(
    sample: PatchSample, model: NoiseModel, grey: np.ndarray, fine: np.ndarray, coarse: np.ndarray
) -> Cells:
    """Summarise (patches, 14, 14) absolute responses, whose mean is 1 for the model's σ."""
    is_known = np.isfinite(fine)
    counts = _cell_sums(is_known)

    def cell_means(values: np.ndarray) -> np.ndarray:
        return _cell_sums(np.where(is_known, values, 0)) / counts

    size, brightness = cell_means(fine), cell_means(grey[:, 1:-1, 1:-1]) * float(model.sigma)
    variance = model.variance(np.nan_to_num(brightness)).mean(-1) / model.sigma**2
    statistics = np.log(
        [
            size / np.sqrt(np.maximum(variance, LEAST_RELATIVE_VARIANCE)),
            cell_means(coarse) / size,
            np.sqrt(2 / np.pi * cell_means(fine * fine)) / size,
        ]
    )
    is_measured = np.isfinite(statistics).all(0) & (counts >= CELL)
    arrays = np.where(is_measured, [*statistics, counts / CELL_SAMPLES], 0).astype(np.float32)
    grids = arrays.reshape(4, sample.planes, -1, sample.columns, 2, 2).swapaxes(3, 4)
    return Cells(*grids.reshape(4, sample.planes, -1, 2 * sample.columns))


def _response(patches: np.ndarray, down: int, across: int) -> np.ndarray:
    """Return the absolute response of two `FILTERS` to (patches, 16, 16), as (patches, 14, 14)."""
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
    variances = model.psd().coefficient_variances(np.pad(FILTERS, ((0, 0), (0, 1))))
    of_mean = (variances[0] if model.opponent else variances.mean(0)) / model.channels
    return np.sqrt(2 / np.pi * of_mean)


def _whiteness(model: NoiseModel) -> float:
    """Return the size of the noise's finest detail over its gradient's. It is 1 for white noise."""
    norms = np.linalg.norm(FILTERS, axis=1)
    gains = _filter_gains(model) / np.outer(norms, norms)
    return float(gains[SECOND, SECOND] / max(gains[SMOOTH, CENTRAL], gains[CENTRAL, SMOOTH], 1e-20))


def log_field(model: NoiseModel, cells: Cells) -> np.ndarray:
    """Return the log of the model's field at the centre of each cell, as (rows, columns)."""
    centres = [(np.arange(size) + 0.5) / size for size in cells.level.shape[1:]]
    return np.log(np.maximum(interpolate_field(model.field or ((1.0,),), *centres), MIN_FACTOR))


def log_drift(model: NoiseModel, cells: Cells) -> np.ndarray:
    """Return the log of the model's drift in each plane of the cells, as (planes, 1, 1)."""
    drift = np.maximum(model.drift or [1.0], MIN_FACTOR)
    factors = np.interp(np.linspace(0, 1, len(cells.level)), np.linspace(0, 1, len(drift)), drift)
    return np.log(factors, dtype=np.float32)[:, None, None]


def shows_variation(samples: Sequence[PatchSample], model: NoiseModel) -> bool:
    """Return whether some samples have enough cells of stronger noise to justify a full map."""
    if _whiteness(model) < LEAST_WHITENESS_IN_RIM:
        return False
    measured = [np.reshape(measure_cells(sample, model), (4, -1)) for sample in samples]
    cells = Cells(*np.concatenate(measured, 1))
    if not (is_measured := cells.weight > 0).any():
        return False
    excess = (cells.level - quantile(cells.level[is_measured], 0.25)) * np.sqrt(cells.weight)
    return _is_noise_overall(cells, excess > EVIDENCE * CELL_ERROR, 2 * MOST_OVERALL_COARSENESS)


def _is_noise_overall(cells: Cells, is_excess: np.ndarray, most_coarseness: float) -> bool:
    """Return whether the cells with an excess are many, and look like noise when taken together.

    Edges and stars are left out, so that they cannot hide the noise around them.
    """
    candidates = is_excess & (cells.coarseness < MOST_COARSENESS[0])
    return bool(
        np.count_nonzero(candidates) >= FEWEST_CELLS
        and LEAST_OVERALL_COARSENESS < median(cells.coarseness[candidates]) < most_coarseness
        and median(cells.peakedness[candidates]) < MOST_OVERALL_PEAKEDNESS
    )


def refine_field(model: NoiseModel, cells: Cells) -> NoiseModel:
    """Return the model with a field on the grid of `cells`, or as it is if they show no reason."""
    logs = refine_log_fields(model, cells, layers=np.zeros(len(cells.level), int))
    if logs is None:
        return model
    factors = np.exp(logs[0])
    mean = float(np.average(factors, weights=cells.weight.sum(0)))
    field = tuple(map(as_factors, factors / mean))
    return replace(model, sigma=model.sigma * math.sqrt(mean), field=field)


def refine_log_fields(
    model: NoiseModel,
    cells: Cells,
    layers: np.ndarray,
    most_coarseness: float = MOST_OVERALL_COARSENESS,
) -> np.ndarray | None:
    """Return the log of a refined field for each layer, or None if the cells show no reason.

    `layers` (planes,) numbers the groups of planes that share a field, from 0. The result is
    (layers, rows, columns). The model's own level is kept in the typical cell. The cells with an
    excess count as noise if their median coarseness is below `most_coarseness`.
    """
    pooled = pool_planes(cells._replace(level=cells.level - log_drift(model, cells) / 2), layers)
    is_measured, is_plain = pooled.weight > 0, _looks_like_noise(pooled, averaged=False)
    if not is_plain.any():
        return None
    prior = log_field(model, cells) / 2
    if (typical := _typical_excess(pooled.level, prior, is_plain)) > MOST_TYPICAL_EXCESS:
        return None
    # An error in the model's power spectrum shifts every cell alike. It must not make texture pass.
    pooled = pooled._replace(
        level=pooled.level - typical,
        coarseness=pooled.coarseness - min(median(pooled.coarseness[is_plain]), 0),
    )
    smooth = smooth_cells(pooled._replace(weight=pooled.weight * is_plain))
    errors = CELL_ERROR / np.sqrt(np.maximum(smooth.weight, 1e-20))
    excess = smooth.level - quantile(smooth.level[is_plain], 0.25)
    is_excess = is_measured & (excess > np.maximum(LEAST_EXCESS, SIGNIFICANCE[1] * errors))

    passing = (
        zone
        for zone in _zones(model, is_measured, is_excess)
        if _is_noise_overall(pooled, is_excess & zone, most_coarseness)
    )
    if (zone := next(passing, None)) is None:
        return None
    is_noise = zone & _looks_like_noise(smooth, averaged=True) & (is_plain | ~is_measured)
    level = smooth.level + _rise_towards_edge(smooth.level, is_measured) * (smooth.level > prior)
    change = np.where(is_noise | (level < prior), level - prior, 0)
    return 2 * (prior + change * np.interp(abs(change) / errors, SIGNIFICANCE, (0, 1)))


def _typical_excess(level: np.ndarray, prior: np.ndarray, is_plain: np.ndarray) -> float:
    """Return by how much the level of the plain cells exceeds the model's as a whole, in log σ.

    It is the median difference. A model that misses the variation is too high in most cells and
    yet right on average, so a shortfall counts only as far as the mean variance shows it too.
    """
    level, prior = level[is_plain].astype(float), np.broadcast_to(prior, level.shape)[is_plain]
    in_variance = math.log(np.exp(2 * level).mean() / np.exp(2 * prior).mean()) / 2
    return max(float(median(level - prior)), min(in_variance, 0))


def _zones(model: NoiseModel, is_measured: np.ndarray, is_excess: np.ndarray) -> list[np.ndarray]:
    """Return the sets of cells in which the field may be raised, the largest first.

    The rim is also tried alone, so that texture in the middle of the frame cannot hide it.
    """
    whiteness = _whiteness(model)
    zones = [np.ones_like(is_measured)] if whiteness >= LEAST_WHITENESS else []
    rim = _near_edge(is_measured, max(min(is_measured.shape[1:]) // RIM_DIVISOR, 2))
    in_rim, further_in = (
        int((is_excess & part).sum()) / max(int((is_measured & part).sum()), 1)
        for part in (rim, ~rim)
    )
    is_rim_distinct = whiteness >= LEAST_WHITENESS_IN_RIM and in_rim > RIM_CONTRAST * further_in
    return [*zones, rim] if is_rim_distinct else zones


def _looks_like_noise(cells: Cells, averaged: bool) -> np.ndarray:
    """Return which cells look like noise. The limits are tighter for cells that were `averaged`."""
    return (
        (cells.weight > 0)
        & (cells.coarseness < MOST_COARSENESS[averaged])
        & (cells.peakedness < MOST_PEAKEDNESS[averaged])
    )


def _rise_towards_edge(level: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """Return how much the level of each outermost cell rises from its centre towards the edge.

    The last rows of a rim are by far the noisiest, and a cell's mean understates them. The rise is
    extrapolated from the quietest neighbour. It is 0 for all other cells.
    """
    padded = np.pad(np.where(is_measured, level, np.inf), ((0, 0), (1, 1), (1, 1)), "edge")
    _, rows, columns = level.shape
    quietest = np.min([padded[:, y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3)], 0)
    slope = np.maximum(level - quietest - CELL_ERROR / 2, 0)
    return EDGE_EXTRAPOLATION * slope * _near_edge(is_measured, 1)


def _near_edge(is_measured: np.ndarray, width: int) -> np.ndarray:
    """Return which cells are within `width` cells of the frame's edge or of missing data."""
    outside = np.pad(~is_measured, ((0, 0), (width, width), (width, width)), constant_values=True)
    return box_sums(outside, 2 * width + 1)  # On booleans, a sum says whether any is true.


def pool_planes(cells: Cells, layers: np.ndarray) -> Cells:
    """Average the cells over the planes of each layer."""
    weighted = np.array([*(each * cells.weight for each in cells[:3]), cells.weight])
    sums = np.stack([weighted[:, layers == layer].sum(1) for layer in range(layers.max() + 1)], 1)
    return _from_weighted_sums(sums)


def smooth_cells(cells: Cells) -> Cells:
    """Average each cell with those nearby in its plane that have a similar level.

    This keeps a thin rim, whatever its direction. The result's `weight` is the total that was used.
    """
    result, (_, rows, columns) = cells, cells.level.shape
    for radius in SMOOTHING_RADII:
        widths = (0, 0), (radius, radius), (radius, radius)
        *statistics, weight, guide = (np.pad(each, widths) for each in (*cells, result.level))
        # A cell without data takes the plain mean of its neighbours.
        precision = np.minimum(result.weight, MOST_GUIDE_WEIGHT) / (
            2 * (SIMILARITY * CELL_ERROR) ** 2
        )
        sums = np.zeros((4, *cells.level.shape), np.float32)
        for y, x in np.ndindex(2 * radius + 1, 2 * radius + 1):
            near = slice(None), slice(y, y + rows), slice(x, x + columns)
            similar = weight[near] * np.exp(-np.square(guide[near] - result.level) * precision)
            sums += [*(similar * each[near] for each in statistics), similar]
        result = _from_weighted_sums(sums)
    return result


def _from_weighted_sums(sums: np.ndarray) -> Cells:
    """Divide the weighted sums of the three statistics by the total weight, which comes last."""
    level, coarseness, peakedness = sums[:3] / np.maximum(sums[3], 1e-20)
    return Cells(level, coarseness, peakedness, sums[3])
