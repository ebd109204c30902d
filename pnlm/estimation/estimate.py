"""Measures a `NoiseModel` from a sample of the image alone. docs/noise.md explains how."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..noise.model import EXPONENTS, FLAT, NoiseModel, as_rgb, white
from ..noise.psd import NoisePSD
from ..vst import repair
from . import variance_functions
from .inference import NoiseEstimate, read
from .quantiles import median
from .sample import PatchSample

LIKELY = 0.5
WORST_MISFIT = 0.3  # of a law, in log variance; beyond it the curve is kept as it was measured
SPECKLE_MARGIN = 0.7  # where both laws fit, the noise is taken to be of photons
LEAST_VARIATION = 0.1  # in log variance; a field or a drift with a smaller range is dropped
ROUNDING = 0.3  # noise below this share of a step between sample values cannot be removed


def estimate(
    sample: PatchSample, kind: str = "auto", impulses: bool = False, insist: bool = False
) -> NoiseModel:
    """With `insist`, an image that seems clean gets the faint noise that it might still have."""
    if sample.is_grey():
        return as_rgb(estimate(sample.channel(1), kind, impulses, insist))
    with np.errstate(all="ignore"):
        model = _measured(_without_impulses(sample) if impulses else sample, kind, insist)
    if model is None or not 0 < model.sigma < math.inf:
        return white(0.0, sample.channels, "gaussian" if kind == "auto" else kind)
    return model


def _without_impulses(sample: PatchSample) -> PatchSample:
    squares = sample.patches
    if min(squares.shape[2:]) < 3:
        return sample
    steps = abs(np.diff(squares)).reshape(sample.channels, -1).T
    deviations = median(np.nan_to_num(steps)) / 0.954  # that median, for unit noise
    cleaned = repair.remove_impulses(squares, 1.5 * deviations[:, None, None, None])
    return replace(sample, patches=cleaned)


def _measured(sample: PatchSample, kind: str, insist: bool) -> NoiseModel | None:
    if kind in ("auto", "poisson") and (counted := _of_bare_counts(sample)):
        return counted
    # Channels such as an opaque alpha, or the empty blue of a two-stain image, have no noise.
    is_live = (sample.patches[:, :, 1:] != sample.patches[:, :, :-1]).any((1, 2, 3))
    is_colour = sample.channels == 3 and is_live.all()
    joint = read(sample) if is_colour else None
    if joint and (kind in ("gaussian", "camera") or (kind == "auto" and joint.photons < LIKELY)):
        readings: list[NoiseEstimate | None] = [joint]
    else:  # each channel has its own law
        readings = [read(sample.channel(c)) for c in range(sample.channels)]
        if not (joint or insist):
            readings = [reading if reading and reading.presence else None for reading in readings]
    if not (found := [reading for reading in readings if reading]):
        return None

    if kind == "auto":
        kind = _kind(found, photons=(joint or found[0]).photons)
    if kind == "rician":
        return white(variance_functions.rician_sigma(found[0]), sample.channels, kind)
    model = assemble(kind, readings, joint, sample)
    presence = 1 if insist else max(reading.presence for reading in ([joint] if joint else found))
    sigma = model.sigma * math.sqrt(presence)
    is_below_rounding = sample.limits is not None and sigma < ROUNDING and kind != "poisson"
    return replace(model, sigma=0.0 if is_below_rounding and not insist else sigma)


def _of_bare_counts(sample: PatchSample) -> NoiseModel | None:
    gains = []
    for channel in range(sample.channels):
        if not (law := variance_functions.of_bare_counts(sample.channel(channel))):
            return None
        gains.append(law.gain)
    finite = np.nan_to_num(sample.patches, posinf=0)
    mean_variance = float(np.mean(gains * finite.mean((1, 2, 3), dtype=float)))
    levels, spectra = np.array([0.0, finite.max()]), np.array([FLAT] * sample.channels)
    return _model(
        "poisson", mean_variance, levels, np.outer(gains, levels), spectra, sample.channels == 3
    )


def assemble(
    kind: str,
    readings: Sequence[NoiseEstimate | None],
    joint: NoiseEstimate | None,
    sample: PatchSample,
) -> NoiseModel:
    """From a reading of each channel, or of all of them together, or both."""
    is_opponent = joint is not None and sample.channels == 3
    if kind in EXPONENTS:
        model = _by_law(kind, readings, joint)
    else:
        model = _by_curve(kind, [joint] if joint else readings, is_opponent)
    if not sample.has_places:
        return model
    return _with_variation(model, joint or next(filter(None, readings)), sample.planes)


def _kind(readings: Sequence[NoiseEstimate], photons: float) -> str:
    """The simplest kind that describes what was read."""
    if photons >= LIKELY:
        poisson, speckle = (
            np.mean([variance_functions.fit(reading, kind).misfit for reading in readings])
            for kind in EXPONENTS
        )
        if speckle < min(SPECKLE_MARGIN * poisson, WORST_MISFIT):
            return "speckle"
        if poisson < WORST_MISFIT:
            return "poisson"
    return "gaussian" if all(reading.is_plain for reading in readings) else "camera"


def _by_curve(kind: str, readings: Sequence[NoiseEstimate | None], opponent: bool) -> NoiseModel:
    found = [reading for reading in readings if reading]
    levels = found[0].levels if kind == "camera" else np.zeros(1)
    variances, spectra, means = [], [], []
    for reading in readings:
        if reading is None:
            variances.append(0 * levels)
            spectra.append(FLAT)
            means.append(0.0)
            continue
        curve, shapes = np.interp(levels, reading.levels, reading.curve), reading.spectra
        mean = reading.variances.mean()
        if kind == "gaussian":
            curve = np.array([mean])
            shapes = np.outer(NoisePSD.from_radial(shapes).deviations ** 2, FLAT)
        variances.extend(np.outer(reading.gains, curve))
        spectra.extend(shapes)
        means.extend(reading.gains * mean)
    return _model(
        kind, float(np.mean(means)), levels, np.array(variances), np.array(spectra), opponent
    )


def _by_law(
    kind: str, readings: Sequence[NoiseEstimate | None], joint: NoiseEstimate | None
) -> NoiseModel:
    exponent = EXPONENTS[kind]
    fits = [
        variance_functions.fit(reading, kind) if reading else variance_functions.Law(0, 0, 0)
        for reading in readings
    ]
    gain, intercept, _ = np.array(fits).T
    brightness = np.concatenate([reading.brightness for reading in readings if reading])
    means = [
        np.maximum(law.gain * reading.brightness**exponent + law.intercept, 0).mean()
        for law, reading in zip(fits, readings, strict=True)
        if reading
    ]
    mean = sum(means) / len(fits)
    # Two levels, both where every channel's law is positive.
    low = 0.0
    if kind == "poisson":
        low = max(brightness.min(), np.max(np.where(gain > 0, -intercept / gain, -np.inf)))
    levels = np.array([low, max(brightness.max(), low + math.sqrt(mean))])
    variances = np.maximum(np.outer(gain, levels**exponent) + intercept[:, None], 0)
    spectra = [reading.spectra[0] if reading else FLAT for reading in readings]
    shapes = joint.spectra if joint else np.array(spectra)
    return _model(kind, mean, levels, variances, shapes, opponent=joint is not None)


def _with_variation(model: NoiseModel, reading: NoiseEstimate, planes: int) -> NoiseModel:
    """Splits the squares' own factors into one pattern for the frame, and one factor per plane."""
    logs = reading.field.reshape(planes, -1, reading.field.shape[1])
    weights = reading.usable.reshape(logs.shape) + 1e-6
    drift = np.average(logs, (1, 2), weights)
    field = np.average(logs - drift[:, None, None], 0, weights)
    if np.ptp(drift) > LEAST_VARIATION:
        model = _scaled(model, np.exp(drift).mean())
        model = replace(model, drift=_rounded(np.exp(drift) / np.exp(drift).mean()))
    if np.ptp(field) > LEAST_VARIATION:
        model = _scaled(model, np.exp(field).mean())
        model = replace(model, field=tuple(map(_rounded, np.exp(field) / np.exp(field).mean())))
    return model


def _scaled(model: NoiseModel, factor: float) -> NoiseModel:
    return replace(model, sigma=model.sigma * math.sqrt(factor))


def _rounded(factors: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{factor:.3g}") for factor in factors)


def _model(
    kind: str,
    mean_variance: float,
    levels: np.ndarray,
    variances: np.ndarray,
    spectra: np.ndarray,
    opponent: bool,
) -> NoiseModel:
    # Interpolating between the bands changes the total a little.
    total = np.mean(NoisePSD.from_radial(spectra).deviations ** 2)
    return NoiseModel(
        kind=kind,
        sigma=math.sqrt(mean_variance),
        levels=tuple(levels.tolist()),
        relative_variances=tuple(map(tuple, (variances / (mean_variance or 1)).tolist())),
        spectra=tuple(map(tuple, (spectra / total).tolist())),
        opponent=opponent,
    )
