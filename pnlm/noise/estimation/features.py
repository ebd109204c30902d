"""The noise estimator's input: 57 features for each sampled patch of 16 × 16 pixels.

No feature changes when the image is scaled, or when a constant is added to it. Powers are
therefore stated relative to a *reference level*: the mean log power of the quietest 30% of the
patches. The components are luma and two chroma planes, or the one plane of a grey image.

======  ====================================================================================
Index   Feature
======  ====================================================================================
0–23    The log power of 3 components in 8 radial DCT bands, relative to the patch's own power.
24      The patch's log power in the five finest bands, relative to the reference level.
25      Anisotropy: the imbalance between vertical and horizontal frequencies.
26      The power on the two frequency axes, which horizontal and vertical edges raise.
27      The kurtosis of the DCT coefficients, which periodic texture raises.
28–30   The kurtosis of the gradient, of the mixed second derivative and of the Laplacian.
31      The skewness of the Laplacian, which points and thin lines raise.
32      Stationarity: the gradient energy of the quietest quadrant, relative to the mean.
33      The correlation of the vertical and horizontal gradients, which diagonal edges change.
34–37   The power of red and of blue relative to all channels, at high and middle frequencies.
38      The fraction of pixels that equal the next pixel.
39      The fraction of pixels that lie in a flat cell of 4 × 4, as in graphics.
40–41   The fractions of samples that are clipped at black and at white.
42–43   The patch's brightness among all patches, by rank and by value.
44–47   The signed log ratio of horizontal to vertical power, in four pairs of bands.
48      The skewness of the pixel values, which stars raise.
49      The spread of the darkest pixels, which stars and hot pixels do not raise.
50–51   Two low quantiles of the mixed second derivative's magnitude, which ignore outliers.
52      Whether the image is in colour. This and the rest are the same for all patches.
53–54   The reference level relative to the image's contrast, and to its quantisation step.
55      The number of usable patches.
56      The fraction of patches that are constant.
======  ====================================================================================

Most features are compressed by a logarithm or an arcsinh. Those that need colour are 0 for a grey
image.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...tiles.dtypes import Limits
from ..model import OPPONENT
from . import spectra
from .sample import SIDE, backward_difference, patch_extremes, patch_means
from .spectra import BAND, BAND_FRACTIONS, BAND_MEMBERS, BANDS, FREQUENCY_X, FREQUENCY_Y

FEATURE_COUNT = 57
PATCH_AREA = SIDE**2
# The reference level is the mean log power of this fraction of the patches, the quietest.
REFERENCE_FRACTION = 0.3
MAX_TRAINING_PATCHES = 256  # The largest training image has this many, so feature 55 stops there.
_EPSILON = np.float32(1e-9)  # This is negligible in a patch that is scaled to a peak of 1.

# A patch's power is measured in the five finest bands, where a scene is weakest.
_POWER_WEIGHTS = (BAND_FRACTIONS * (np.arange(BANDS) >= 3)).astype(np.float32)
_POWER_WEIGHTS /= _POWER_WEIGHTS.sum()
# These weights average groups of a patch's 256 DCT coefficients, or of its pixels.
_BANDS = spectra.mean_weights(BAND_MEMBERS)
_MIDDLE = (BAND >= 2) & (BAND <= 5)
_VERTICAL, _HORIZONTAL = FREQUENCY_Y > 2 * FREQUENCY_X, FREQUENCY_X > 2 * FREQUENCY_Y
_ON_AXES = FREQUENCY_Y * FREQUENCY_X == 0
_DIRECTIONS = spectra.mean_weights(
    np.stack([_MIDDLE, _MIDDLE & _VERTICAL, _MIDDLE & _HORIZONTAL, _MIDDLE & _ON_AXES], axis=1)
)
_HIGH_AND_MIDDLE = spectra.mean_weights(np.stack([BAND >= 5, (BAND >= 2) & (BAND < 5)], axis=1))
_Y, _X = np.indices((SIDE, SIDE)).reshape(2, -1)
_QUADRANTS = spectra.mean_weights(
    (2 * (_Y >= SIDE // 2) + (_X >= SIDE // 2))[:, None] == np.arange(4)
)

# This table gives the variance of a unit Gaussian after a fraction of it is clipped on one side.
_CLIPPED_FRACTIONS = (0, 0.0013, 0.0228, 0.0668, 0.1587, 0.3085, 0.5, 0.6915)
_REMAINING_VARIANCES = (1, 0.9975, 0.9602, 0.8884, 0.7511, 0.5534, 0.3408, 0.1705)


class Inputs(NamedTuple):
    """The network's inputs. Each array begins with the axes (rows, columns) of the patch grid.

    Attributes
    ----------
    features : (rows, columns, 57)
        The features that this module's docstring lists.
    log_power : (rows, columns)
        The log of the patch's power, minus the reference level.
    log_spectrum : (rows, columns, 3 × bands)
        The log power of each component and band, relative to the patch's power.
    anisotropy : (rows, columns, bands)
        The log ratio of the power at horizontal frequencies to that at vertical ones, in luma.
    relative_brightness : (rows, columns)
        The patch's brightness from 0 to 1, which is the mean of its rank and its scaled value.
    usable : (rows, columns)
        This is 0 for a patch that is constant or has a missing sample, and 1 for the others.
    """

    features: np.ndarray
    log_power: np.ndarray
    log_spectrum: np.ndarray
    anisotropy: np.ndarray
    relative_brightness: np.ndarray
    usable: np.ndarray


@dataclass(frozen=True)
class PatchFeatures:
    """The network's inputs, and what is needed to convert its outputs to the image's units.

    Attributes
    ----------
    reference_level
        The log power, in squared sample values, to which all other powers are relative.
    brightness : (rows, columns)
        The mean of each patch, in sample values.
    quantisation_step
        The smallest difference between neighbouring samples. It is 1 in most integer files.
    contrast
        The approximate range of the sample values.
    """

    inputs: Inputs
    reference_level: float
    brightness: np.ndarray
    quantisation_step: float
    contrast: float


def extract_features(patches: np.ndarray, columns: int, limits: Limits) -> PatchFeatures | None:
    """Compute the features of (1 or 3 channels, count, 16, 16) patches.

    The patches lie in a grid with `columns` columns, and `limits` are the values at which the file
    clips. The result is None if every patch is constant or has a missing sample.
    """
    channels, count = patches.shape[:2]
    values = patches.reshape(channels, count, PATCH_AREA)
    means, (lows, highs) = patch_means(patches), patch_extremes(patches)
    scales = np.maximum(highs - means, means - lows).max(0)
    varied = (lows != highs).any(0)
    usable = np.isfinite(scales) & varied
    if not usable.any():
        return None
    if not usable.all():
        values, means, scales = values.compress(usable, 1), means[:, usable], scales[usable]
        lows, highs = lows[:, usable], highs[:, usable]
    # Each patch is scaled to a peak of 1, which keeps fourth powers within float32's range.
    centred = values - means[..., None]
    centred /= scales[:, None]
    centred = centred.astype(np.float32, copy=False)

    dct = spectra.patch_dct(centred.reshape(channels, -1, SIDE, SIDE))
    if (clipped := _clipped_fractions(values, lows, highs, limits)).any():
        # Clipping weakens the noise, so the coefficients are scaled up to what they were before it.
        remaining_variance = np.interp(clipped, _CLIPPED_FRACTIONS, _REMAINING_VARIANCES).prod(0)
        is_clipped = remaining_variance < 1
        dct[is_clipped] /= np.sqrt(remaining_variance[is_clipped], dtype=np.float32)[:, None]
    components = spectra.mix_channels(OPPONENT, dct) if channels == 3 else dct
    energy = np.square(components, out=components)
    powers = spectra.weighted_sums(energy, _BANDS)
    power = powers.mean(0) @ _POWER_WEIGHTS + _EPSILON
    log_spectrum = np.zeros((len(power), 3, BANDS), np.float32)
    log_spectrum[:, :channels] = np.log(powers / power[:, None] + 1e-3).swapaxes(0, 1)
    log_spectrum = np.minimum(log_spectrum.reshape(len(power), -1), 12)
    log_power = np.log(power) + 2 * np.log(scales, dtype=float)
    sectors = spectra.sector_powers(energy[0]) + 1e-3 * power[:, None]
    anisotropy = np.log(sectors[0] / sectors[1])
    grey = (centred.sum(0) if channels == 3 else centred).reshape(-1, SIDE, SIDE)
    dy, dx = backward_difference(grey, axis=-2), backward_difference(grey, axis=-1)
    dxy = backward_difference(dy, axis=-1)

    equal_fraction, flat_fraction = _flatness(values)
    # Patches with flat cells hold no noise, so they hardly count towards the reference level.
    reference_level = _reference_level(log_power, weights=(1 - flat_fraction) ** 4 + 1e-3)
    log_power = np.clip(log_power - reference_level, -30, 30)
    brightness = means.mean(0, dtype=float)
    rank, scaled_brightness = _ranks(brightness), _scale_to_unit_range(brightness)
    quantisation_step = _quantisation_step(values)
    contrast = float(np.ptp(brightness) + 4 * scales.mean(dtype=float))
    image_features = [
        channels == 3,
        np.clip(reference_level - 2 * np.log(contrast), -20, 0) / 4 + 2,
        np.clip(reference_level - 2 * np.log(quantisation_step), -4, 6) / 4,
        np.log(min(len(log_power), MAX_TRAINING_PATCHES) / MAX_TRAINING_PATCHES) / 2,
        1 - varied.mean(),
    ]
    patch_features = [
        np.arcsinh(log_power),
        *_direction_features(energy[0]),
        *_edge_features(dy, dx, dxy),
        *(_colour_features(dct) if channels == 3 else np.zeros((4, len(log_power)))),
        equal_fraction,
        flat_fraction,
        *np.sqrt(clipped.mean(1)),
        2 * rank - 1,
        np.log(scaled_brightness + 0.01) / 2 + 1,
        *(anisotropy[:, ::2] + anisotropy[:, 1::2]).T / 3,
        *_robust_features(grey, dxy, channels * power),
    ]
    features = np.empty((len(log_power), FEATURE_COUNT), np.float32)
    features[:, : log_spectrum.shape[1]] = log_spectrum / 2
    features[:, log_spectrum.shape[1] : -len(image_features)] = np.transpose(patch_features)
    features[:, -len(image_features) :] = image_features

    def to_grid(per_patch: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Scatter the values of the usable patches into (rows, columns, ...), with 0 elsewhere."""
        grid: np.ndarray = per_patch.astype(dtype, copy=False)
        if len(grid) < count:
            grid = np.zeros((count, *per_patch.shape[1:]), dtype)
            grid[usable] = per_patch
        return grid.reshape(-1, columns, *per_patch.shape[1:])

    relative_brightness = (rank + scaled_brightness) / 2
    arrays = features, log_power, log_spectrum, anisotropy, relative_brightness, np.ones_like(power)
    inputs = Inputs(*map(to_grid, arrays))
    return PatchFeatures(
        inputs, reference_level, to_grid(brightness, float), quantisation_step, contrast
    )


def _clipped_fractions(
    values: np.ndarray, lows: np.ndarray, highs: np.ndarray, limits: Limits
) -> np.ndarray:
    """Return the fractions of samples at black and at white, as (2, channels, patches).

    `lows` and `highs` (channels, patches) are the extremes of the `values`.
    """
    fractions = np.zeros((2, *values.shape[:2]))
    for fraction, limit in zip(fractions, limits or (), strict=False):
        if (reaches := (lows <= limit) & (limit <= highs)).any():
            fraction[reaches] = _count_marked(values[reaches] == limit) / PATCH_AREA
    return fractions


def _count_marked(marks: np.ndarray) -> np.ndarray:
    """Count the true values in each row of (patches, 256), by the bits of eight at a time."""
    return np.einsum("pw->p", np.bitwise_count(marks.view(np.uint64)), dtype=np.uint16)


def _flatness(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two measures of flatness for (channels, patches, 256) values, each as (patches,).

    The first is the fraction of pixels that equal the next one. The second is the fraction that lie
    in a flat cell of 4 × 4.
    """
    flat = values.reshape(len(values), -1)
    same = np.empty(values.shape[1:], bool)
    (flat[:, 1:] == flat[:, :-1]).all(0, out=same.reshape(-1)[:-1])
    same[:, -1] = False
    equal_fraction = _count_marked(same) / PATCH_AREA
    # Each word holds the four marks of one row of a cell. The last compares with the next cell.
    words = same.view("<u4").reshape(-1, 4, 4, 4)
    cells = words[:, :, 0] & words[:, :, 1] & words[:, :, 2] & words[:, :, 3]
    flat_fraction = (cells & 0x010101 == 0x010101).reshape(-1, 16).sum(1) / 16
    return equal_fraction, flat_fraction


def _reference_level(log_power: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted mean of the lowest `REFERENCE_FRACTION` of the patches' log powers."""
    order = np.argsort(log_power)
    below = np.minimum(np.cumsum(weights[order]) / weights.sum(), REFERENCE_FRACTION)
    below[1:] -= below[:-1].copy()
    return float(below @ log_power[order] / REFERENCE_FRACTION)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank, scaled to lie between 0 and 1. Equal values have equal ranks."""
    ordered = np.sort(values)
    twice = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return twice / (2 * len(values))


def _scale_to_unit_range(values: np.ndarray) -> np.ndarray:
    """Scale the values linearly to the range from 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1)


def _quantisation_step(values: np.ndarray) -> float:
    """Return the smallest non-zero difference between neighbours, in a subset of the patches."""
    subset = values[:, :: max(values.shape[1] // 64, 1)]
    steps = abs(subset[..., 1:] - subset[..., :-1])
    steps[steps == 0] = np.inf
    return float(steps.min())


def _log_ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return log(part / whole), with a floor that keeps it finite."""
    return np.log(part / (whole + _EPSILON**2) + 1e-2)


def _direction_features(energy: np.ndarray) -> list[np.ndarray]:
    """Return features 25 to 27 from the squared DCT coefficients, which are (patches, 256).

    They tell noise from texture, since most noise favours no direction and no single frequency.
    """
    middle, vertical, horizontal, on_axes = spectra.weighted_sums(energy, _DIRECTIONS).T
    fourth_moment = spectra.weighted_sums(np.square(energy), _DIRECTIONS)[:, 0]
    return [
        abs(_log_ratio(vertical, middle) - _log_ratio(horizontal, middle)) / 2,
        _log_ratio(on_axes, middle),
        _log_ratio(fourth_moment, 3 * middle**2),
    ]


def _edge_features(dy: np.ndarray, dx: np.ndarray, dxy: np.ndarray) -> list[np.ndarray]:
    """Return features 28 to 33 from the derivatives (patches, 16, 16) of the sum of the channels.

    Noise is Gaussian and stationary within a patch, whereas edges, lines and points are not.
    """
    # The Laplacian is negated, so that a bright point is positive. It is 0 on the patch's border.
    laplacian, down, across = np.zeros_like(dy), dy.ravel(), dx.ravel()
    inner = laplacian.ravel()[:-SIDE]
    np.subtract(down[:-SIDE], down[SIDE:], out=inner)
    inner += across[:-SIDE]
    inner -= across[1 : 1 - SIDE]
    laplacian[:, :: SIDE - 1] = laplacian[..., :: SIDE - 1] = 0

    def mean(a: np.ndarray, b: np.ndarray, side: int = SIDE) -> np.ndarray:
        """Average a product that is 0 outside a square of this side."""
        return np.einsum("nyx,nyx->n", a, b) / side**2

    gradient_squared = dy * dy + dx * dx
    dxy_squared, laplacian_squared = dxy * dxy, laplacian * laplacian
    quadrants = spectra.weighted_sums(gradient_squared.reshape(-1, PATCH_AREA), _QUADRANTS)
    gradient_energy = quadrants.mean(1)
    laplacian_energy = mean(laplacian, laplacian, SIDE - 2) + _EPSILON
    return [
        _log_ratio(mean(gradient_squared, gradient_squared), 2 * gradient_energy**2),
        _log_ratio(mean(dxy_squared, dxy_squared, SIDE - 1), 3 * mean(dxy, dxy, SIDE - 1) ** 2),
        _log_ratio(mean(laplacian_squared, laplacian_squared, SIDE - 2), 3 * laplacian_energy**2),
        np.arcsinh(2 * mean(laplacian_squared, laplacian, SIDE - 2) / laplacian_energy**1.5),
        _log_ratio(quadrants.min(1), gradient_energy),
        abs(mean(dy, dx) / (gradient_energy + _EPSILON) - 0.25) * 4,
    ]


def _robust_features(grey: np.ndarray, dxy: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
    """Return features 48 to 51 from the sum of the channels, its mixed derivative and its power.

    Stars and hot pixels can dominate the power of every patch. The noise then shows only in the
    darkest pixels and in the smallest differences. Each feature is about 0 for white noise.
    """
    values = np.sort(grey.reshape(len(grey), -1))
    differences = abs(dxy).reshape(len(grey), -1)
    differences.sort()
    differences = differences[:, 2 * SIDE - 1 :]  # This drops the zeros of the first lines.
    variance = np.einsum("np,np->n", values, values) / PATCH_AREA
    third_moment = np.einsum("np,np->n", values * values, values) / PATCH_AREA
    # Each divisor is the value for white Gaussian noise of unit variance.
    deviations = (
        (values[:, PATCH_AREA // 4] - values[:, PATCH_AREA // 32]) / 1.17,
        differences[:, differences.shape[1] // 5] / 0.51,
        differences[:, differences.shape[1] // 2] / 1.35,
    )
    return [
        np.arcsinh(third_moment / (variance + _EPSILON) ** 1.5),
        *(np.log(deviation**2 / power + 1e-6) / 4 for deviation in deviations),
    ]


def _colour_features(dct: np.ndarray) -> list[np.ndarray]:
    """Return features 34 to 37 from the DCT of R, G and B, which is (3, patches, 256)."""
    powers = spectra.weighted_sums(np.square(dct), _HIGH_AND_MIDDLE)
    red, _, blue = _log_ratio(powers, powers.mean(0))
    return [*red.T, *blue.T]
