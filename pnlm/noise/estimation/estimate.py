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
from .noise_map import add_variation
from .sample import PatchSample

# From these probabilities on, the variance functions of photon noise and of speckle are tried.
PHOTON_THRESHOLD, SPECKLE_THRESHOLD = 0.3, 0.5
# If a variance function's error in log variance exceeds this, the estimated curve is kept instead.
MAX_FIT_ERROR = {"poisson": 0.3, "speckle": 0.6}
MIN_ANISOTROPY = 0.1  # An anisotropy is dropped if it is smaller than this in every band.
# Noise below this fraction of the step between integer sample values cannot be removed.
MIN_INTEGER_SIGMA = 0.3
MIDDLE_BANDS = slice(1, 4)  # The power in these decides what σ a stated white noise would need.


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
    with np.errstate(all="ignore"):
        model = _estimate_model(
            outliers.remove_extremes(sample) if impulses else sample, kind, assume_noise
        )
    if model and 0 < model.sigma < math.inf:
        return model
    nothing = white(0.0, sample.channels, "gaussian" if kind == "auto" else kind)
    if model is None or not model.interval:
        return nothing
    return replace(nothing, interval=(0.0, model.interval[1] * _white_equivalent(model)))


def _white_equivalent(model: NoiseModel) -> float:
    """Return the σ of white noise that is as strong in the middle bands, over the model's σ."""
    return math.sqrt(np.array(model.spectra)[:, MIDDLE_BANDS].mean())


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
    if joint and (kind in ("gaussian", "camera") or (kind == "auto" and not _likely_kind(joint))):
        estimates: list[NoiseEstimate | None] = [joint]
    else:  # Each channel has its own variance function.
        estimates = [run_network(sample.channel(c)) for c in range(sample.channels)]
        if not (joint or assume_noise):
            estimates = [each if each and each.presence else None for each in estimates]
    if not (found := [each for each in estimates if each]):
        return None

    if kind == "auto":
        kind = _choose_kind(found, _likely_kind(joint or found[0]))
        if kind == "gaussian" and joint and not joint.is_white_and_constant:
            # Each channel's noise is white, so the channels together were misjudged.
            flat, level = np.ones_like(joint.spectra), np.mean([e.variances.mean() for e in found])
            joint = replace(joint, variances=np.full_like(joint.variances, level), spectra=flat)
    if kind == "rician":
        return white(variance_functions.rician_sigma(found[0]), sample.channels, kind)
    model = build_model(kind, estimates, joint, sample)
    presence = 1 if assume_noise else max(each.presence for each in ([joint] if joint else found))
    sigma = model.sigma * math.sqrt(presence)
    is_below_rounding = (
        sample.limits is not None and sigma < MIN_INTEGER_SIGMA and kind != "poisson"
    )
    interval = tuple(model.sigma * end for end in (joint or found[0]).interval)
    return replace(
        model, sigma=0.0 if is_below_rounding and not assume_noise else sigma, interval=interval
    )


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
    if sample.placement is None:
        return model
    return add_variation(model, (joint or next(filter(None, estimates))).map, sample.placement)


def _likely_kind(estimate: NoiseEstimate) -> str | None:
    """Return the kind whose variance function the network expects, or None if it expects none."""
    if estimate.speckle_probability >= SPECKLE_THRESHOLD:
        return "speckle"
    return "poisson" if estimate.photon_probability >= PHOTON_THRESHOLD else None


def _choose_kind(estimates: Sequence[NoiseEstimate], likely: str | None) -> str:
    """Return the `likely` kind if it fits the estimates, and else the simplest one that does."""
    # A flat field shows only one brightness, so no variance function can be fitted to it.
    if likely and any(np.ptp(each.variances) for each in estimates):
        errors = [variance_functions.fit(each, likely).error for each in estimates]
        if np.mean(errors) < MAX_FIT_ERROR[likely]:
            return likely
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
    model = replace(model, anisotropy=tuple(anisotropy.round(2).tolist()))
    spectra = np.array(model.spectra) / np.mean(model.psd().deviations ** 2)
    return replace(model, spectra=tuple(map(tuple, spectra.tolist())))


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
