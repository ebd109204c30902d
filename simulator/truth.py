"""What the noise of a trial really was, in the terms that the network answers in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm.estimation import network, spectra
from pnlm.estimation.estimate import assemble
from pnlm.estimation.features import Description
from pnlm.estimation.inference import STIFFNESS, interpret
from pnlm.estimation.network import Outputs, Traits
from pnlm.estimation.sample import SIDE, PatchSample, limits_of
from pnlm.estimation.spectra import BAND_MEMBERS, BAND_SHARES, BANDS
from pnlm.noise.model import EXPONENTS, OPPONENT, NoiseModel

from .families import Trial

CERTAIN = 20.0  # log odds
FAINTEST = 1e-12  # a power, against the anchor, that stands for none
# Noise is too faint to matter below a share of the scene's own quietest squares, below the
# rounding to whole steps, or below a share of the contrast.
SHARE_OF_FLOOR, SHARE_OF_STEP, SHARE_OF_CONTRAST = 0.05, 0.4, 0.001


class Truth(NamedTuple):
    outputs: Outputs  # `weights` marks the squares that hold noise
    negligible: np.ndarray  # a power, against the anchor
    components: np.ndarray  # (3): 1 for those that the image has


def patches_of(image: np.ndarray) -> np.ndarray:
    """(y, x, channels) as (channels, count, 16, 16)."""
    height, width, channels = image.shape
    grid = image.reshape(height // SIDE, SIDE, width // SIDE, SIDE, channels)
    return np.ascontiguousarray(grid.transpose(4, 0, 2, 1, 3), np.float32).reshape(
        channels, -1, SIDE, SIDE
    )


def _band_powers(noise: np.ndarray) -> np.ndarray:
    """(squares, components, bands)"""
    dct = spectra.coefficients(patches_of(noise))
    components = spectra.mixed(OPPONENT, dct) if len(dct) == 3 else dct
    return spectra.averages(np.square(components), BAND_MEMBERS).swapaxes(0, 1).astype(float)


def truth(trial: Trial, seen: Description) -> Truth:
    exposure, inputs, channels = trial.exposure, seen.inputs, trial.noisy.shape[2]
    grid = inputs.usable.shape
    holds_noise = inputs.usable.ravel() * ~patches_of(trial.covered[..., None])[0].any((1, 2))
    weights = (holds_noise + 1e-9) / (holds_noise + 1e-9).sum()

    field = np.zeros(len(weights))
    if trial.field is not None:
        field = np.log(np.square(patches_of(trial.field[..., None])[0]).mean((1, 2)))
        field -= field[inputs.usable.ravel() > 0].mean()
    gains = np.broadcast_to(exposure.channel_gains, channels)
    gains = gains / np.exp(np.log(gains).mean())
    powers = np.array([_band_powers(residual / gains) for residual in trial.residuals])
    powers = powers / np.exp(seen.anchor + field)[:, None, None] + FAINTEST

    totals = (powers.mean(2) @ BAND_SHARES).min(0)
    basis = network.hat_basis(inputs.tone.ravel())
    curve = np.zeros(network.KNOTS)
    if not exposure.is_level:
        logs = np.log(totals + 0.01 * np.quantile(totals[weights >= weights.mean() / 2], 0.1))
        curve = network.smooth_curve(basis, logs, weights, STIFFNESS, np)
        curve -= weights @ basis @ curve
    spectrum = np.einsum("rscb,s->rcb", powers, weights / np.exp(basis @ curve)).min(0)
    if exposure.is_white:
        spectrum[:] = (spectrum @ BAND_SHARES)[:, None]
    total = spectrum.mean(0) @ BAND_SHARES
    shape = np.zeros((3, BANDS))
    shape[:channels] = np.log(spectrum / total)

    negligible = SHARE_OF_FLOOR + np.exp(-seen.anchor) * (
        (SHARE_OF_STEP * seen.step) ** 2 + (SHARE_OF_CONTRAST * seen.contrast) ** 2
    )
    by_component = spectrum @ BAND_SHARES
    traits = Traits(
        present=total > 1e3 * FAINTEST,
        follows_brightness=np.ptp(curve) > 0.3,
        varies_across=trial.field is not None,
        has_grain=not exposure.is_white,
        ties_channels=channels == 3
        and not (exposure.is_white and by_component.max() < 1.15 * by_component.min()),
        differs_by_channel=np.ptp(gains) > 0,
        counts_photons=exposure.kind in ("poisson", "speckle"),
    )
    outputs = Outputs(
        level=np.log(total),
        curve=curve,
        field=field.reshape(grid),
        shape=shape,
        channels=np.resize(2 * np.log(gains), 3),
        weights=weights.reshape(grid),
        traits=traits,
    )
    return Truth(outputs, np.array(negligible), np.arange(3) < channels)


def true_model(trial: Trial, seen: Description) -> NoiseModel:
    """The model that a perfect estimator would give."""
    known, kind = truth(trial, seen).outputs, trial.exposure.kind
    sure = Traits(*np.where(known.traits, CERTAIN, -CERTAIN))
    sample = PatchSample(
        patches_of(trial.noisy), limits_of(trial.noisy.dtype), seen.brightness.shape[1]
    )
    reading = interpret(
        sample, seen, known._replace(traits=sure._replace(follows_brightness=CERTAIN))
    )
    model = assemble("camera", [reading], reading, sample)
    if kind not in EXPONENTS:
        return model
    gain, intercept = trial.exposure.law
    clean = trial.clean[~trial.covered].astype(float)
    low = max(-intercept / gain, 0)
    levels = np.array([low, max(clean.max(), low + 1)])
    mean = float(np.mean(gain * clean ** EXPONENTS[kind] + intercept))
    curve = np.maximum(gain * levels ** EXPONENTS[kind] + intercept, 0) / mean
    curves = (tuple(curve),) * model.channels
    return replace(
        model, kind=kind, sigma=mean**0.5, levels=tuple(levels), relative_variances=curves
    )
