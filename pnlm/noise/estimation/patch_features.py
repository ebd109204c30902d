"""Describes each patch of 16 × 16 pixels on its own, by features that tell noise from a scene.

No feature changes when the image is scaled, or when a constant is added to it. The components are
luma and two chroma planes, or the one plane of a grey image. A patch's *power* is its mean power in
the five finest bands.

======  ====================================================================================
Index   Feature
======  ====================================================================================
0–23    The log power of 3 components in 8 radial DCT bands, relative to the patch's power.
24      Anisotropy: the imbalance between vertical and horizontal frequencies.
25      The power on the two frequency axes, which horizontal and vertical edges raise.
26      The kurtosis of the DCT coefficients, which periodic texture raises.
27–29   The kurtosis of the gradient, of the mixed second derivative and of the Laplacian.
30      The skewness of the Laplacian, which points and thin lines raise.
31      Stationarity: the gradient energy of the quietest cell, relative to the mean.
32      The correlation of the vertical and horizontal gradients, which diagonal edges change.
33–35   The correlations between the components, which coloured edges and false colour raise.
36–39   The power of red and of blue relative to all channels, at high and middle frequencies.
40      The fraction of pixels that lie in a flat square of 4 × 4, as in graphics.
41–42   The fractions of samples that are clipped at black and at white.
43      The skewness of the pixel values, which stars raise.
44      The spread of the darkest pixels, which stars and hot pixels do not raise.
45–46   Two low quantiles of the mixed second derivative's magnitude, which ignore outliers.
47      The number of distinct values, which a palette lowers.
48–55   The log ratio of horizontal to vertical power in each band.
56–79   For the four cells of 8 × 8 pixels: the energy of luma's gradient, of its mixed second
        derivative and of chroma's gradient, the brightness, the fraction of pixels that equal
        the next one, and the fraction that is missing.
======  ====================================================================================

Most features are compressed by a logarithm or an arcsinh. Those that need colour are 0 for a grey
image.
"""

from typing import NamedTuple

import numpy as np

from ..model import OPPONENT
from . import spectra
from .sample import CELL, SIDE, backward_difference, patch_extremes, patch_means
from .spectra import BAND, BAND_FRACTIONS, BAND_MEMBERS, BANDS, FREQUENCY_X, FREQUENCY_Y

COUNT = 80
# These parts of the features are also used on their own.
SPECTRUM, TEXTURE, FLAT, ANISOTROPY = slice(0, 24), slice(0, 36), 40, slice(48, 56)
CELLS, MISSING = slice(56, 80), slice(76, 80)
SPECTRUM_SCALE = 0.5  # A log power is multiplied by this, to bring the features to a similar size.
PATCH_AREA = SIDE**2
LEAST_KNOWN = 0.2  # A patch is unusable unless this fraction of its pixels is known.
CHUNK = 512  # This many patches are described at once, which fits the processor's cache.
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
_CELLS = spectra.mean_weights((2 * (_Y >= CELL) + (_X >= CELL))[:, None] == np.arange(4))

# This table gives the variance of a unit Gaussian after a fraction of it is clipped on one side.
_CLIPPED_FRACTIONS = (0, 0.0013, 0.0228, 0.0668, 0.1587, 0.3085, 0.5, 0.6915)
_REMAINING_VARIANCES = (1, 0.9975, 0.9602, 0.8884, 0.7511, 0.5534, 0.3408, 0.1705)


class Description(NamedTuple):
    """What is known about each patch. The first axis of each array counts the patches.

    The arrays hold 0 for a patch that is not `usable`, because it is constant or mostly missing.
    """

    usable: np.ndarray
    features: np.ndarray
    log_power: np.ndarray  # The power is in squared sample values.
    brightness: np.ndarray  # This is the mean over the patch and its channels,
    deviation: np.ndarray  # and this is the standard deviation about each channel's mean.


def describe(patches: np.ndarray, limits: tuple[float, float] | None) -> Description:
    """Describe (1 or 3 channels, count, 16, 16) patches, whose values are clipped at `limits`."""
    count = patches.shape[1]
    features = np.zeros((count, COUNT), np.float32)
    result = Description(np.zeros(count, bool), features, *np.zeros((3, count)))
    for start in range(0, count, CHUNK):
        chunk, known = _fill_missing(np.ascontiguousarray(patches[:, start : start + CHUNK]))
        lows, highs = patch_extremes(chunk)
        usable = (lows < highs).any(0) & np.isfinite(highs - lows).all(0)
        usable &= known.mean(1) >= LEAST_KNOWN
        if not usable.all():
            chunk, known = chunk.compress(usable, 1), known[usable]
        if usable.any():
            described = _describe_usable(chunk, known, lows[:, usable], highs[:, usable], limits)
            for whole, part in zip(result, (True, *described), strict=True):
                whole[start : start + CHUNK][usable] = part
    return result


def _fill_missing(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give missing pixels their patch's median. Also return each cell's known fraction."""
    known = np.ones((patches.shape[1], 4), np.float32)
    if (has_holes := ~np.isfinite(patch_means(patches)).all(0)).any():
        values = patches[:, has_holes].reshape(len(patches), -1, PATCH_AREA)
        is_known = np.isfinite(values).all(0)
        middles = is_known.sum(1)[None, :, None] // 2
        medians = np.take_along_axis(np.sort(np.where(is_known, values, np.nan)), middles, 2)
        patches, known[has_holes] = patches.copy(), is_known @ _CELLS
        patches[:, has_holes] = np.where(is_known, values, medians).reshape(
            len(values), -1, SIDE, SIDE
        )
    return patches, known


def _describe_usable(
    patches: np.ndarray,
    known: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    limits: tuple[float, float] | None,
) -> tuple[np.ndarray, ...]:
    """Return the fields of a `Description` that follow `usable`."""
    channels, count = patches.shape[:2]
    values, means = patches.reshape(channels, count, PATCH_AREA), patch_means(patches)
    # Each patch is scaled to a peak of 1, which keeps fourth powers within float32's range.
    scales = np.maximum(highs - means, means - lows).max(0)
    centred = values - means[..., None]
    centred /= scales[:, None]
    centred = centred.astype(np.float32, copy=False)
    deviation = scales * np.sqrt(np.einsum("cnp,cnp->n", centred, centred) / centred[:, 0].size)

    # Clipping and missing pixels weaken the noise, so the coefficients are scaled to make up for
    # it.
    clipped = _clipped_fractions(values, lows, highs, limits)
    remaining = np.interp(clipped, _CLIPPED_FRACTIONS, _REMAINING_VARIANCES).prod(0) * known.mean(1)
    dct = spectra.patch_dct(centred.reshape(patches.shape))
    dct[remaining < 1] /= np.sqrt(remaining[remaining < 1], dtype=np.float32)[:, None]
    components = spectra.mix_channels(OPPONENT, dct) if channels == 3 else dct
    energy = np.square(components)
    powers = spectra.weighted_sums(energy, _BANDS)
    power = powers.mean(0) @ _POWER_WEIGHTS + _EPSILON
    log_spectrum = np.zeros((3, BANDS, count), np.float32)
    log_spectrum[:channels] = np.log(powers / power[:, None] + 1e-3).swapaxes(1, 2)
    sectors = spectra.sector_powers(energy[0]) + 1e-3 * power[:, None]

    grey = (centred.sum(0) if channels == 3 else centred).reshape(count, SIDE, SIDE)
    dy, dx = backward_difference(grey, axis=-2), backward_difference(grey, axis=-1)
    dxy = backward_difference(dy, axis=-1)
    same = _equals_next(values)
    colour, chroma_gradient = np.zeros((7, count)), np.zeros_like(grey)
    if channels == 3:
        colour = _colour_features(dct, components, energy)
        chroma = (centred[::2] - centred[1]).reshape(2, count, SIDE, SIDE)
        chroma_gradient = np.square(backward_difference(chroma, axis=-2)).sum(0)
    cell_maps = dy * dy + dx * dx, dxy * dxy, chroma_gradient, grey, same.astype(np.float32)
    *cell_energies, cell_means, cell_equals = (
        spectra.weighted_sums(each.reshape(count, PATCH_AREA), _CELLS).T for each in cell_maps
    )
    features = [
        *SPECTRUM_SCALE * np.minimum(log_spectrum, 12).reshape(-1, count),
        *_direction_features(energy[0]),
        *_edge_features(dy, dx, dxy, cell_energies[0]),
        *colour,
        _flat_fraction(same),
        *np.sqrt(clipped.mean(1)),
        *_robust_features(grey, dxy, channels * power),
        *np.log(sectors[0] / sectors[1]).T / 2,
        *np.log(np.vstack(cell_energies) / (4 * channels * power) + 1e-4) / 3,
        *cell_means / channels,
        *cell_equals,
        *(1 - known.T),
    ]
    log_power = np.log(power) + 2 * np.log(scales, dtype=float)
    return np.transpose(features), log_power, means.mean(0, dtype=float), deviation


def _clipped_fractions(
    values: np.ndarray, lows: np.ndarray, highs: np.ndarray, limits: tuple[float, float] | None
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


def _equals_next(values: np.ndarray) -> np.ndarray:
    """Mark the pixels (patches, 256) that equal the next one in all channels."""
    flat, same = values.reshape(len(values), -1), np.empty(values.shape[1:], bool)
    (flat[:, 1:] == flat[:, :-1]).all(0, out=same.reshape(-1)[:-1])
    same[:, -1] = False
    return same


def _flat_fraction(same: np.ndarray) -> np.ndarray:
    """Return the fraction of each patch that lies in flat squares of 4 × 4, by `_equals_next`."""
    # Each word holds the four marks of one row of a square. The last compares with the next square.
    words = same.view("<u4").reshape(-1, 4, 4, 4)
    squares = words[:, :, 0] & words[:, :, 1] & words[:, :, 2] & words[:, :, 3]
    return (squares & 0x010101 == 0x010101).reshape(-1, 16).sum(1) / 16


def _log_ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return log(part / whole), with a floor that keeps it finite."""
    return np.log(part / (whole + _EPSILON**2) + 1e-2)


def _direction_features(energy: np.ndarray) -> list[np.ndarray]:
    """Return features 24 to 26 from the squared DCT coefficients, which are (patches, 256).

    They tell noise from texture, since most noise favours no direction and no single frequency.
    """
    middle, vertical, horizontal, on_axes = spectra.weighted_sums(energy, _DIRECTIONS).T
    fourth_moment = spectra.weighted_sums(np.square(energy), _DIRECTIONS)[:, 0]
    return [
        abs(_log_ratio(vertical, middle) - _log_ratio(horizontal, middle)) / 2,
        _log_ratio(on_axes, middle),
        _log_ratio(fourth_moment, 3 * middle**2),
    ]


def _edge_features(
    dy: np.ndarray, dx: np.ndarray, dxy: np.ndarray, cell_energies: np.ndarray
) -> list[np.ndarray]:
    """Return features 27 to 32 from the derivatives (patches, 16, 16) of the sum of the channels.

    Noise is Gaussian and stationary within a patch, whereas edges, lines and points are not.
    `cell_energies` (4, patches) has the gradient's mean square in each cell.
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
    gradient_energy = cell_energies.mean(0)
    laplacian_energy = mean(laplacian, laplacian, SIDE - 2) + _EPSILON
    return [
        _log_ratio(mean(gradient_squared, gradient_squared), 2 * gradient_energy**2),
        _log_ratio(mean(dxy_squared, dxy_squared, SIDE - 1), 3 * mean(dxy, dxy, SIDE - 1) ** 2),
        _log_ratio(mean(laplacian_squared, laplacian_squared, SIDE - 2), 3 * laplacian_energy**2),
        np.arcsinh(2 * mean(laplacian_squared, laplacian, SIDE - 2) / laplacian_energy**1.5),
        _log_ratio(cell_energies.min(0), gradient_energy),
        abs(mean(dy, dx) / (gradient_energy + _EPSILON) - 0.25) * 4,
    ]


def _robust_features(grey: np.ndarray, dxy: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
    """Return features 43 to 47 from the sum of the channels, its mixed derivative and its power.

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
        np.log((np.count_nonzero(np.diff(values) > 1e-4, axis=1) + 1) / PATCH_AREA) / 3,
    ]


def _colour_features(dct: np.ndarray, components: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return features 33 to 39 from the DCT of R, G and B, that of the components, and its square.

    All three are (3, patches, 256).
    """
    products = spectra.weighted_sums(components * components[[1, 2, 0]], _DIRECTIONS)[..., 0]
    variances = spectra.weighted_sums(energy, _DIRECTIONS)[..., 0] + _EPSILON
    powers = spectra.weighted_sums(np.square(dct), _HIGH_AND_MIDDLE)
    red, _, blue = _log_ratio(powers, powers.mean(0))
    correlations = products / np.sqrt(variances * variances[[1, 2, 0]])
    return np.vstack([2 * abs(correlations), red.T, blue.T])
