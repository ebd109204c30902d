"""The ground truth of a simulated image's noise, in the form of the network's outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm.noise.estimation import network, spectra
from pnlm.noise.estimation.estimate import build_model
from pnlm.noise.estimation.features import SampleFeatures
from pnlm.noise.estimation.inference import convert_outputs
from pnlm.noise.estimation.network import NoiseProperties, Outputs
from pnlm.noise.estimation.sample import CELL, SIDE, PatchSample, backward_difference
from pnlm.noise.estimation.spectra import BAND_FRACTIONS, BAND_MEMBERS, BANDS
from pnlm.noise.model import EXPONENTS, OPPONENT, NoiseModel

from .families import SimulatedImage

CERTAIN_LOGIT = 20.0  # This logit stands for certainty.
MIN_POWER = 1e-12  # This power, relative to the reference level, stands for no noise.
# Noise is negligible below a fraction of the power of the scene's quietest patches, of the
# quantisation step, or of the contrast.
QUIET_POWER_FRACTION, STEP_FRACTION, CONTRAST_FRACTION = 0.05, 0.4, 0.001
WEAK_BAND = 0.03  # A band's exact power hardly matters below this fraction of the mean power.
MIN_COVERAGE = 0.75  # A patch shows the noise if at least this fraction of it is not masked.
MIN_VARIATION = (
    0.03  # A field or a drift counts if it changes the log variance this much on average.
)
MIN_ANISOTROPY = 0.3  # Noise has a direction if the mean size of its anisotropy exceeds this.


class Targets(NamedTuple):
    """The training targets for one image.

    Attributes
    ----------
    outputs
        The ideal outputs, with probabilities in the place of logits. Their `weights` are equal for
        the patches that are neither masked nor constant, and else 0.
    known : (planes, rows, columns, 4)
        The fraction of each cell that is not masked, or 0 in an unusable patch.
    log_negligible : scalar
        The log of the power, relative to the reference level, below which noise does not matter.
    components : (3,)
        This is true for each component that the image has.
    signal_fraction : (planes, rows, columns)
        The fraction of each patch's fine detail that is signal, which an overestimate would erase.
    removable : (planes, rows, columns, 3 × bands)
        The fraction of each band that an ideal linear filter would subtract. It is the covariance
        of the error with the noisy image, over the power of the noisy image.
    log_stakes : (planes, rows, columns, 3 × bands)
        The log of each band's power, relative to the whole image's squared error.
    """

    outputs: Outputs
    known: np.ndarray
    log_negligible: np.ndarray
    components: np.ndarray
    signal_fraction: np.ndarray
    removable: np.ndarray
    log_stakes: np.ndarray


def split_into_patches(image: np.ndarray) -> np.ndarray:
    """Split a (y, x, channels) image into float32 patches (channels, count, 16, 16)."""
    height, width, channels = image.shape
    grid = image.reshape(height // SIDE, SIDE, width // SIDE, SIDE, channels)
    return np.ascontiguousarray(grid.transpose(4, 0, 2, 1, 3), np.float32).reshape(
        channels, -1, SIDE, SIDE
    )


def _coefficients(image: np.ndarray) -> np.ndarray:
    """Return the DCT of (y, x, channels) values as (components, patches, 256)."""
    dct = spectra.patch_dct(split_into_patches(image))
    return spectra.mix_channels(OPPONENT, dct) if len(dct) == 3 else dct


def _band_means(products: np.ndarray) -> np.ndarray:
    """Average (components, patches, 256) values in each band, as (patches, components, bands)."""
    return spectra.group_means(products, BAND_MEMBERS).swapaxes(0, 1).astype(float)


def _cell_means(patches: np.ndarray) -> np.ndarray:
    """Average (patches, 16, 16) values in each cell, as (patches, 4)."""
    halves = np.eye(2, dtype=np.float32).repeat(CELL, 1) / CELL
    return (halves @ patches @ halves.T).reshape(-1, 4)


def _per_cell(plane: np.ndarray) -> np.ndarray:
    return _cell_means(split_into_patches(plane[..., None])[0]).astype(float)


def _anisotropy(noise: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Measure the (bands,) anisotropy of (y, x, channels) noise, with a weight for each patch.

    In each band, the log of the mean power is regressed on the orientation of the coefficients.
    """
    energy = np.square(spectra.patch_dct(split_into_patches(noise).sum(0)), dtype=float)
    power = np.average(energy / (energy[:, 1:].mean(1, keepdims=True) + 1e-30), 0, weights)
    regressors = BAND_MEMBERS.T * spectra.ORIENTATION
    return 2 * regressors @ np.log(power + WEAK_BAND) / np.square(regressors).sum(1)


def _negligible_power(image: SimulatedImage, features: SampleFeatures) -> float:
    """Return the power, relative to the reference level, below which noise does not matter."""
    # Where points of light dominate every patch, the faintest of them set the scale. Their level
    # shows in the spread of a patch's darkest pixels.
    patches = split_into_patches(image.noisy[..., :1])[0, features.inputs.usable.ravel() > 0]
    ordered = np.sort(patches.reshape(len(patches), -1))
    spread = float(np.median(ordered[:, SIDE**2 // 4] - ordered[:, SIDE**2 // 32]))
    unit = np.exp(-features.reference_level)
    power = QUIET_POWER_FRACTION * np.clip(unit * spread**2, 1e-3, 1)
    # Editing can stretch the steps of an 8-bit file, which does not make its errors invisible.
    step = 1 if image.noisy.dtype == np.uint8 else features.quantisation_step
    power += unit * (STEP_FRACTION * step) ** 2
    # A detector's values are viewed through a narrow window, so their full range does not matter.
    if image.exposure.is_display_referred:
        power += unit * (CONTRAST_FRACTION * features.contrast) ** 2
    return float(power)


def _realised_map(powers: np.ndarray, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the log variance (patches, 4) that the noise happens to have, up to a constant.

    `powers` is (residuals, patches, components, bands). Each band is divided by its mean over the
    image, so that coarse noise gives many independent samples too. A patch's variance is shared
    among its cells as the energy of the noise's gradient is.
    """
    spectrum = np.einsum("rscb,s->rcb", powers, weights).min(0)
    counts = BAND_FRACTIONS / (spectrum + 10 * WEAK_BAND * (spectrum @ BAND_FRACTIONS).mean())
    by_patch = np.einsum("rscb,cb->rs", powers, counts).min(0)
    noise = split_into_patches(residual)
    down, across = (np.square(backward_difference(noise, axis)).sum(0) for axis in (-2, -1))
    energy = _cell_means(down + across) / _cell_means(np.add.outer(*[np.sign(np.arange(SIDE))] * 2))
    energy = energy.astype(float) + 1e-30
    variances = by_patch[:, None] * energy / energy.mean(1, keepdims=True)
    return np.log(variances / (weights @ by_patch) + 1e-6)


def compute_targets(image: SimulatedImage, features: SampleFeatures) -> Targets:
    """Measure the training targets on the noise that was added to a simulated image."""
    exposure, inputs, channels = image.exposure, features.inputs, image.noisy.shape[2]
    grid, negligible = inputs.usable.shape, _negligible_power(image, features)
    known = _per_cell(~image.masked) * inputs.usable.reshape(-1, 1)
    coverage = known.mean(1)
    is_covered = coverage >= min(MIN_COVERAGE, coverage.max())
    weights = (is_covered + 1e-9) / (is_covered + 1e-9).sum()

    gains = np.broadcast_to(exposure.channel_gains, channels)
    gains = (gains / np.exp(np.log(gains).mean())).astype(np.float32)
    unit = np.exp(-features.reference_level)
    powers = np.array([_band_means(np.square(_coefficients(r / gains))) for r in image.residuals])
    powers = unit * powers / np.where(is_covered, coverage + 1e-9, 1)[:, None, None] + MIN_POWER

    # The map is the field times a smooth function of brightness, unless the edits have no formula.
    logs, curve = np.zeros(known.shape), np.zeros(network.KNOTS)
    if image.field is not None:
        logs = np.log(_per_cell(np.square(image.field) * ~image.masked) / (known + 1e-9) + 1e-9)
        logs -= (known * logs).sum() / known.sum()
    in_planes, counts = logs.reshape(grid[0], -1), known.reshape(grid[0], -1) + 1e-9
    by_plane = np.average(in_planes, 1, counts)
    is_varying = np.average(abs(in_planes - by_plane[:, None]), weights=counts) > MIN_VARIATION
    if image.is_patchy:
        logs = _realised_map(powers, weights, image.residuals[0])
    elif exposure.kind == "speckle":  # The variance follows the brightness within a patch too.
        logs += np.log(_per_cell(np.square(image.clean).mean(2) * ~image.masked) + 1e-30)
        logs -= np.log(known + 1e-9)
    if not exposure.is_signal_independent:
        totals = (powers.mean(2) @ BAND_FRACTIONS).min(0)
        if not (is_mapped := image.is_patchy or exposure.kind == "speckle"):
            totals /= np.average(np.exp(logs), 1, known + 1e-9)
        totals = np.log(totals + 0.01 * np.quantile(totals[is_covered], 0.1))
        basis = network.hat_basis(inputs.relative_brightness.ravel())
        curve = network.fit_smooth_curve(basis, totals, weights, network.CURVE_SMOOTHNESS, np)
        logs += 0 if is_mapped else (basis @ curve)[:, None]

    factors = np.average(np.exp(np.where(known > 0, logs, -60)), 1, known + 1e-9)
    # In a patchy image, the spectrum is that of the noisier parts.
    shares = weights / (
        weights @ factors if image.is_patchy else np.where(is_covered, factors, np.inf)
    )
    spectrum = np.einsum("rscb,s->rcb", powers, shares).min(0)
    if exposure.is_white:
        spectrum[:] = (spectrum @ BAND_FRACTIONS)[:, None]
    by_component = spectrum @ BAND_FRACTIONS
    logs = np.clip(logs + np.log(by_component.mean()), -30, 40)
    log_spectrum = np.zeros((3, BANDS))
    log_spectrum[:channels] = np.log(spectrum / by_component.mean())
    anisotropy = np.zeros(BANDS)
    if exposure.is_directional:
        anisotropy = _anisotropy(image.residuals[0], weights * factors)

    presence = network.sigmoid(3 * (logs - np.log(negligible)))
    properties = NoiseProperties(
        present=min(10 * np.average(presence, weights=known + 1e-9), presence[known > 0].max()),
        signal_dependent=np.ptp(curve) > 0.3,
        spatially_varying=image.is_patchy or is_varying,
        drifting=by_plane.std() > MIN_VARIATION,
        spatially_correlated=not exposure.is_white,
        channels_correlated=channels == 3
        and not (exposure.is_white and by_component.max() < 1.15 * by_component.min()),
        channel_dependent=np.ptp(gains) > 0,
        photon=exposure.kind == "poisson",
        multiplicative=exposure.kind == "speckle",
        directional=abs(anisotropy).mean() > MIN_ANISOTROPY,
    )
    outputs = Outputs(
        log_variance=logs.reshape(*grid, 4),
        presence=presence.reshape(*grid, 4),
        weights=weights.reshape(grid),
        log_spectrum=log_spectrum,
        anisotropy=anisotropy,
        log_channel_gains=np.resize(2 * np.log(gains), 3),
        interval=np.zeros(2),
        properties=properties,
    )
    # A picture's errors count alike everywhere. A detector's count relative to the local noise.
    noise = np.exp(logs).mean(1) + negligible
    importance = (coverage > 0.99) / (1 if exposure.is_display_referred else noise)
    by_patch = _filtering_targets(image, importance, negligible / unit)
    return Targets(
        outputs,
        known.reshape(*grid, 4),
        np.log(negligible),
        np.arange(3) < channels,
        *(each.reshape(*grid, *each.shape[1:]) for each in by_patch),
    )


def _filtering_targets(
    image: SimulatedImage, importance: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the last three fields of `Targets`, given the weight of each patch's squared error.

    `negligible` is in squared sample values here, and counts as a part of every patch's error.
    """
    noisy, error = _coefficients(image.noisy), _coefficients(image.noisy - image.clean)
    power, covariance, squared_error = map(_band_means, (noisy**2, noisy * error, error**2))
    signal = (power - 2 * covariance + squared_error)[:, 0, 2:].mean(1).clip(1e-30)
    signal_fraction = signal / (signal + squared_error[:, 0, 2:].mean(1))
    shares = importance[:, None, None] * BAND_FRACTIONS
    stakes, removable = np.zeros((2, len(power), 3, BANDS))
    stakes[:, : len(noisy)] = (
        shares * power / ((shares * (squared_error + negligible)).sum() + 1e-30)
    )
    removable[:, : len(noisy)] = np.clip(covariance / (power + 1e-30), -4, 4)
    log_stakes = np.log(stakes + 1e-20)
    return signal_fraction, removable.reshape(len(power), -1), log_stakes.reshape(len(power), -1)


def true_model(image: SimulatedImage, sample: PatchSample, features: SampleFeatures) -> NoiseModel:
    """Return the model that a perfect estimator would give."""
    targets, kind = compute_targets(image, features).outputs, image.exposure.kind
    presence, properties = (
        CERTAIN_LOGIT * (2 * np.array(each, float) - 1)
        for each in (targets.presence, targets.properties)
    )
    certain = NoiseProperties(*properties)._replace(signal_dependent=CERTAIN_LOGIT)
    outputs = targets._replace(presence=presence, properties=certain)
    estimate = convert_outputs(features, outputs, sample)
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
