"""What the network is told about each sampled square.

No feature changes when the image is scaled, or when a constant is added to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..noise.model import OPPONENT
from . import spectra
from .sample import SIDE, Limits
from .spectra import ACROSS, BAND, BAND_MEMBERS, BAND_SHARES, BANDS, DOWN

COUNT = 49
AREA = SIDE**2
QUIET_SHARE = 0.3  # of the squares, whose power is the anchor that all powers are stated against
MOST_SQUARES_FITTED = 256
_TINY = np.float32(1e-9)  # against a square whose largest deviation is 1

# A square's level is its power in the bands where a scene is weakest.
_LEVEL_SHARES = (BAND_SHARES * (np.arange(BANDS) >= 3)).astype(np.float32)
_LEVEL_SHARES /= _LEVEL_SHARES.sum()
_MIDDLE = (BAND >= 2) & (BAND <= 5)
_DIRECTIONS = np.stack(
    [
        _MIDDLE,
        _MIDDLE & (DOWN > 2 * ACROSS),
        _MIDDLE & (ACROSS > 2 * DOWN),
        _MIDDLE & (DOWN * ACROSS == 0),
    ],
    axis=1,
)
_FINE_AND_COARSE = np.stack([BAND >= 5, (BAND >= 2) & (BAND < 5)], axis=1)
_QUADRANTS = (2 * (DOWN >= SIDE // 2) + (ACROSS >= SIDE // 2))[:, None] == np.arange(4)

# The variance that is left of a unit Gaussian, against the share of it that is clipped on one side.
_CLIPPED = (0, 0.0013, 0.0228, 0.0668, 0.1587, 0.3085, 0.5, 0.6915)
_LEFT = (1, 0.9975, 0.9602, 0.8884, 0.7511, 0.5534, 0.3408, 0.1705)


class Inputs(NamedTuple):
    """The network's inputs. Each begins with the axes (rows, columns) of the grid of squares."""

    features: np.ndarray
    level: np.ndarray  # the log of the square's power, less the anchor
    shape: np.ndarray  # (..., 3 × bands): the log power of each component and band, less `level`
    tone: np.ndarray  # the square's brightness, from 0 to 1: half by rank, and half by value
    usable: np.ndarray  # 0 for a square that is blank or has a hole


@dataclass(frozen=True)
class Description:
    inputs: Inputs
    anchor: float  # a log power, in squared sample values
    brightness: np.ndarray  # (rows, columns), in sample values
    step: float  # the smallest difference between neighbours: 1 in most integer files
    contrast: float


def describe(squares: np.ndarray, columns: int, limits: Limits) -> Description | None:
    """For (1 or 3 channels, count, 16, 16). None if no square can show noise."""
    channels, count = squares.shape[:2]
    values = squares.reshape(channels, count, AREA)
    means = values.mean(2)
    centred = values - means[..., None]
    scales = abs(centred).max((0, 2))
    varied = (values != values[..., :1]).any((0, 2))
    usable = np.isfinite(scales) & varied
    if not usable.any():
        return None
    if not usable.all():
        values, means, centred = values[:, usable], means[:, usable], centred[:, usable]
        scales = scales[usable]
    # Each square is scaled to a largest deviation of 1, which keeps fourth powers within float32.
    centred = (centred / scales[:, None]).astype(np.float32, copy=False)

    clipped = _clipped_shares(values, limits)
    left = np.interp(clipped, _CLIPPED, _LEFT).prod(0)
    dct = spectra.coefficients(centred.reshape(channels, -1, SIDE, SIDE))
    dct /= np.sqrt(left, dtype=np.float32)[..., None]
    components = spectra.mixed(OPPONENT, dct) if channels == 3 else dct
    energy = np.square(components)
    powers = spectra.averages(energy, BAND_MEMBERS)
    level = powers.mean(0) @ _LEVEL_SHARES + _TINY
    shape = np.zeros((len(level), 3, BANDS), np.float32)
    shape[:, :channels] = np.log(powers / level[:, None] + 1e-3).swapaxes(0, 1)
    shape = np.minimum(shape.reshape(len(level), -1), 12)
    level = np.log(level) + 2 * np.log(scales, dtype=float)

    ties, painted = _flatness(values)
    anchor = _quiet_mean(level, weights=(1 - painted) ** 4 + 1e-3)
    level = np.clip(level - anchor, -30, 30)
    brightness = means.mean(0, dtype=float)
    rank, position = _ranks(brightness), _positions(brightness)
    step, contrast = _step(values), float(np.ptp(brightness) + 4 * scales.mean(dtype=float))
    of_the_image = [
        channels == 3,
        np.clip(anchor - 2 * np.log(contrast), -20, 0) / 4 + 2,
        np.clip(anchor - 2 * np.log(step), -4, 6) / 4,
        np.log(min(len(level), MOST_SQUARES_FITTED) / MOST_SQUARES_FITTED) / 2,
        1 - varied.mean(),
    ]
    of_the_square = [
        np.arcsinh(level),
        *_directions(energy[0]),
        *_edges(centred.sum(0)),
        *(_colours(dct) if channels == 3 else np.zeros((4, len(level)))),
        ties,
        painted,
        *np.sqrt(clipped.mean(1)),
        2 * rank - 1,
        np.log(position + 0.01) / 2 + 1,
    ]
    features = np.empty((len(level), COUNT), np.float32)
    features[:, : shape.shape[1]] = shape / 2
    features[:, shape.shape[1] : -len(of_the_image)] = np.transpose(of_the_square)
    features[:, -len(of_the_image) :] = of_the_image

    def on_the_grid(each: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        everywhere: np.ndarray = np.zeros((count, *each.shape[1:]), dtype)
        everywhere[usable] = each
        return everywhere.reshape(-1, columns, *each.shape[1:])

    tone = (rank + position) / 2
    inputs = Inputs(*map(on_the_grid, (features, level, shape, tone, np.ones(len(level)))))
    return Description(inputs, anchor, on_the_grid(brightness, float), step, contrast)


def _clipped_shares(values: np.ndarray, limits: Limits) -> np.ndarray:
    """(2, channels, squares): the share of samples at black, and at white."""
    shares = np.zeros((2, *values.shape[:2]))
    for share, rail in zip(shares, limits or (), strict=False):
        if (at_rail := values == rail).any():
            share[:] = at_rail.sum(2, dtype=np.uint16) / AREA
    return shares


def _flatness(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of pixels that equal the next one, and of those that lie in a flat 4 × 4 cell."""
    same = np.zeros(values.shape[1:], bool)
    same[:, :-1] = (values[..., 1:] == values[..., :-1]).all(0)
    ties = same.sum(1, dtype=np.uint16) / AREA
    painted = np.zeros_like(ties)
    if len(suspects := np.flatnonzero(ties > 0.04)):
        cells = same[suspects].reshape(-1, 4, 4, 4, 4)[..., :3]
        painted[suspects] = cells.all((2, 4)).mean((1, 2))
    return ties, painted


def _quiet_mean(level: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(level)
    below = np.minimum(np.cumsum(weights[order]) / weights.sum(), QUIET_SHARE)
    return float(np.diff(below, prepend=0) @ level[order] / QUIET_SHARE)


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1. Equal values have equal ranks."""
    ordered = np.sort(values)
    twice = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return twice / (2 * len(values))


def _positions(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)


def _step(values: np.ndarray) -> float:
    steps = abs(np.diff(values[:, :: max(values.shape[1] // 64, 1)]))
    return float(steps[steps > 0].min(initial=np.inf))


def _log_ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.log(part / (whole + _TINY**2) + 1e-2)


def _directions(energy: np.ndarray) -> list[np.ndarray]:
    """Noise favours no direction and no single frequency."""
    middle, upright, sideways, axes = spectra.averages(energy, _DIRECTIONS).T
    peaks = spectra.averages(np.square(energy), _DIRECTIONS[:, :1])[:, 0]
    return [
        abs(_log_ratio(upright, middle) - _log_ratio(sideways, middle)) / 2,
        _log_ratio(axes, middle),
        _log_ratio(peaks, 3 * middle**2),
    ]


def _edges(grey: np.ndarray) -> list[np.ndarray]:
    """Noise is Gaussian, and the same all over a square. Edges, lines and points are not."""
    grey = grey.reshape(-1, SIDE, SIDE)
    down, across = np.zeros_like(grey), np.zeros_like(grey)
    down[:, 1:], across[..., 1:] = np.diff(grey, axis=1), np.diff(grey, axis=2)
    twist = np.diff(down[:, 1:], axis=2)
    peak = down[:, 1:-1, 1:-1] - down[:, 2:, 1:-1] + across[:, 1:-1, 1:-1] - across[:, 1:-1, 2:]

    def mean(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("nyx,nyx->n", a, b) / a[0].size

    slopes, twists, peaks = down * down + across * across, twist * twist, peak * peak
    quadrants = spectra.averages(slopes.reshape(-1, AREA), _QUADRANTS)
    slope, curvature = quadrants.mean(1), mean(peak, peak) + _TINY
    return [
        _log_ratio(mean(slopes, slopes), 2 * slope**2),
        _log_ratio(mean(twists, twists), 3 * mean(twist, twist) ** 2),
        _log_ratio(mean(peaks, peaks), 3 * curvature**2),
        np.arcsinh(2 * mean(peaks, peak) / curvature**1.5),
        _log_ratio(quadrants.min(1), slope),
        abs(mean(down, across) / (slope + _TINY) - 0.25) * 4,
    ]


def _colours(dct: np.ndarray) -> list[np.ndarray]:
    """Red's and blue's power against the mean of the channels, in fine and in coarse detail."""
    powers = spectra.averages(np.square(dct), _FINE_AND_COARSE)
    red, _, blue = _log_ratio(powers, powers.mean(0))
    return [*red.T, *blue.T]
