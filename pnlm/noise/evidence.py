"""Which of the sampled squares can show noise, and their spectra."""

from dataclasses import dataclass

import numpy as np

from . import repair, spectra
from .order import median
from .sample import SIDE, Sample

# The variance of a unit Gaussian, against the share of it that is clipped on one side.
_CLIPPED = (0, 0.0013, 0.0228, 0.0668, 0.1587, 0.3085, 0.5, 0.6915)
_KEPT = (1, 0.9975, 0.9602, 0.8884, 0.7511, 0.5534, 0.3408, 0.1705)


@dataclass(frozen=True)
class Evidence:
    """Squares that can show noise, as (channels, squares, ...)."""

    values: np.ndarray
    means: np.ndarray
    dct: np.ndarray  # in multiples of `unit`, which keeps its squares within float32
    unit: np.float64
    step: float
    kept: np.ndarray  # (2, channels, squares): the variance left by clipping at black and at white

    def powers(self, rotation: np.ndarray | None = None) -> np.ndarray:
        """Band powers of the channels, or of their combinations in `rotation`, as if unclipped."""
        dct, kept = self.dct, self.kept.prod(0)
        if rotation is not None:
            dct, kept = rotate(rotation, dct), rotation**2 @ kept / (rotation**2).sum(1)[:, None]
        return spectra.band_powers(dct) * (self.unit**2 / kept)[..., None, None]


def gather(values: np.ndarray, sample: Sample, impulses: bool) -> Evidence | None:
    if not values.size or values.shape[2:] != (SIDE, SIDE):
        return None
    finite = np.isfinite(
        values.sum((0, 2, 3), dtype=float) if sample.limits is None else values[0, :, 0, 0]
    )
    if not finite.any():
        return None
    values = values if finite.all() else values[:, finite]
    step = _step(values)
    if not (usable := _usable(values, step)).any():
        return None
    values = values if usable.all() else values[:, usable]
    if impulses:
        steps = abs(np.diff(values[:, :, ::4])).reshape(len(values), -1)
        values = repair.remove_impulses(values, median(steps.T)[:, None, None, None])
    flat = values.reshape(*values.shape[:2], -1)
    clipped = np.zeros((2, *values.shape[:2]))
    for share, rail in zip(clipped, sample.limits or (), strict=False):
        if (at_rail := flat == rail).any():
            share[:] = at_rail.sum(2, dtype=np.uint16) / SIDE**2
    means = flat.mean(2)
    centred = values - means[..., None, None]
    unit = float(median(abs(centred[:, :, 5, 5:9]).ravel())) or float(abs(centred).max())
    centred *= 1 / unit
    dct = spectra.coefficients(
        np.clip(centred, -1e12, 1e12, out=centred).astype(np.float32, copy=False)
    )
    return Evidence(
        values,
        means.astype(float),
        dct,
        np.float64(unit),
        step,
        np.interp(clipped, _CLIPPED, _KEPT),
    )


def _step(values: np.ndarray) -> float:
    """The smallest difference between neighbours: 1 in most integer files."""
    steps = abs(np.diff(values[:, :: max(values.shape[1] // 64, 1)]))
    return float(steps[steps > 0].min(initial=np.inf))


def _usable(values: np.ndarray, step: float) -> np.ndarray:
    """Leaves out the squares that touch bars, borders, blown highlights and drawn graphics."""
    across = (values[..., 1:] == values[..., :-1]).all(0)
    ties = across.reshape(len(across), -1).sum(1, dtype=np.uint16) / across[0].size
    suspects = np.flatnonzero(ties > 0.15)
    usable = np.ones(len(across), bool)
    if not len(suspects):
        return usable
    tied, ties, steps = values[:, suspects], ties[suspects], np.ptp(values) / step
    if not steps > 1.5:  # two values only: line art or a halftone
        return ~usable
    cells = tied.reshape(len(tied), -1, 4, 4, 4, 4).swapaxes(3, 4).reshape(len(tied), -1, 16, 16)
    painted = (cells == cells[..., :1]).all((0, 3)).any(1) | (ties > 0.5)
    spans = np.ptp(tied.reshape(*tied.shape[:2], -1), axis=2).max(0) / step
    faint = (spans > 0) & (spans < 4.5)
    # Two kinds have ties too, but among a few adjacent levels, and they stay. A smooth part of a
    # clean photo is the proof that there is little noise; sparse photon counts are all noise.
    smooth = faint & (steps > 32) & (ties < 0.9)
    counts = faint & (ties < 0.97)
    if counts.any():
        grey = tied[:, counts].sum(0)
        changes = [np.square(np.diff(grey, axis=axis)).mean((1, 2)) for axis in (1, 2)]
        counts[counts] = np.minimum(*changes) > 1.6 * grey.var((1, 2))
    usable[suspects] = ~painted | smooth | counts
    # What is left of a screenshot is its icons and thumbnails.
    drawn = np.count_nonzero(~usable[suspects] & (spans > 0))
    return usable if usable.sum() >= drawn / 2 else np.zeros_like(usable)


def rotate(rotation: np.ndarray, planes: np.ndarray) -> np.ndarray:
    by_square = planes.reshape(*planes.shape[:2], -1).swapaxes(0, 1)
    return (rotation.astype(np.float32) @ by_square).swapaxes(0, 1).reshape(planes.shape)
