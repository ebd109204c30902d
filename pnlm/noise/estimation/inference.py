"""Runs the network on a sample of patches, and converts its prediction to the image's units.

The network gives the probability of each property of the noise, such as spatial correlation or a
dependence on brightness. Each property is scaled by a soft gate on its probability. The estimate is
therefore continuous in the image, and yet is exactly white and constant where the noise is.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..psd import MAX_ANISOTROPY
from . import network
from .features import SampleFeatures, extract_features
from .noise_map import NoiseMap, limit_to_detail
from .patch_features import LEAST_KNOWN, MISSING
from .sample import PatchSample
from .spectra import BAND_FRACTIONS

GATE_RANGE = 0.4, 0.75  # A property's gate rises from 0 to 1 between these probabilities.
CELL_GATE_RANGE = 0.1, 0.5  # This is the same range for the presence of noise in one cell.
CURVE_GATE_RANGE = 0.8, 0.97  # This is for a dependence on brightness, beside a map.
# The presence of any noise must be nearly certain. Most training images have some, so the network
# expects it, and to change a clean picture is worse than to say that no noise was found.
PRESENCE_GATE_RANGE = 0.9, 0.98
# Noise that varies across the frame may be a texture, so the logit of its presence is lowered by
# VARYING_PENALTY. Coarse noise that leaves parts of a grey picture clean cannot be told from grass.
# Its logit also loses TEXTURE_PENALTY, as the share of clean cells rises through CLEAN_FRACTIONS.
VARYING_PENALTY, TEXTURE_PENALTY = 1.6, 3.0
CLEAN_FRACTIONS = 0.1, 0.25
LEAST_KNOWN_IN_ANY_PATCH = 0.5  # A thinner strip of data says too little about its noise.
CURVE_LEVELS = 17
UNIFORM_WEIGHT = 0.2  # This fraction of the weight in a fit is spread equally over all patches.


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise of one channel, or of three together, before a kind of model is chosen.

    Attributes
    ----------
    brightness, deviations : (usable patches,)
        Each patch's mean and standard deviation, in sample values.
    variances : (usable patches,)
        The noise variance that each patch's brightness explains.
    weights : (usable patches,)
        How well each patch shows the noise. The weights sum to 1.
    levels, curve : (levels,)
        Rising levels of brightness, and the variance at each.
    spectra : (components, bands)
        The radial power spectra, with a mean power of 1.
    anisotropy : (bands,)
        The log ratio of horizontal to vertical power. It is 0 for noise without a direction.
    gains : (channels,)
        The factor on each channel's variance.
    map
        The variance in each cell.
    presence
        The gate on the presence of noise, from 0 for a clean image to 1.
    photon_probability, speckle_probability
        The probabilities that the noise is photon noise, and that it is multiplicative.
    interval
        The true σ probably lies between these two multiples of the estimated one.
    """

    brightness: np.ndarray
    deviations: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    curve: np.ndarray
    spectra: np.ndarray
    anisotropy: np.ndarray
    gains: np.ndarray
    map: NoiseMap
    presence: float
    photon_probability: float
    speckle_probability: float
    interval: tuple[float, float]

    @property
    def is_white_and_constant(self) -> bool:
        """Whether the noise is white, and the same at every brightness."""
        is_white = not np.ptp(self.spectra, axis=1).any() and not self.anisotropy.any()
        return is_white and not np.ptp(self.curve)


def _soft_gate(logit: np.ndarray, gate_range: tuple[float, float] = GATE_RANGE) -> np.ndarray:
    """Map logits to factors from 0 to 1, by a smoothstep between two probabilities."""
    t = np.interp(network.sigmoid(logit), gate_range, (0, 1))
    return np.asarray(t * t * (3 - 2 * t))


def run_network(sample: PatchSample) -> NoiseEstimate | None:
    """Estimate the noise of a sample with one channel or three.

    The result is None if the patches are smaller than 16 × 16, or if none of them is usable.
    """
    if not sample.is_complete.all():
        known = np.isfinite(sample.patches).all(0).mean((1, 2))
        if known.max() < LEAST_KNOWN_IN_ANY_PATCH:
            return None
        patches, is_cut = sample.patches.copy(), (known >= LEAST_KNOWN) & (known < 1)
        patches[:, is_cut] = _mirrored_into_gaps(patches[:, is_cut])
        sample = replace(sample, patches=patches)
    if (features := extract_features(sample)) is None:
        return None
    outputs = network.evaluate(network.load_coefficients(), features.inputs)
    estimate = convert_outputs(features, outputs, sample)
    if sample.channels == 3 and (gate := _soft_gate(outputs.properties.channel_dependent)):
        # Channels whose noise differs are measured best one by one.
        singles = [run_network(sample.channel(channel)) for channel in range(3)]
        gains = np.array([each.variances.mean() if each else 0 for each in singles]) ** gate
        if gains.any():
            return replace(estimate, gains=gains / gains.mean())
    return estimate


def _mirrored_into_gaps(patches: np.ndarray) -> np.ndarray:
    """Fill missing pixels (channels, count, y, x) with the mirror images of the known ones.

    A constant in their place would make the noise beside padding or a mask look weaker.
    """
    for _ in range(4):  # Rows and columns take turns.
        side = patches.shape[-1]
        index, is_known = np.arange(side), np.isfinite(patches).all(0)
        before = np.maximum.accumulate(np.where(is_known, index, -2 * side), -1)
        after = np.minimum.accumulate(np.where(is_known, index, 3 * side)[..., ::-1], -1)[..., ::-1]
        mirror = np.where(index - before <= after - index, 2 * before + 1, 2 * after - 1) - index
        source = np.where(is_known | (mirror < 0) | (mirror >= side), index, mirror)
        patches = np.take_along_axis(patches, source[None], -1).swapaxes(2, 3)
    return patches


def convert_outputs(
    features: SampleFeatures, outputs: network.Outputs, sample: PatchSample
) -> NoiseEstimate:
    """Gate the network's outputs by their probabilities, and convert them to sample values."""
    if sample.is_sensor_data:  # A sensor's noise is white, and follows the brightness.
        certain = outputs.properties._replace(
            spatially_correlated=-np.inf, directional=-np.inf, photon=np.inf, multiplicative=-np.inf
        )
        outputs = outputs._replace(properties=certain)
    properties, inputs, patches = outputs.properties, features.inputs, features.patches
    usable = inputs.usable > 0
    varying, drifting = _soft_gate(np.array([properties.spatially_varying, properties.drifting]))
    cell_logs = outputs.log_variance.astype(float) + features.reference_level
    cell_presence = _soft_gate(outputs.presence, CELL_GATE_RANGE)
    known = (1 - inputs.features[..., MISSING]) * usable[..., None]
    if varying:
        cell_logs = limit_to_detail(cell_logs, cell_presence * known, sample)

    # Where the noise varies, the clean cells say nothing about how it depends on brightness.
    # They keep a weight of 0.001, so that the mean of a wholly clean patch is defined.
    shares = (known * (1.001 - varying * (1 - cell_presence)))[usable]
    logs = np.average(cell_logs[usable], 1, shares)
    weights = (1 - UNIFORM_WEIGHT) * outputs.weights[usable] + UNIFORM_WEIGHT / usable.sum()
    weights = weights * shares.sum(1) / (weights @ shares.sum(1))
    relative_brightness = inputs.relative_brightness[usable]
    basis, typical = network.hat_basis(relative_brightness), weights @ logs
    knots = network.fit_smooth_curve(basis, logs - typical, weights, network.CURVE_SMOOTHNESS, np)
    # Unless the position explains them, the patches' departures from the curve are its fine shape.
    explained = logs - typical + max(varying, drifting) * (basis @ knots - (logs - typical))
    # A map of every pixel needs no curve, and one fitted across its borders would only mislead.
    dependence = _soft_gate(properties.signal_dependent)
    is_needed = _soft_gate(properties.signal_dependent, CURVE_GATE_RANGE) * (
        not sample.covers_frame
    )
    curve_gate = dependence * (1 - varying * (1 - is_needed))
    levels, relative_levels = _curve_levels(patches.brightness, relative_brightness)

    brightness = np.zeros(usable.shape)
    brightness[usable] = patches.brightness
    is_ambiguous = (sample.channels == 1) * _soft_gate(properties.spatially_correlated)
    clean = np.interp(np.average(1 - cell_presence, weights=known), CLEAN_FRACTIONS, (0, 1))
    penalty = varying * (VARYING_PENALTY + TEXTURE_PENALTY * is_ambiguous * clean)
    anisotropy = np.clip(outputs.anisotropy.astype(float), -MAX_ANISOTROPY, MAX_ANISOTROPY)
    low, high = np.exp(outputs.interval / 2).tolist()
    return NoiseEstimate(
        brightness=patches.brightness,
        deviations=patches.deviation,
        variances=np.exp(typical + dependence * explained),
        weights=weights,
        levels=levels,
        curve=np.exp(typical + curve_gate * _interpolate_knots(knots, relative_levels)),
        spectra=_gated_spectra(outputs, sample.channels),
        anisotropy=anisotropy * _soft_gate(properties.directional),
        gains=np.ones(sample.channels),
        map=NoiseMap(cell_logs, cell_presence, known, brightness, varying, drifting),
        presence=float(_soft_gate(properties.present - penalty, PRESENCE_GATE_RANGE)),
        photon_probability=float(network.sigmoid(properties.photon)),
        speckle_probability=float(network.sigmoid(properties.multiplicative)),
        interval=(low, high),
    )


def _interpolate_knots(knots: np.ndarray, relative_brightness: np.ndarray) -> np.ndarray:
    """Interpolate linearly between knots that lie at equal steps from 0 to 1."""
    return np.interp(relative_brightness, np.arange(len(knots)) / (len(knots) - 1), knots)


def _curve_levels(
    brightness: np.ndarray, relative_brightness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return rising brightness levels at equal steps of relative brightness, and those steps."""
    order = np.argsort(brightness)
    relative_levels = np.linspace(
        relative_brightness.min(), relative_brightness.max(), CURVE_LEVELS
    )
    levels = np.interp(relative_levels, relative_brightness[order], brightness[order])
    rises = np.concatenate([[True], levels[1:] > levels[:-1]])
    return levels[rises], relative_levels[rises]


def _gated_spectra(outputs: network.Outputs, channels: int) -> np.ndarray:
    """Return the gated power spectra as (components, bands), with a mean power of 1.

    Without spatial correlation each spectrum is flat. If the channels are uncorrelated too, all
    components have the same power.
    """
    logs = np.minimum(outputs.log_spectrum[:channels].astype(float), 20)
    totals = np.log(np.exp(logs) @ BAND_FRACTIONS)[:, None]
    spatial_gate = _soft_gate(outputs.properties.spatially_correlated)
    channel_gate = np.maximum(_soft_gate(outputs.properties.channels_correlated), spatial_gate)
    shapes = np.exp((logs - totals) * spatial_gate)
    powers = shapes / (shapes @ BAND_FRACTIONS)[:, None] * np.exp(totals * channel_gate)
    return powers / (powers @ BAND_FRACTIONS).mean()
