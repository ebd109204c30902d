"""Runs the network on a sample of patches, and converts its prediction to the image's units.

The network gives the probability of each property of the noise, such as spatial correlation or a
dependence on brightness. Each property is scaled by a soft gate on its probability. The estimate is
therefore continuous in the image, and yet is exactly white and constant where the noise is.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..psd import MAX_ANISOTROPY
from . import network
from .features import PatchFeatures, extract_features
from .sample import SIDE, PatchSample
from .spectra import BAND_FRACTIONS

GATE_RANGE = 0.25, 0.6  # A property's gate rises from 0 to 1 between these probabilities.
PRESENCE_GATE_RANGE = 0.1, 0.5  # This is the same range for the presence of any noise.
CURVE_LEVELS = 17
CURVE_SMOOTHNESS = 0.003
UNIFORM_WEIGHT = 0.2  # This fraction of the weight in a fit is spread equally over all patches.


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise of one channel, or of three together, before a kind of model is chosen.

    Attributes
    ----------
    brightness, relative_brightness : (usable patches,)
        Each patch's mean in sample values, and on the network's scale from 0 to 1.
    variances : (usable patches,)
        The noise variance at each patch's brightness, without the factor from `field`.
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
    field, usable : (rows, columns)
        The log of the factor on each patch's variance, and whether the patch is usable.
    presence
        The gate on the presence of noise, from 0 for a clean image to 1.
    photon_probability
        The probability that the noise is photon noise or is multiplicative.
    sample
        The patches from which the estimate was made.
    """

    brightness: np.ndarray
    relative_brightness: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    curve: np.ndarray
    spectra: np.ndarray
    anisotropy: np.ndarray
    gains: np.ndarray
    field: np.ndarray
    usable: np.ndarray
    presence: float
    photon_probability: float
    sample: PatchSample

    @functools.cached_property
    def mean_squares(self) -> np.ndarray:
        """The mean square of each usable patch, smoothed over brightness as the variances are."""
        patches = self.sample.patches[:, self.usable.ravel()]
        sums = np.einsum("cnyx,cnyx->n", patches, patches, dtype=float)
        logs = np.log(sums / patches[:, 0].size)
        knots = network.fit_smooth_curve(
            network.hat_basis(self.relative_brightness), logs, self.weights, CURVE_SMOOTHNESS, np
        )
        return np.exp(_interpolate_knots(knots, self.relative_brightness))

    @property
    def is_white_and_constant(self) -> bool:
        """Whether the noise is white, and the same at every brightness."""
        is_white = not np.ptp(self.spectra, axis=1).any() and not self.anisotropy.any()
        return is_white and not np.ptp(self.curve)


def _soft_gate(logit: float, gate_range: tuple[float, float] = GATE_RANGE) -> float:
    """Map a logit to a factor from 0 to 1, by a smoothstep between two probabilities."""
    low, high = gate_range
    t = min(max((network.sigmoid(float(logit), math) - low) / (high - low), 0.0), 1.0)
    return t * t * (3 - 2 * t)


def run_network(sample: PatchSample) -> NoiseEstimate | None:
    """Estimate the noise of a sample with one channel or three.

    The result is None if the patches are smaller than 16 × 16, or if none of them is usable.
    """
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return None
    features = extract_features(sample.patches, sample.columns, sample.limits)
    if features is None:
        return None
    outputs = network.evaluate(network.load_coefficients(), features.inputs)
    return convert_outputs(sample, features, outputs)


def convert_outputs(
    sample: PatchSample, features: PatchFeatures, outputs: network.Outputs
) -> NoiseEstimate:
    """Gate the network's outputs by their probabilities, and convert them to sample values."""
    properties, usable = outputs.properties, features.inputs.usable > 0
    relative_brightness = features.inputs.relative_brightness[usable]
    brightness = features.brightness[usable]
    weights = (1 - UNIFORM_WEIGHT) * outputs.weights[usable] + UNIFORM_WEIGHT / usable.sum()

    knots = outputs.curve.astype(float)
    typical = outputs.weights[usable] @ network.hat_basis(relative_brightness) @ knots
    knots = typical + (knots - typical) * _soft_gate(properties.signal_dependent)
    knots += features.reference_level + float(outputs.log_variance)
    levels, relative_levels = _curve_levels(brightness, relative_brightness)
    gains = np.exp(
        outputs.log_channel_gains.astype(float) * _soft_gate(properties.channel_dependent)
    )
    anisotropy = np.clip(outputs.anisotropy.astype(float), -MAX_ANISOTROPY, MAX_ANISOTROPY)
    return NoiseEstimate(
        brightness=brightness,
        relative_brightness=relative_brightness,
        variances=np.exp(_interpolate_knots(knots, relative_brightness)),
        weights=weights,
        levels=levels,
        curve=np.exp(_interpolate_knots(knots, relative_levels)),
        spectra=_gated_spectra(outputs, sample.channels),
        anisotropy=anisotropy * _soft_gate(properties.directional),
        gains=gains if sample.channels == 3 else np.ones(1),
        field=outputs.field * _soft_gate(properties.spatially_varying),
        usable=usable,
        presence=_soft_gate(properties.present, PRESENCE_GATE_RANGE),
        photon_probability=float(network.sigmoid(properties.photon_or_speckle)),
        sample=sample,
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
    channel_gate = max(_soft_gate(outputs.properties.channels_correlated), spatial_gate)
    shapes = np.exp((logs - totals) * spatial_gate)
    powers = shapes / (shapes @ BAND_FRACTIONS)[:, None] * np.exp(totals * channel_gate)
    return powers / (powers @ BAND_FRACTIONS).mean()
