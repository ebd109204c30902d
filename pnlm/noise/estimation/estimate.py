"""Estimates a `NoiseModel` from a sample of the image alone. docs/noise.md explains how."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..model import EXPONENTS, FLAT, ModelKind, NoiseModel, as_rgb, white
from ..psd import NoisePSD
from . import outliers, variance_functions
from .drawings import is_drawing
from .inference import NoiseEstimate, run_network
from .quantiles import median
from .sample import PatchSample

PHOTON_THRESHOLD = 0.3  # From this probability on, photon and speckle noise are tried.
# If a variance function's error in log variance exceeds this, the estimated curve is kept instead.
MAX_FIT_ERROR = 0.3
# Speckle's error must be below this fraction of Poisson's, so Poisson is chosen where both fit.
SPECKLE_MARGIN = 0.7
# A field or a drift is dropped if its range in log variance is smaller than this.
MIN_VARIATION = 0.1
MIN_ANISOTROPY = 0.1  # An anisotropy is dropped if it is smaller than this in every band.
# A drift with a larger range is corrected plane by plane, since the network smooths a step.
STRONG_DRIFT = 0.7
# Noise below this fraction of the step between integer sample values cannot be removed.
MIN_INTEGER_SIGMA = 0.3


def estimate(
    sample: PatchSample, kind: str = "auto", impulses: bool = False, assume_noise: bool = False
) -> NoiseModel:
    """Estimate the noise model of a sample. The model's σ is 0 if no noise is found.

    `kind` forces a kind of model, unless it is "auto". With `impulses`, outliers are removed from
    the patches first. With `assume_noise`, an image that seems clean gets the faint noise that it
    might still have.
    """
    if sample.is_grey():
        return as_rgb(estimate(sample.channel(1), kind, impulses, assume_noise))
    sample = sample.with_small_holes_filled().with_quarters_joined()
    with np.errstate(all="ignore"):
        model = _estimate_model(
            outliers.remove_extremes(sample) if impulses else sample, kind, assume_noise
        )
    if model is None or not 0 < model.sigma < math.inf:
        return white(0.0, sample.channels, "gaussian" if kind == "auto" else kind)
    return model


def _estimate_model(sample: PatchSample, kind: str, assume_noise: bool) -> NoiseModel | None:
    """Run the network on the channels, choose the kind, and build the model or return None."""
    if kind in ("auto", "poisson") and (count_model := _model_from_counts(sample)):
        return count_model
    if not assume_noise and is_drawing(sample):
        return None
    # Channels such as an opaque alpha, or the empty blue of a two-stain image, have no noise.
    # A few patches usually show that every channel varies.
    is_colour = sample.channels == 3 and any(
        (patches[:, :, 1:] != patches[:, :, :-1]).any((1, 2, 3)).all()
        for patches in (sample.patches[:, :4], sample.patches)
    )
    joint = run_network(sample) if is_colour else None
    if joint and (
        kind in ("gaussian", "camera")
        or (kind == "auto" and joint.photon_probability < PHOTON_THRESHOLD)
    ):
        estimates: list[NoiseEstimate | None] = [joint]
    else:  # Each channel has its own variance function.
        estimates = [run_network(sample.channel(c)) for c in range(sample.channels)]
        if not (joint or assume_noise):
            estimates = [each if each and each.presence else None for each in estimates]
    if not (found := [each for each in estimates if each]):
        return None

    if kind == "auto":
        kind = _choose_kind(found, photon_probability=(joint or found[0]).photon_probability)
    if kind == "rician":
        return white(variance_functions.rician_sigma(found[0]), sample.channels, kind)
    model = build_model(kind, estimates, joint, sample)
    presence = 1 if assume_noise else max(each.presence for each in ([joint] if joint else found))
    sigma = model.sigma * math.sqrt(presence)
    is_below_rounding = (
        sample.limits is not None and sigma < MIN_INTEGER_SIGMA and kind != "poisson"
    )
    return replace(model, sigma=0.0 if is_below_rounding and not assume_noise else sigma)


def _model_from_counts(sample: PatchSample) -> NoiseModel | None:
    """Return the exact Poisson model if every channel holds pure photon counts, and else None."""
    lows, _ = sample.extremes
    if not (lows == 0).any(1).all():  # Counts are recognised only if they reach 0.
        return None
    gains = []
    for channel in range(sample.channels):
        if not (function := variance_functions.from_pure_counts(sample.channel(channel))):
            return None
        gains.append(function.gain)
    finite = np.nan_to_num(sample.patches, posinf=0)
    mean_variance = float(np.mean(gains * finite.mean((1, 2, 3), dtype=float)))
    levels, spectra = np.array([0.0, finite.max()]), np.array([FLAT] * sample.channels)
    return normalised_model(
        "poisson", mean_variance, levels, np.outer(gains, levels), spectra, sample.channels == 3
    )


def build_model(
    kind: str,
    estimates: Sequence[NoiseEstimate | None],
    joint: NoiseEstimate | None,
    sample: PatchSample,
) -> NoiseModel:
    """Build a model of the given kind from the network's estimates.

    `estimates` holds one estimate for each channel, with None for a channel without noise, or holds
    only `joint`. That is the estimate of all channels together, if there is one.
    """
    is_opponent = joint is not None and sample.channels == 3
    if kind in EXPONENTS:
        model = _parametric_model(kind, estimates, joint)
    else:
        model = _tabulated_model(kind, [joint] if joint else estimates, is_opponent)
    if kind != "gaussian":
        model = _add_anisotropy(model, [joint] if joint else list(filter(None, estimates)))
    if not sample.has_positions:
        return model
    return _add_variation(model, joint or next(filter(None, estimates)), sample.planes)


def _choose_kind(estimates: Sequence[NoiseEstimate], photon_probability: float) -> str:
    """Return the simplest kind of model that describes the estimates."""
    # A flat field shows only one brightness, so no variance function can be fitted to it.
    if photon_probability >= PHOTON_THRESHOLD and any(np.ptp(each.curve) for each in estimates):
        poisson, speckle = (
            np.mean([variance_functions.fit(each, kind).error for each in estimates])
            for kind in EXPONENTS
        )
        if speckle < min(SPECKLE_MARGIN * poisson, MAX_FIT_ERROR):
            return "speckle"
        if poisson < MAX_FIT_ERROR:
            return "poisson"
    return "gaussian" if all(each.is_white_and_constant for each in estimates) else "camera"


def _tabulated_model(
    kind: str, estimates: Sequence[NoiseEstimate | None], opponent: bool
) -> NoiseModel:
    """Build a "camera" model with a tabulated variance, or a "gaussian" one with a constant."""
    found = [each for each in estimates if each]
    levels = found[0].levels if kind == "camera" else np.zeros(1)
    variances, spectra, means = [], [], []
    for each in estimates:
        if each is None:
            variances.append(0 * levels)
            spectra.append(FLAT)
            means.append(0.0)
            continue
        curve, band_powers = np.interp(levels, each.levels, each.curve), each.spectra
        mean = each.variances.mean()
        if kind == "gaussian":
            curve = np.array([mean])
            band_powers = np.outer(NoisePSD.from_radial(band_powers).deviations ** 2, FLAT)
        variances.extend(np.outer(each.gains, curve))
        spectra.extend(band_powers)
        means.extend(each.gains * mean)
    return normalised_model(
        kind, float(np.mean(means)), levels, np.array(variances), np.array(spectra), opponent
    )


def _parametric_model(
    kind: str, estimates: Sequence[NoiseEstimate | None], joint: NoiseEstimate | None
) -> NoiseModel:
    """Build a "poisson" or "speckle" model by fitting a variance function to each channel."""
    exponent = EXPONENTS[kind]
    fits = [
        variance_functions.fit(each, kind) if each else variance_functions.VarianceFunction(0, 0, 0)
        for each in estimates
    ]
    gain, intercept, _ = np.array(fits).T
    brightness = np.concatenate([each.brightness for each in estimates if each])
    means = [
        np.maximum(function.gain * each.brightness**exponent + function.intercept, 0).mean()
        for function, each in zip(fits, estimates, strict=True)
        if each
    ]
    mean = sum(means) / len(fits)
    # The model stores the functions at two levels, where all of them are positive.
    low = 0.0
    if kind == "poisson":
        low = max(brightness.min(), np.max(np.where(gain > 0, -intercept / gain, -np.inf)))
    levels = np.array([low, max(brightness.max(), low + math.sqrt(mean))])
    variances = np.maximum(np.outer(gain, levels**exponent) + intercept[:, None], 0)
    spectra = [each.spectra[0] if each else FLAT for each in estimates]
    band_powers = joint.spectra if joint else np.array(spectra)
    return normalised_model(kind, mean, levels, variances, band_powers, opponent=joint is not None)


def _add_anisotropy(model: NoiseModel, estimates: Sequence[NoiseEstimate]) -> NoiseModel:
    """Give a model the mean anisotropy of the estimates, unless that is negligible."""
    anisotropy = np.mean([each.anisotropy for each in estimates], axis=0)
    if abs(anisotropy).max() < MIN_ANISOTROPY:
        return model
    model = replace(model, anisotropy=_round_factors(anisotropy))
    spectra = np.array(model.spectra) / np.mean(model.psd().deviations ** 2)
    return replace(model, spectra=tuple(map(tuple, spectra.tolist())))


def _add_variation(model: NoiseModel, noise: NoiseEstimate, planes: int) -> NoiseModel:
    """Add to a model how its variance changes across the frame and through the stack.

    The patches' factors are split into one pattern for all planes (`field`) and one factor for each
    plane (`drift`). Each is normalised to a mean of 1.
    """
    if not noise.field.any():
        return model
    logs = noise.field.reshape(planes, -1, noise.field.shape[1])
    weights = noise.usable.reshape(logs.shape) + 1e-6
    drift = np.average(logs, (1, 2), weights)
    field = np.average(logs - drift[:, None, None], 0, weights)
    if np.ptp(drift) > STRONG_DRIFT:
        drift = _sharpen_drift(noise, drift)
    if np.ptp(drift) > MIN_VARIATION:
        model = _scale_variance(model, np.exp(drift).mean())
        model = replace(model, drift=_round_factors(np.exp(drift) / np.exp(drift).mean()))
    if np.ptp(field) > MIN_VARIATION:
        model = _scale_variance(model, np.exp(field).mean())
        model = replace(
            model, field=tuple(map(_round_factors, np.exp(field) / np.exp(field).mean()))
        )
    return model


def _sharpen_drift(noise: NoiseEstimate, drift: np.ndarray) -> np.ndarray:
    """Shape the log `drift` like the finest detail of each plane.

    That detail is the mixed second difference, which slopes and straight edges hardly affect. It
    includes a little of the scene, so it is also an upper bound on the noise. In the quieter planes
    the scene's part matters most, so there it serves only as that bound.
    """
    patches = noise.sample.patches[:, noise.usable.ravel()]
    detail = abs(np.diff(np.diff(patches, axis=2), axis=3)).mean((0, 2, 3), dtype=float)
    difference_filter = np.array([[1, -1], [0, 0]])
    psd = NoisePSD.from_radial(noise.spectra, noise.anisotropy)
    gain = psd.coefficient_variances(difference_filter)[:, 0, 0]
    expected = np.sqrt(2 / np.pi * gain.mean() * noise.variances)  # This is a Gaussian's mean size.
    excess = np.zeros(noise.usable.shape)
    excess[noise.usable] = 2 * np.log(detail / expected)
    by_plane = zip(np.split(excess, len(drift)), np.split(noise.usable, len(drift)), strict=True)
    bounds = np.array(
        [median(each[usable]) if usable.any() else np.nan for each, usable in by_plane]
    )
    if not (is_known := np.isfinite(bounds)).any():
        return drift
    shaped = np.where(is_known, bounds + min(float(median((drift - bounds)[is_known])), 0), drift)
    is_quiet = shaped < (shaped.min() + shaped.max()) / 2
    return np.where(is_quiet, np.minimum(drift, shaped), shaped)


def _scale_variance(model: NoiseModel, factor: float) -> NoiseModel:
    """Multiply the model's variance by `factor`."""
    return replace(model, sigma=model.sigma * math.sqrt(factor))


def _round_factors(factors: np.ndarray) -> tuple[float, ...]:
    """Round to three significant digits, which keeps a saved profile short."""
    return tuple(float(f"{factor:.3g}") for factor in factors)


def normalised_model(
    kind: str,
    mean_variance: float,
    levels: np.ndarray,
    variances: np.ndarray,
    spectra: np.ndarray,
    opponent: bool,
) -> NoiseModel:
    """Build a model from (channels, levels) variances and (components, bands) spectra.

    Both are normalised, so that σ alone carries the scale.
    """
    # Interpolating between the bands changes the total a little.
    total = np.mean(NoisePSD.from_radial(spectra).deviations ** 2)
    return NoiseModel(
        kind=cast(ModelKind, kind),
        sigma=math.sqrt(mean_variance),
        levels=tuple(levels.tolist()),
        relative_variances=tuple(map(tuple, (variances / (mean_variance or 1)).tolist())),
        spectra=tuple(map(tuple, (spectra / total).tolist())),
        opponent=opponent,
    )
