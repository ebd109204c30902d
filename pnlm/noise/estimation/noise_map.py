"""Turns the network's map of the noise into a model's field over the frame and drift in a stack."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...vst.variation import interpolate_field
from ..model import NoiseModel, Numbers
from .quantiles import median
from .sample import CELL, Indices, PatchSample, Placement, backward_difference

# A field or a drift is dropped if its largest factor is less than this many times its smallest.
MIN_VARIATION = 1.1
MOST_CELLS = 512  # A field has at most this many cells each way.
LONGEST_DRIFT = 4096  # Every plane looks the whole drift up, so its length must be bounded.
LEAST_RELATIVE_VARIANCE = 1e-4  # A model's variance is taken to be at least this times σ².
DETAIL_TOLERANCE = 0.5  # Chance can lower the log power of a cell's finest detail by this much.


class NoiseMap(NamedTuple):
    """The noise in each cell. The arrays are (planes, rows, columns, 4), on the grid of patches.

    Attributes
    ----------
    log_variance
        The log of the variance in squared sample values, if there is noise.
    presence
        The gate on the presence of noise, from 0 to 1.
    known
        The fraction of the cell that could be measured. The others mean nothing where it is 0.
    brightness : (planes, rows, columns)
        The mean of each patch.
    varying, drifting
        The gates on variation across the frame, and through the stack.
    """

    log_variance: np.ndarray
    presence: np.ndarray
    known: np.ndarray
    brightness: np.ndarray
    varying: float
    drifting: float


def limit_to_detail(logs: np.ndarray, weights: np.ndarray, sample: PatchSample) -> np.ndarray:
    """Let a cell's log variance exceed the typical one only as far as its finest detail does.

    The network can take a line or an edge for stronger noise. Noise raises the median size of the
    diagonal differences in proportion, and a line does not. Both arrays are (…, 4), with a value
    for each cell, and `weights` is how surely a cell holds noise.
    """
    diagonal = backward_difference(backward_difference(sample.patches, axis=-1), axis=-2)
    cells = abs(diagonal).sum(0).reshape(-1, 2, CELL, 2, CELL).swapaxes(2, 3)
    sizes = np.sort(cells[..., 1:, 1:].reshape(*logs.shape, -1))
    middle = sizes.shape[-1] // 2
    with np.errstate(divide="ignore"):  # A flat cell has no detail, and is not measured.
        detail = 2 * np.log(sizes[..., middle].astype(float))
    is_measured = np.isfinite(detail) & (weights > 0.5)
    if not is_measured.any():
        return logs
    # The ratio of variance to detail is a median in which each cell counts by its variance, so that
    # a noisy photo outweighs the text around it.
    measured, ratios = logs[is_measured], (logs - detail)[is_measured]
    order = np.argsort(ratios)
    totals = np.cumsum(np.exp(measured - measured.max())[order])
    typical, offset = median(measured), ratios[order[np.searchsorted(totals, totals[-1] / 2)]]
    bound = np.maximum(detail + offset + DETAIL_TOLERANCE, typical)
    return np.where(is_measured, np.minimum(logs, bound), logs)


def add_variation(model: NoiseModel, noise: NoiseMap, placement: Placement) -> NoiseModel:
    """Give a model whatever variation of the map its dependence on brightness does not explain.

    The variation is split into one pattern for all planes, which is the field, and one factor for
    each plane, which is the drift. σ becomes the root mean square where there is noise.
    """
    if not (model.sigma and (noise.varying or noise.drifting)):
        return model
    expected = model.variance(noise.brightness).mean(-1, keepdims=True) / model.sigma**2
    expected = np.maximum(expected, LEAST_RELATIVE_VARIANCE)
    logs = noise.log_variance - 2 * math.log(model.sigma) - np.log(expected)
    logs, presence, known = map(_as_cells, (logs, noise.presence, noise.known))
    presence = 1 - noise.varying * (1 - presence)
    weights = known * (presence + 1e-3)

    by_plane = _mean_or_nearby((logs * weights).sum((1, 2))[None], weights.sum((1, 2))[None])[0]
    drift = np.exp(noise.drifting * by_plane)
    factors = presence * np.exp(noise.varying * (logs - noise.drifting * by_plane[:, None, None]))
    field = _mean_or_nearby((factors * known).sum(0), known.sum(0))
    if not (mean := (factors * known).sum() / (weights.sum() / 1.001)):
        return replace(model, sigma=0.0)
    down = _to_equal_cells(placement.rows, placement.height)
    across = _to_equal_cells(placement.columns, placement.width)
    field = down @ (field / mean) @ across.T
    return replace(
        model,
        sigma=model.sigma * math.sqrt(mean * drift.mean()),
        field=tuple(map(tuple, _rounded(field).tolist())) if _varies(field) else (),
        drift=as_drift(drift),
    )


def field_at_patches(model: NoiseModel, sample: PatchSample) -> np.ndarray:
    """Return the model's field at the centre of each of a sample's patches, as (patches,)."""
    if not (model.field and sample.placement):
        return np.ones(sample.patches.shape[1])
    rows, columns, height, width = sample.placement
    y, x = (
        (np.reshape(lines, (-1, side)).mean(1) + 0.5) / size
        for lines, side, size in zip(
            (rows, columns), sample.patches.shape[2:], (height, width), strict=True
        )
    )
    return np.tile(interpolate_field(model.field, y, x).ravel(), sample.planes)


def as_drift(factors: np.ndarray) -> Numbers:
    """Return factors on the variance as a drift with a mean of 1, or none if they hardly vary."""
    return tuple(_rounded(factors / factors.mean()).tolist()) if _varies(factors) else ()


def _varies(factors: np.ndarray) -> bool:
    return bool(factors.max() > MIN_VARIATION * factors.min())


def _rounded(factors: np.ndarray) -> np.ndarray:
    """Round to three significant digits, and 10⁻⁷ or less to 0, which keeps a profile short."""
    scales = 10 ** np.clip(2 - np.floor(np.log10(factors + 1e-30)), 0, 6)
    return np.rint(factors * scales) / scales


def _as_cells(values: np.ndarray) -> np.ndarray:
    """Rearrange (planes, rows, columns, 4) as (planes, 2 × rows, 2 × columns)."""
    planes, rows, columns, _ = values.shape
    cells = values.reshape(planes, rows, columns, 2, 2).swapaxes(2, 3)
    return cells.reshape(planes, 2 * rows, 2 * columns)


def _mean_or_nearby(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Divide 2-D weighted sums by their weights. Cells without weight take the nearest means."""
    if weights.all():
        return sums / weights
    down, across = (0.3 ** abs(np.subtract.outer(range(n), range(n))) + 1e-30 for n in sums.shape)
    nearby = (down @ sums @ across) / (down @ weights @ across)
    return np.divide(sums, weights, out=nearby, where=weights > 0)


def _to_equal_cells(lines: Indices, size: int) -> np.ndarray:
    """Return the matrix that interpolates from a sample's cells to equal cells along an axis."""
    centres = np.reshape(lines, (-1, CELL)).mean(1) + 0.5
    count = min(round(size / CELL), 2 * len(centres), MOST_CELLS)
    return interpolation((np.arange(count) + 0.5) * size / count, centres)


def interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (wanted, known) matrix that interpolates linearly between rising positions."""
    indices = np.arange(len(known))
    return np.maximum(1 - abs(np.interp(wanted, known, indices)[:, None] - indices), 0)
