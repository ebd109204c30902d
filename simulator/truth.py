"""The ground truth of a simulated image's noise, in the form of the network's outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm.noise.estimation import network, spectra
from pnlm.noise.estimation.estimate import build_model
from pnlm.noise.estimation.features import PatchFeatures
from pnlm.noise.estimation.inference import CURVE_SMOOTHNESS, convert_outputs
from pnlm.noise.estimation.network import NoiseProperties, Outputs
from pnlm.noise.estimation.sample import SIDE, PatchSample
from pnlm.noise.estimation.spectra import BAND_FRACTIONS, BAND_MEMBERS, BANDS
from pnlm.noise.model import EXPONENTS, OPPONENT, NoiseModel
from pnlm.tiles.dtypes import limits_of

from .families import SimulatedImage

CERTAIN_LOGIT = 20.0  # This logit stands for certainty.
MIN_POWER = 1e-12  # This power, relative to the reference level, stands for no noise.
# Noise is negligible below a fraction of the power of the scene's quietest patches, of the
# quantisation step, or of the contrast.
QUIET_POWER_FRACTION, STEP_FRACTION, CONTRAST_FRACTION = 0.05, 0.4, 0.001
WEAK_BAND = 0.03  # A band's exact power hardly matters below this fraction of the mean power.
MIN_COVERAGE = 0.75  # A patch shows the noise if at least this fraction of it is not masked.
MIN_ANISOTROPY = 0.3  # Noise has a direction if the mean size of its anisotropy exceeds this.


class Targets(NamedTuple):
    """The training targets for one image.

    Attributes
    ----------
    outputs
        The ideal outputs. Their `weights` are equal for the patches that hold noise, and else 0.
    negligible : scalar
        The power, relative to the reference level, below which noise does not matter.
    components : (3,)
        This is true for each component that the image has.
    signal_fraction : (rows, columns)
        The fraction of each patch's fine detail that is signal, which an overestimate would erase.
    """

    outputs: Outputs
    negligible: np.ndarray
    components: np.ndarray
    signal_fraction: np.ndarray


def split_into_patches(image: np.ndarray) -> np.ndarray:
    """Split a (y, x, channels) image into float32 patches (channels, count, 16, 16)."""
    height, width, channels = image.shape
    grid = image.reshape(height // SIDE, SIDE, width // SIDE, SIDE, channels)
    return np.ascontiguousarray(grid.transpose(4, 0, 2, 1, 3), np.float32).reshape(
        channels, -1, SIDE, SIDE
    )


def _band_powers(noise: np.ndarray) -> np.ndarray:
    """Return the power of (y, x, channels) noise as (patches, components, bands)."""
    dct = spectra.patch_dct(split_into_patches(noise))
    components = spectra.mix_channels(OPPONENT, dct) if len(dct) == 3 else dct
    return spectra.group_means(np.square(components), BAND_MEMBERS).swapaxes(0, 1).astype(float)


def _anisotropy(noise: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Measure the (bands,) anisotropy of (y, x, channels) noise, with a weight for each patch.

    In each band, the log of the mean power is regressed on the orientation of the coefficients.
    """
    energy = np.square(spectra.patch_dct(split_into_patches(noise).sum(0)), dtype=float)
    power = np.average(energy / (energy[:, 1:].mean(1, keepdims=True) + 1e-30), 0, weights)
    regressors = BAND_MEMBERS.T * spectra.ORIENTATION
    return 2 * regressors @ np.log(power + WEAK_BAND) / np.square(regressors).sum(1)


def _negligible_power(image: SimulatedImage, features: PatchFeatures) -> float:
    """Return the power, relative to the reference level, below which noise does not matter."""
    # Where points of light dominate every patch, the faintest of them set the scale. Their level
    # shows in the spread of a patch's darkest pixels.
    patches = split_into_patches(image.noisy)[0, features.inputs.usable.ravel() > 0]
    ordered = np.sort(patches.reshape(len(patches), -1))
    spread = float(np.median(ordered[:, SIDE**2 // 4] - ordered[:, SIDE**2 // 32]))
    unit = np.exp(-features.reference_level)
    power = QUIET_POWER_FRACTION * np.clip(unit * spread**2, 1e-3, 1)
    power += unit * (STEP_FRACTION * features.quantisation_step) ** 2
    # A detector's values are viewed through a narrow window, so their full range does not matter.
    if image.exposure.is_display_referred:
        power += unit * (CONTRAST_FRACTION * features.contrast) ** 2
    return float(power)


def compute_targets(image: SimulatedImage, features: PatchFeatures) -> Targets:
    """Measure the training targets on the noise that was added to a simulated image."""
    exposure, inputs, channels = image.exposure, features.inputs, image.noisy.shape[2]
    grid = inputs.usable.shape
    coverage = split_into_patches(~image.masked[..., None])[0].mean((1, 2)) * inputs.usable.ravel()
    holds_noise = coverage >= min(MIN_COVERAGE, coverage.max())
    weights = (holds_noise + 1e-9) / (holds_noise + 1e-9).sum()

    field = np.zeros(len(weights))
    if image.field is not None:
        field = np.log(np.square(split_into_patches(image.field[..., None])[0]).mean((1, 2)))
        field -= field[inputs.usable.ravel() > 0].mean()
    gains = np.broadcast_to(exposure.channel_gains, channels)
    gains = gains / np.exp(np.log(gains).mean())
    powers = np.array([_band_powers(residual / gains) for residual in image.residuals])
    signal = _band_powers(image.clean)[:, 0, 2:].mean(1)
    signal_fraction = (signal + 1e-30) / (signal + powers.min(0)[:, 0, 2:].mean(1) + 1e-30)
    powers /= np.where(holds_noise, coverage + 1e-9, 1)[:, None, None]
    powers = powers / np.exp(features.reference_level + field)[:, None, None] + MIN_POWER

    totals = (powers.mean(2) @ BAND_FRACTIONS).min(0)
    basis = network.hat_basis(inputs.relative_brightness.ravel())
    curve = np.zeros(network.KNOTS)
    if not exposure.is_signal_independent:
        logs = np.log(totals + 0.01 * np.quantile(totals[weights >= weights.mean() / 2], 0.1))
        curve = network.fit_smooth_curve(basis, logs, weights, CURVE_SMOOTHNESS, np)
        curve -= weights @ basis @ curve
    spectrum = np.einsum("rscb,s->rcb", powers, weights / np.exp(basis @ curve)).min(0)
    if exposure.is_white:
        spectrum[:] = (spectrum @ BAND_FRACTIONS)[:, None]
    total = spectrum.mean(0) @ BAND_FRACTIONS
    log_spectrum = np.zeros((3, BANDS))
    log_spectrum[:channels] = np.log(spectrum / total)

    anisotropy = np.zeros(BANDS)
    if exposure.is_directional:
        anisotropy = _anisotropy(image.residuals[0], weights * np.exp(field))
    by_component = spectrum @ BAND_FRACTIONS
    properties = NoiseProperties(
        present=total > 1e3 * MIN_POWER,
        signal_dependent=np.ptp(curve) > 0.3,
        spatially_varying=image.field is not None,
        spatially_correlated=not exposure.is_white,
        channels_correlated=channels == 3
        and not (exposure.is_white and by_component.max() < 1.15 * by_component.min()),
        channel_dependent=np.ptp(gains) > 0,
        photon_or_speckle=exposure.kind in ("poisson", "speckle"),
        directional=abs(anisotropy).mean() > MIN_ANISOTROPY,
    )
    outputs = Outputs(
        log_variance=np.log(total),
        curve=curve,
        field=field.reshape(grid),
        log_spectrum=log_spectrum,
        anisotropy=anisotropy,
        log_channel_gains=np.resize(2 * np.log(gains), 3),
        weights=weights.reshape(grid),
        properties=properties,
    )
    negligible = np.array(_negligible_power(image, features))
    return Targets(outputs, negligible, np.arange(3) < channels, signal_fraction.reshape(grid))


def true_model(image: SimulatedImage, features: PatchFeatures) -> NoiseModel:
    """Return the model that a perfect estimator would give."""
    targets, kind = compute_targets(image, features).outputs, image.exposure.kind
    certain = NoiseProperties(*np.where(targets.properties, CERTAIN_LOGIT, -CERTAIN_LOGIT))
    sample = PatchSample(
        split_into_patches(image.noisy), limits_of(image.noisy.dtype), features.brightness.shape[1]
    )
    estimate = convert_outputs(
        sample,
        features,
        targets._replace(properties=certain._replace(signal_dependent=CERTAIN_LOGIT)),
    )
    model = build_model("camera", [estimate], estimate, sample)
    if kind not in EXPONENTS:
        return model
    gain, intercept = image.exposure.variance_function
    clean = image.clean[~image.masked].astype(float)
    low = max(-intercept / gain, 0)
    levels = np.array([low, max(clean.max(), low + 1)])
    mean = float(np.mean(gain * clean ** EXPONENTS[kind] + intercept))
    curve = np.maximum(gain * levels ** EXPONENTS[kind] + intercept, 0) / mean
    curves = (tuple(curve),) * model.channels
    return replace(
        model, kind=kind, sigma=mean**0.5, levels=tuple(levels), relative_variances=curves
    )
