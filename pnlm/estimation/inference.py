"""The network's answer for one sample, in the image's own units.

The network gives the odds of each trait, such as grain or a curve over brightness. A trait fades in
with its probability, so the result is continuous, and yet is exactly plain where the noise is.
"""

import functools
from dataclasses import dataclass

import numpy as np

from . import network
from .features import Description, describe
from .sample import SIDE, PatchSample
from .spectra import BAND_SHARES

FADE = 0.25, 0.6  # the probabilities between which a trait fades in
PRESENCE_FADE = 0.1, 0.5  # the same, for there being any noise
CURVE_LEVELS = 17
STIFFNESS = 0.003
EVEN_SHARE = 0.2  # of the weight in a fit that goes to all squares alike


@dataclass(frozen=True)
class NoiseEstimate:
    # For each square that can show noise:
    brightness: np.ndarray
    tone: np.ndarray
    variances: np.ndarray  # without the field
    weights: np.ndarray  # how well it shows the noise; they sum to 1

    levels: np.ndarray  # of brightness, rising
    curve: np.ndarray  # the variance at each
    spectra: np.ndarray  # (components, bands), with a mean power of 1
    gains: np.ndarray  # on each channel's variance
    field: np.ndarray  # (rows, columns): the log of the factor on each square's variance
    usable: np.ndarray  # (rows, columns)
    presence: float  # from 0 for a clean image to 1
    photons: float  # the probability that the noise is of photons, or is multiplicative
    sample: PatchSample

    @functools.cached_property
    def mean_squares(self) -> np.ndarray:
        """Of each square's samples, smoothed over brightness as the variances are."""
        squares = self.sample.patches[:, self.usable.ravel()]
        sums = np.einsum("cnyx,cnyx->n", squares, squares, dtype=float)
        logs = np.log(sums / squares[:, 0].size)
        knots = network.smooth_curve(
            network.hat_basis(self.tone), logs, self.weights, STIFFNESS, np
        )
        return np.exp(_along(knots, self.tone))

    @property
    def is_plain(self) -> bool:
        """Whether the noise is white, and the same at every brightness."""
        return not np.ptp(self.curve) and not np.ptp(self.spectra, axis=1).any()


def _faded(odds: float, ends: tuple[float, float] = FADE) -> float:
    t = float(np.interp(network.sigmoid(odds), ends, (0, 1)))
    return t * t * (3 - 2 * t)


def read(sample: PatchSample) -> NoiseEstimate | None:
    """For one channel or three. None if no square can show noise."""
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return None
    seen = describe(sample.patches, sample.columns, sample.limits)
    if seen is None:
        return None
    return interpret(sample, seen, network.evaluate(network.fitted(), seen.inputs))


def interpret(sample: PatchSample, seen: Description, outputs: network.Outputs) -> NoiseEstimate:
    traits, usable = outputs.traits, seen.inputs.usable > 0
    tone, brightness = seen.inputs.tone[usable], seen.brightness[usable]
    weights = (1 - EVEN_SHARE) * outputs.weights[usable] + EVEN_SHARE / usable.sum()

    knots = outputs.curve.astype(float)
    typical = outputs.weights[usable] @ network.hat_basis(tone) @ knots
    knots = typical + (knots - typical) * _faded(traits.follows_brightness)
    knots += seen.anchor + float(outputs.level)
    levels, tones = _levels(brightness, tone)
    gains = np.exp(outputs.channels.astype(float) * _faded(traits.differs_by_channel))
    return NoiseEstimate(
        brightness=brightness,
        tone=tone,
        variances=np.exp(_along(knots, tone)),
        weights=weights,
        levels=levels,
        curve=np.exp(_along(knots, tones)),
        spectra=_spectra(outputs, sample.channels),
        gains=gains if sample.channels == 3 else np.ones(1),
        field=outputs.field * _faded(traits.varies_across),
        usable=usable,
        presence=_faded(traits.present, PRESENCE_FADE),
        photons=float(network.sigmoid(traits.counts_photons)),
        sample=sample,
    )


def _along(knots: np.ndarray, tone: np.ndarray) -> np.ndarray:
    return np.interp(tone, np.linspace(0, 1, len(knots)), knots)


def _levels(brightness: np.ndarray, tone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising levels of brightness at even steps of tone, and their tones."""
    order = np.argsort(brightness)
    tones = np.linspace(tone.min(), tone.max(), CURVE_LEVELS)
    levels = np.interp(tones, tone[order], brightness[order])
    rises = np.diff(levels, prepend=-np.inf) > 0
    return levels[rises], tones[rises]


def _spectra(outputs: network.Outputs, channels: int) -> np.ndarray:
    logs = np.minimum(outputs.shape[:channels].astype(float), 20)
    totals = np.log(np.exp(logs) @ BAND_SHARES)[:, None]
    grain = _faded(outputs.traits.has_grain)
    ties = max(_faded(outputs.traits.ties_channels), grain)
    shapes = np.exp((logs - totals) * grain)
    powers = shapes / (shapes @ BAND_SHARES)[:, None] * np.exp(totals * ties)
    return powers / (powers @ BAND_SHARES).mean()
