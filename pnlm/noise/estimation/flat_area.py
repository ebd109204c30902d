"""Measures the noise in an area that the user says is featureless. No network takes part.

A smooth surface is fitted to each channel and subtracted. The power spectrum of the rest is
estimated by Welch's method, as the mean periodogram of overlapping Hann windows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model import FLAT, OPPONENT, NoiseModel, as_rgb, white
from ..psd import FREQUENCIES, MAX_ANISOTROPY, orientation
from .estimate import normalised_model

SMALLEST_SIDE = 4  # Little is left of a smaller area once its trend is removed.
WINDOW = 64  # This is the longest side of a window. They overlap by three quarters.
MOST_WINDOWS = 12  # This many are used along each axis.
QUADRATIC_FROM = 48  # In a smaller area, a curved surface would take too much of coarse noise.
# A deviation from white or from isotropic noise is dropped unless it has this many standard errors.
SIGNIFICANCE = 3.0
QUIET_PLANES = 1.5  # A stack's plane is used unless it has this many times the quietest's variance.
EDGE_ANGLES = 16
# In noise with n independent samples, the strongest direction has under 3 + 20 / √n times the
# energy of the typical one, and no sample lies 8 standard deviations from the mean.
EDGE_RATIO, EDGE_RATIO_BY_CHANCE, SPOT_SIGMAS = 3, 20, 8
MEDIAN_DEVIATION = 0.6745  # This is the median size of Gaussian values, in standard deviations.


class AreaNoise(NamedTuple):
    """The model of an area, and about how many independent values of the noise the area holds."""

    model: NoiseModel
    samples: float
    has_structure: bool  # True if it holds an edge, a line or a spot.


def measure_area(planes: Sequence[np.ndarray]) -> AreaNoise:
    """Measure the same area in some planes (y, x, channels). NaN marks a missing sample."""
    channels = planes[0].shape[2]
    if channels == 3 and all(_is_grey(plane) for plane in planes):
        grey = measure_area([plane[..., :1] for plane in planes])
        return grey._replace(model=as_rgb(grey.model))
    residuals = np.array([_without_trend(np.moveaxis(plane, -1, 0)) for plane in planes])
    energies = np.square(residuals).mean((1, 2, 3))
    if not energies.any():
        return AreaNoise(white(0.0, channels), 0.0, False)
    residuals = residuals[
        (energies > 0) & (energies <= QUIET_PLANES * energies[energies > 0].min())
    ]
    variances = np.square(residuals).mean((0, 2, 3))
    scaled = residuals / np.sqrt(np.where(variances > 0, variances, 1))[:, None, None]
    components = np.einsum("kc,pcyx->pkyx", OPPONENT, scaled) if channels == 3 else scaled

    pixels = components[:, 0].size
    spectra, anisotropy = _band_powers(_mean_periodogram(components), pixels)
    is_white = not (np.ptp(spectra, axis=1).any() or anisotropy.any())
    kind = "gaussian" if is_white else "camera"
    model = normalised_model(
        kind, float(variances.mean()), np.zeros(1), variances[:, None], spectra, channels == 3
    )
    if anisotropy.any():
        model = replace(model, anisotropy=tuple(anisotropy.round(2).tolist()))
    power = model.psd().power[0]
    samples = pixels * power.mean() ** 2 / max(float(np.square(power).mean()), 1e-300)
    return AreaNoise(
        model,
        float(samples),
        all(_has_structure(plane[0], samples / len(components)) for plane in components),
    )


def _is_grey(plane: np.ndarray) -> bool:
    return np.array_equal(plane[..., :2], plane[..., 1:], equal_nan=True)


def _without_trend(channels: np.ndarray) -> np.ndarray:
    """Subtract a polynomial from (channels, y, x) values. A missing sample becomes 0.

    The result is scaled so that its mean square is that of the known samples.
    """
    y, x = (
        2 * each.ravel() / size - 1
        for each, size in zip(np.indices(channels.shape[1:]), channels.shape[1:], strict=True)
    )
    terms = [np.ones_like(y), y, x] + [y * y, y * x, x * x] * (
        min(channels.shape[1:]) >= QUADRATIC_FROM
    )
    design, values = np.array(terms), channels.reshape(len(channels), -1).astype(float)
    residuals = np.zeros_like(values)
    for row, residual in zip(values, residuals, strict=True):
        is_known = np.isfinite(row)
        if is_known.sum() > len(terms) and np.ptp(known := row[is_known]):
            basis, known = design[:, is_known], known - known.mean()
            normal, moments = (
                np.einsum("in,jn->ij", basis, basis),
                np.einsum("in,n->i", basis, known),
            )
            fitted = np.einsum("i,in->n", np.linalg.lstsq(normal, moments, rcond=None)[0], basis)
            residual[is_known] = (known - fitted) * np.sqrt(len(row) / (len(known) - len(terms)))
    return residuals.reshape(channels.shape)


def _mean_periodogram(components: np.ndarray) -> np.ndarray:
    """Return the mean power (components, WINDOW, WINDOW) of (planes, components, y, x) values."""
    sides = [min(size, WINDOW) for size in components.shape[2:]]
    hann = np.outer(*(np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2 for side in sides))
    starts = [
        np.linspace(0, size - side, min(-(-4 * (size - side) // side) + 1, MOST_WINDOWS)).astype(
            int
        )
        for size, side in zip(components.shape[2:], sides, strict=True)
    ]
    windows = np.lib.stride_tricks.sliding_window_view(components, hann.shape, (2, 3))
    total = sum(
        np.square(abs(np.fft.fft2(windows[:, :, top, starts[1]] * hann, (WINDOW, WINDOW)))).mean(
            (0, 2)
        )
        for top in starts[0]
    )
    return np.asarray(total / (len(starts[0]) * np.square(hann).sum()))


def _band_powers(power: np.ndarray, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra (components, bands) and the first component's anisotropy (bands,).

    A spectrum that could be white becomes exactly white, and likewise for the anisotropy.
    """
    vertical, horizontal = np.meshgrid(*[np.fft.fftfreq(WINDOW)] * 2, indexing="ij")
    radius = np.hypot(vertical, horizontal).ravel()
    hats = np.array([np.interp(radius, FREQUENCIES, unit) for unit in np.eye(len(FREQUENCIES))])
    hats *= radius > 1 / WINDOW  # The fitted surface has taken most of the lowest frequencies.
    power = power.reshape(len(power), -1)
    spectra = np.einsum("cf,bf->cb", power, hats) / hats.sum(1)
    # Half of the frequencies mirror the others, and the window uses about half of the pixels.
    errors = 2 / np.sqrt(hats.sum(1) * pixels / WINDOW**2)
    means = power.mean(1, keepdims=True)
    with np.errstate(all="ignore"):
        could_be_white = ~(abs(np.log(spectra / means)) > SIGNIFICANCE * errors).any(1)
    spectra[could_be_white] = means[could_be_white] * FLAT

    cosines = orientation(vertical, horizontal).ravel()
    logs = np.log(power[0] + 1e-3 * means[0] + 1e-300)
    slopes = 2 * np.einsum("bf,f->b", hats, cosines * logs) / np.einsum("bf,f->b", hats, cosines**2)
    is_directional = (abs(slopes) > 4 * SIGNIFICANCE * errors + 0.5).any()
    return spectra, np.clip(slopes, -MAX_ANISOTROPY, MAX_ANISOTROPY) * is_directional


def _has_structure(plane: np.ndarray, samples: float) -> bool:
    """Return whether (y, x) values hold an edge, a line or a spot besides their noise.

    The sums along an edge or a line vary far more than those in other directions do.
    """
    y, x = np.indices(plane.shape).reshape(2, -1)
    energies = []
    for angle in np.pi * np.arange(EDGE_ANGLES) / EDGE_ANGLES:
        across = np.rint(y * np.sin(angle) + x * np.cos(angle)).astype(int)
        sums, counts = (np.bincount(across - across.min(), each) for each in (plane.ravel(), None))
        energies.append(np.square(sums).sum() / counts.sum())
    has_line = max(energies) > np.median(energies) * (
        EDGE_RATIO + EDGE_RATIO_BY_CHANCE / max(samples, 1) ** 0.5
    )
    sizes = abs(plane[plane != 0])
    return bool(
        has_line or (len(sizes) and sizes.max() > SPOT_SIGMAS * np.median(sizes) / MEDIAN_DEVIATION)
    )
