"""The loss on which the estimator is trained. It needs JAX."""

import jax
import jax.numpy as xp
import numpy as np

from pnlm.noise.estimation import network
from pnlm.noise.estimation.features import Inputs
from pnlm.noise.estimation.network import Array, Coefficients, Outputs
from pnlm.noise.estimation.patch_features import SPECTRUM, SPECTRUM_SCALE

from .truth import WEAK_BAND, Targets

# The main terms are smoothed absolute errors in log power, so their minimum is at the median.
SMOOTHING = 0.02  # They are quadratic for errors below this, so those hardly count.
# An error beyond its margin costs an extra penalty. An overestimate erases signal, so its slope is
# scaled by the fraction of the patch that is signal. An underestimate leaves noise, so its slope is
# scaled by the fraction that is noise.
OVERESTIMATE_MARGIN, OVERESTIMATE_PENALTY = 0.4, 0.8
UNDERESTIMATE_MARGIN, UNDERESTIMATE_PENALTY = 0.05, 0.7
BAND_WEIGHTS = np.array([0.8, 1.1, 1.2, 1.2, 1.1, 1, 0.9, 0.7]) / 8
SPECTRUM_WEIGHT, ANISOTROPY_WEIGHT, CHANNEL_WEIGHT = 0.8, 0.3, 0.4
CLASSIFICATION_WEIGHT, PRESENCE_WEIGHT, INTERVAL_WEIGHT, FILTER_WEIGHT = 0.08, 0.25, 0.3, 1.3
CLEAN_CELL_WEIGHT = 0.25  # A clean cell's level matters less, because its presence is gated too.
INTERVAL_QUANTILES = np.array([0.1, 0.9])
# pnlm's filters act on texture about as a Wiener filter does that assumes this much more noise.
FILTER_STRENGTH = 1.2
LEAST_REMAINING_ERROR = 0.03  # No gain beyond this fraction of the input's squared error counts.


def _smooth_abs(error: Array) -> Array:
    return xp.sqrt(error**2 + SMOOTHING**2)


def _cross_entropy(logits: Array, probabilities: Array) -> Array:
    return jax.nn.softplus(logits) - probabilities * logits


def _mean(values: Array, weights: Array) -> Array:
    return (weights * values).sum() / (weights.sum() + 1e-9)


def loss_terms(coefficients: Coefficients, inputs: Inputs, targets: Targets) -> dict[str, Array]:
    """Return the terms of one example's loss, which is their sum."""
    predicted, target = network.evaluate(coefficients, inputs, xp), targets.outputs
    found, true = (
        xp.logaddexp(o.log_variance, targets.log_negligible) for o in (predicted, target)
    )
    excess, signal_fraction = found - true, targets.signal_fraction[..., None]
    erased = xp.maximum(excess - OVERESTIMATE_MARGIN, 0) * signal_fraction
    left = xp.maximum(-excess - UNDERESTIMATE_MARGIN, 0) * (1 - signal_fraction)
    errors = _smooth_abs(excess) + OVERESTIMATE_PENALTY * erased + UNDERESTIMATE_PENALTY * left
    errors *= CLEAN_CELL_WEIGHT + (1 - CLEAN_CELL_WEIGHT) * target.presence
    # Where the noise varies across the frame, the noisiest parts matter most.
    weights = targets.known * xp.exp(target.properties.spatially_varying * true / 4)

    missed = -jax.lax.stop_gradient(_mean(excess, weights)) - predicted.interval
    pinball = xp.maximum(INTERVAL_QUANTILES * missed, (INTERVAL_QUANTILES - 1) * missed)
    classes = _cross_entropy(xp.array(predicted.properties), xp.array(target.properties))
    presence = _mean(_cross_entropy(predicted.presence, target.presence), targets.known)
    has_noise = target.properties.present
    return {
        "level": _mean(errors, weights),
        "shape": has_noise * _shape_loss(predicted, targets),
        "classes": has_noise * CLASSIFICATION_WEIGHT * classes[1:].sum(),
        "presence": PRESENCE_WEIGHT * (classes[0] + presence),
        "interval": INTERVAL_WEIGHT * pinball.sum(),
        "filter": FILTER_WEIGHT * _filter_loss(predicted, inputs, targets),
    }


def _shape_loss(predicted: Outputs, targets: Targets) -> Array:
    """Return the errors of the spectrum, of its anisotropy and of the channels' gains."""
    target = targets.outputs
    found, true = (xp.logaddexp(o.log_spectrum, np.log(WEAK_BAND)) for o in (predicted, target))
    importance = targets.components * np.array([2, 1, 1])  # Luma counts twice.
    # The anisotropy is gated by its probability, so it matters only where there is one.
    anisotropy_error = _smooth_abs(predicted.anisotropy - target.anisotropy) @ BAND_WEIGHTS
    channel_error = _smooth_abs(predicted.log_channel_gains - target.log_channel_gains).mean()
    return (
        SPECTRUM_WEIGHT * _mean(_smooth_abs(found - true) @ BAND_WEIGHTS, importance)
        + ANISOTROPY_WEIGHT * target.properties.directional * anisotropy_error
        + CHANNEL_WEIGHT * targets.components[1] * channel_error
    )


def _filter_loss(predicted: Outputs, inputs: Inputs, targets: Targets) -> Array:
    """Return the log of the squared error that a Wiener filter leaves, relative to the input's.

    The filter subtracts from each band of each patch the fraction that the prediction calls noise.
    This term makes a doubtful estimate err on the side that costs less.
    """
    cells = xp.exp(xp.minimum(predicted.log_variance - inputs.log_power[..., None], 20))
    variances = (cells * jax.nn.sigmoid(predicted.presence + 1)).mean(-1, keepdims=True)
    shapes = xp.exp(
        predicted.log_spectrum.reshape(-1) - inputs.features[..., SPECTRUM] / SPECTRUM_SCALE
    )
    subtracted = xp.minimum(FILTER_STRENGTH * variances * shapes, 1)
    change = xp.exp(targets.log_stakes) * subtracted * (subtracted - 2 * targets.removable)
    return xp.log(xp.maximum(1 + change.sum(), 0) + LEAST_REMAINING_ERROR)
