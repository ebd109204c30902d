"""Measures a `NoiseModel` from a sample of the image alone. docs/noise.md explains the rules."""

import math
from dataclasses import replace

import numpy as np

from . import spectra
from .anscombe import anscombe
from .evidence import Evidence, gather, rotate
from .grain import FREQUENCIES, Grain
from .model import OPPONENT, NoiseModel, white
from .order import median, quantile
from .sample import Sample
from .spectra import HIGH, MIDDLE

QUIET = 0.3  # the share of squares that is taken to show noise alone
CORRELATED, CORRELATED_IN_LUMA = 1.7, 2.0  # middle over high frequencies' power
BEND = 0.45  # see `_levelled`
CLIFF = 5  # no sharp scene loses this much power from one band to the next
CURVE_RANGE = 0.4, 2.0  # of a camera's variance over brightness, against its typical value
LUMA_OVER_CHROMA, CHROMA_OVER_LUMA = 8, 3  # the most that a camera's noise shows
KURTOSIS, TEXTURE_TRUST = (3.9, 4.8), 0.02  # from noise to texture, and the share then believed
FLAT = np.ones(len(FREQUENCIES))


def estimate(sample: Sample, kind: str = "auto", impulses: bool = False) -> NoiseModel:
    if sample.is_grey():
        one = estimate(replace(sample, squares=sample.squares[1:2]), kind, impulses)
        luma, nothing = tuple(3 * power for power in one.spectra[0]), (0.0,) * len(FREQUENCIES)
        return replace(
            one,
            relative_variances=one.relative_variances * 3,
            spectra=(luma, nothing, nothing),
            opponent=True,
        )
    with np.errstate(all="ignore"):
        # Channels such as an opaque alpha, or the empty blue of a two-stain image, have no noise.
        squares = sample.squares
        live = (squares[:, :, 1:] != squares[:, :, :-1]).any((1, 2, 3))
        evidence = gather(squares if live.all() else squares[live], sample, impulses)
        model = _fit(evidence, kind) if evidence else None
    if model is None or not 0 < model.sigma < math.inf:
        return replace(white(0.0, len(squares)), kind="gaussian" if kind == "auto" else kind)
    if live.all():
        return model
    variances, shapes = np.zeros((len(live), len(model.levels))), np.outer(~live, FLAT)
    variances[live] = model.variances
    shapes[live] = np.mean(model.spectra, axis=0) if model.opponent else model.spectra
    return _model(model.kind, model.sigma, np.array(model.levels), variances, shapes, False)


def _fit(evidence: Evidence, kind: str) -> NoiseModel:
    colour = len(evidence.means) == 3
    components = evidence.powers(OPPONENT if colour else None)
    floors = np.array([spectra.floor(powers, QUIET) for powers in components])
    if kind == "camera" or (kind == "auto" and _is_correlated(floors, colour)):
        return _camera(evidence, components, colour, doubt=kind == "auto")
    channels = evidence.powers() if colour else components
    if kind != "gaussian":
        # The line is fitted to what was recorded near black, where counts of zero are real.
        points = [
            spectra.by_brightness(powers * kept[:, None, None], means, FLAT, HIGH, 0.5)
            for powers, means, kept in zip(channels, evidence.means, evidence.kept[0], strict=True)
        ]
        counted = all(
            np.allclose(variances, evidence.step * levels, 0.3, 0)
            for levels, variances, _ in points
        )
        # Texture that goes with brightness mimics growing noise, but hardly in chroma.
        telling = (
            [(components[1:].mean(0), evidence.means.mean(0))]
            if colour
            else zip(channels, evidence.means, strict=True)
        )
        if kind == "poisson" or counted or any(_grows(*pair) for pair in telling):
            return _poisson(evidence, *np.array([_line(*each) for each in points]).T)
    return _gaussian(channels, floors, colour)


def _is_correlated(floors: np.ndarray, colour: bool) -> bool:
    """Faint texture also tilts the floor, but hardly in chroma, so noisy chroma decides."""
    middle, high = spectra.level(floors, MIDDLE), spectra.level(floors, HIGH)
    tilts = middle / high
    if colour and high[1:].sum() > 0.5 * high[0]:
        return bool(tilts[1:].mean() > CORRELATED)
    return bool(middle.sum() / high.sum() > CORRELATED_IN_LUMA)


def _gaussian(channels: np.ndarray, floors: np.ndarray, colour: bool) -> NoiseModel:
    variances = np.array([spectra.level(spectra.floor(powers, QUIET), HIGH) for powers in channels])
    components, shapes = spectra.level(floors, HIGH), np.ones_like(floors)
    if colour and variances.max() < 1.25 * variances.min():
        if components.max() < 1.5 * components.min():  # the excess, in luma, is texture
            components[:] = median(components)
        variances[:] = components.mean()
        shapes *= (components / components.mean())[:, None]
    return _model(
        "gaussian", math.sqrt(variances.mean()), np.zeros(1), variances[:, None], shapes, colour
    )


def _line(levels: np.ndarray, variances: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """a ≥ 0 and b in variance = a·x + b, by least squares on relative errors, robustly."""
    expected, trust = np.maximum(variances, 1e-6 * variances.max()), np.ones_like(counts)
    for _ in range(5):
        w = counts * trust * (expected.max() / expected) ** 2
        x, y = np.average(levels, weights=w), np.average(variances, weights=w)
        gain = max(float(w @ ((levels - x) * (variances - y)) / (w @ (levels - x) ** 2 or 1)), 0)
        expected = np.maximum(
            y + gain * (levels - x), 0.5 * variances.min() + 1e-6 * variances.max()
        )
        trust = 1 / (1 + (np.log(np.maximum(variances / expected, 1e-3)) / 0.2) ** 2)
    return gain, float(y - gain * x)


def _grows(powers: np.ndarray, means: np.ndarray) -> bool:
    """Whether a rising line fits the variances much better than a constant does."""
    levels, variances, counts = spectra.by_brightness(powers, means, FLAT, HIGH, 0.5)
    if len(levels) < 2 or not variances.min() > 0:
        return False
    gain, intercept = _line(levels, variances, counts)
    fitted = np.maximum(gain * levels + intercept, 1e-3 * variances.min())
    # Texture only ever adds, so a point below a fit says more against it than one above.
    errors = (np.log(variances / v) for v in (fitted, quantile(variances, 0.25)))
    misfit, spread = (np.maximum(error, -3 * error).mean() for error in errors)
    return bool(fitted[-1] > 1.4 * fitted[0] and misfit < 0.5 * spread)


def _poisson(evidence: Evidence, gain: np.ndarray, intercept: np.ndarray) -> NoiseModel:
    colour = len(gain) == 3
    a, b = (
        column.astype(evidence.values.dtype)[:, None, None, None] for column in (gain, intercept)
    )
    step = max(evidence.values.shape[1] // 500, 1) if colour else 1
    uniform = anscombe(evidence.values[:, ::step], a, b)
    dct = spectra.coefficients((uniform - uniform[:, :, :1, :1]).astype(np.float32))
    powers = spectra.band_powers(rotate(OPPONENT, dct) if colour else dct)
    shapes = np.array([_levelled(spectra.floor(p, QUIET), 4) for p in powers])
    # The line was fitted at high frequencies. A detector's slight blur adds power below them.
    shapes = np.clip(shapes / spectra.level(shapes, HIGH)[:, None], 1, 3.2)
    shapes[spectra.level(shapes, MIDDLE) < 1.15] = 1
    total = _mean_variance(shapes)
    gain, intercept = gain * total, intercept * total
    # Two levels, both where the line is positive.
    low = max(evidence.means.min(), np.max(np.where(gain > 0, -intercept / gain, -np.inf)))
    sigma = math.sqrt(np.maximum(gain * evidence.means.mean(1) + intercept, 0).mean())
    levels = np.array([low, max(evidence.means.max(), low + sigma)])
    variances = np.maximum(gain[:, None] * levels + intercept[:, None], 0)
    return _model("poisson", sigma, levels, variances, shapes / total, colour)


def _levelled(spectrum: np.ndarray, first: int) -> np.ndarray:
    """Below band `first` the scene drowns the noise, but blurred noise levels off there: each step
    down may gain only a power of what the step before gained, as under a Gaussian blur.
    """
    result = np.maximum(spectrum, 1e-9 * spectrum.max())
    for band in reversed(range(first)):
        most = max(result[band + 1] / result[band + 2], 1) ** BEND
        result[band] = result[band + 1] * np.clip(result[band] / result[band + 1], 1, most)
    return result


def _camera(evidence: Evidence, powers: np.ndarray, colour: bool, doubt: bool) -> NoiseModel:
    """With `doubt`, the floor may be a texture that covers the whole frame."""
    brightness = evidence.means.mean(0)
    shapes = np.array([spectra.floor(p, QUIET) for p in powers])
    pooled = (powers / np.maximum(shapes, 1e-300)[:, None, None]).mean(0)
    levels, curve, counts = spectra.by_brightness(pooled, brightness, FLAT, slice(3, 6), 0.25)
    curve = np.clip(curve / median(np.repeat(curve, counts.astype(int))), *CURVE_RANGE)
    curve = np.exp(np.convolve(np.pad(np.log(curve), 1, "edge"), [0.25, 0.5, 0.25], "valid"))
    local = np.interp(brightness, levels, curve)

    even = powers / local[:, None, None]
    floors = np.array([spectra.floor(p, 0.25) for p in even])
    coarse = floors[:, 2] > CLIFF * floors[:, 3]
    coarse[0] = coarse[0] and _is_grain(even[0], floors[0])
    levelled = np.array([_levelled(f, 2 if c else 3) for f, c in zip(floors, coarse, strict=True)])
    # Texture differs from noise in three ways. It keeps climbing at low frequencies, it is far
    # stronger in luma than in chroma, and it has edges.
    trust = np.minimum(1.4 * levelled[:, 1] / floors[:, 1], 1)
    if colour:
        balance = levelled[1:, 1] / levelled[0, 3]
        trust[0] = max(0.3 * trust[0], min(LUMA_OVER_CHROMA * balance.mean(), 1))
        trust[1:] = np.minimum(CHROMA_OVER_LUMA * levelled[0, 1] / levelled[1:, 1], 1)
    if doubt:
        picked, _ = spectra.quietest(powers[0], shapes[0], 0.25)
        kurtosis = _kurtosis(evidence.values[:, picked[::2, 0]])
        trust *= TEXTURE_TRUST ** np.interp(kurtosis, KURTOSIS, (0, 1))
    floors = np.nan_to_num(levelled * trust[:, None])

    total = _mean_variance(floors)
    variances = np.tile(total * curve, (len(floors), 1))
    return _model(
        "camera", math.sqrt(total * local.mean()), levels, variances, floors / total, colour
    )


def _is_grain(powers: np.ndarray, floor: np.ndarray) -> bool:
    """Whether a steep floor levels off at low frequencies, and the very quietest squares share it.
    A soft scene without noise is as steep, but does neither.
    """
    bends = floor[1] / floor[2] < (floor[2] / floor[3]) ** 0.7
    return bool(bends and (spectra.floor(powers, 0.05)[2:5] / floor[2:5]).mean() > 0.8)


def _mean_variance(shapes: np.ndarray) -> float:
    return float(np.mean(Grain.from_radial(shapes).deviations ** 2))


def _kurtosis(values: np.ndarray) -> float:
    """Of small differences within a typical square: 3 for noise, and more where there are edges."""
    grey = values.sum(0)
    down, across = np.diff(grey, axis=1), np.diff(grey, axis=2)
    medians = []
    for differences in np.hstack([down, across.swapaxes(1, 2)]), np.diff(down, axis=2):
        flat = differences.reshape(len(grey), -1)
        flat = flat - flat.mean(1, keepdims=True)
        squares = np.square(flat / abs(flat).max(1, keepdims=True))
        medians.append(
            median(np.nan_to_num(np.square(squares).mean(1) / squares.mean(1) ** 2, nan=3))
        )
    return float(np.mean(medians))


def _model(
    kind: str,
    sigma: float,
    levels: np.ndarray,
    variances: np.ndarray,
    shapes: np.ndarray,
    opponent: bool,
) -> NoiseModel:
    curves, powers = (
        tuple(map(tuple, table.tolist())) for table in (variances / (sigma**2 or 1), shapes)
    )
    return NoiseModel(kind, float(sigma), tuple(levels.tolist()), curves, powers, opponent)
