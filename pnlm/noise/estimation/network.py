"""A small neural network that predicts a map and a spectrum of the noise from a grid of patches.

Its dense layers are shared by all patches, so it accepts a grid of any size. Its activations are
ReLUs.

1. **Embedding.** A two-layer perceptron maps each patch's features to a state vector.
2. **Three residual blocks** exchange information between the patches. Each patch is compared with
   attention-weighted means over several neighbourhoods: the whole image, its own plane, the patches
   of similar brightness, and two Gaussian windows. It also sees its four adjacent patches.
3. **The map.** Each patch corrects its measured log power for the scene's share, and says how well
   it shows the noise. These give a weighted mean for each neighbourhood, and the patch chooses a
   convex combination of the means. So the level is always anchored to measured powers, and uniform
   noise is averaged over the whole image. Each of the patch's four cells then gets an offset, and
   the probability that it holds noise.
4. **The spectrum** is the attention-weighted mean of the patches' spectra relative to the map, plus
   a correction. The same pooled summary gives the channels' gains, the anisotropy, the
   classification logits, and a confidence interval for the level.

The argument `xp` is NumPy, or `jax.numpy` during training (see `simulator/fit.py`).
"""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .features import FEATURE_COUNT, IS_COLOUR, Inputs
from .patch_features import ANISOTROPY, CELLS, SPECTRUM, SPECTRUM_SCALE
from .spectra import BAND_FRACTIONS, BANDS

Array = Any  # This is an array of NumPy or of JAX.
Coefficients = dict[str, Array]

# These are the widths of a patch's state, of a block's global context, and of the final summary.
STATE_WIDTH, CONTEXT_WIDTH, SUMMARY_WIDTH = 64, 64, 128
BLOCKS = 3
HEADS, POOLED_VALUES = 4, 16  # Each attention head pools these values with weights of its own.
# A patch contributes this many learnt values to its neighbourhoods, and to the adjacent patches.
NEIGHBOUR_VALUES, ADJACENT_VALUES = 6, 6
KNOTS = 9  # The variance curve over brightness has this many knots.
WINDOWS = 1.0, 3.0  # These are the standard deviations of the Gaussian windows, in patches.
CURVE_SMOOTHNESS = 0.003
FILE = Path(__file__).with_name("coefficients.npy")


class NoiseProperties(NamedTuple):
    """The network's classification outputs: the logit that the noise has each property.

    As training targets, the fields hold probabilities instead.
    """

    present: Array
    signal_dependent: Array
    spatially_varying: Array
    drifting: Array
    spatially_correlated: Array
    channels_correlated: Array
    channel_dependent: Array
    photon: Array
    multiplicative: Array
    directional: Array


class Outputs(NamedTuple):
    """The network's prediction.

    Attributes
    ----------
    log_variance, presence : (planes, rows, columns, 4)
        Each cell's log variance relative to the reference level, and the logit that it has noise.
    weights : (planes, rows, columns)
        How well each patch shows the noise. The weights sum to 1.
    log_spectrum : (3, bands)
        The log power of each component and band, relative to the mean power.
    anisotropy : (bands,)
        The log ratio of the power at horizontal frequencies to that at vertical ones.
    log_channel_gains : (3,)
        Each channel's log variance, relative to the mean of the three.
    interval : (2,)
        A confidence interval for the log of the true variance over the predicted one.
    properties
        The classification logits.
    """

    log_variance: Array
    presence: Array
    weights: Array
    log_spectrum: Array
    anisotropy: Array
    log_channel_gains: Array
    interval: Array
    properties: NoiseProperties


_SPECTRUM_WIDTH, _POOLED_WIDTH = 3 * BANDS, HEADS * (POOLED_VALUES + 1)
_NEIGHBOURHOODS = 2 + len(WINDOWS)
_CANDIDATES = HEADS + _NEIGHBOURHOODS + 1
# The outputs of these layers are split into parts of these widths.
_BLOCK_PARTS = HEADS + 1, POOLED_VALUES, NEIGHBOUR_VALUES, ADJACENT_VALUES
_PATCH_PARTS = HEADS + 1, 1, _CANDIDATES, 4, 4, _SPECTRUM_WIDTH, POOLED_VALUES
_SUMMARY_PARTS = 1, _SPECTRUM_WIDTH, BANDS, 3, 2, len(NoiseProperties._fields)
_COMPARISON_WIDTH = HEADS + _NEIGHBOURHOODS * (NEIGHBOUR_VALUES + 2) + 4 * ADJACENT_VALUES
# Each dense layer has these numbers of inputs and outputs. The order is that of the stored file.
LAYERS = {
    "input_layer": (FEATURE_COUNT, STATE_WIDTH),
    "embedding": (STATE_WIDTH, STATE_WIDTH),
    **{
        f"{name}{block}": size
        for block in range(BLOCKS)
        for name, size in {
            "attention_projection": (STATE_WIDTH, sum(_BLOCK_PARTS)),
            "context_layer": (_POOLED_WIDTH, CONTEXT_WIDTH),
            "context_projection": (CONTEXT_WIDTH, STATE_WIDTH),
            "hidden_layer": (STATE_WIDTH + _COMPARISON_WIDTH, STATE_WIDTH),
            "residual_projection": (STATE_WIDTH, STATE_WIDTH),
        }.items()
    },
    "patch_layer": (STATE_WIDTH + CELLS.stop - CELLS.start, STATE_WIDTH),
    "patch_head": (STATE_WIDTH, sum(_PATCH_PARTS)),
    "summary_layer": (_POOLED_WIDTH + _SPECTRUM_WIDTH + BANDS, SUMMARY_WIDTH),
    "summary_residual": (SUMMARY_WIDTH, SUMMARY_WIDTH),
    "output_head": (SUMMARY_WIDTH, sum(_SUMMARY_PARTS)),
    "anisotropy_layer": (BANDS, BANDS),
}
SHAPES = {
    name + part: shape
    for name, (inputs, outputs) in LAYERS.items()
    for part, shape in ((".weights", (inputs, outputs)), (".bias", (outputs,)))
}

_SLOPES, _CURVATURES = (np.diff(np.eye(KNOTS, dtype=np.float32), n, axis=0) for n in (1, 2))
_SLOPE_PENALTY, _CURVATURE_PENALTY = _SLOPES.T @ _SLOPES, _CURVATURES.T @ _CURVATURES


@functools.cache
def load_coefficients() -> Coefficients:
    """Load the trained coefficients. The file holds one vector, in the order of `SHAPES`."""
    ends = np.cumsum([math.prod(shape) for shape in SHAPES.values()])
    parts = np.split(np.load(FILE).astype(np.float32), ends[:-1])
    return {name: part.reshape(SHAPES[name]) for name, part in zip(SHAPES, parts, strict=True)}


def hat_basis(relative_brightness: Array, xp: Any = np) -> Array:
    """Return each knot's weight in linear interpolation at the given points, as (..., knots)."""
    distances = relative_brightness[..., None] * (KNOTS - 1) - np.arange(KNOTS, dtype=np.float32)
    return xp.maximum(1 - abs(distances), 0)


def fit_smooth_curve(
    basis: Array, values: Array, weights: Array, smoothness: Array, xp: Any
) -> Array:
    """Fit a piecewise linear curve by weighted least squares, and return its values (knots,).

    `basis` is the (patches, knots) result of `hat_basis`, and `values` and `weights` are
    (patches,). `smoothness` scales a penalty on second differences. A slight penalty on first
    differences keeps the system solvable when all patches are equally bright.
    """
    penalty = smoothness * _CURVATURE_PENALTY + np.float32(1e-4) * _SLOPE_PENALTY
    weighted = basis.T * weights
    return xp.linalg.solve(weighted @ basis + penalty, weighted @ values)


def sigmoid(x: Array, xp: Any = np) -> Array:
    return 0.5 + 0.5 * xp.tanh(x / 2)


@functools.lru_cache(16)
def _gaussian_matrix(size: int, sigma: float) -> np.ndarray:
    steps = np.arange(size, dtype=np.float32)
    return np.exp(np.maximum(-0.5 * ((steps[:, None] - steps) / sigma) ** 2, -40))


def _split(values: Array, widths: tuple[int, ...], xp: Any) -> list[Array]:
    return xp.split(values, np.cumsum(widths)[:-1], -1)


def _attention(scores: Array, usable: Array, xp: Any) -> Array:
    """Return the softmax of (planes, rows, columns, heads) scores over the usable patches.

    The scores are softly limited to ±8, so the exponential cannot overflow.
    """
    weights = xp.exp(8 * xp.tanh(scores / 8)) * usable[..., None]
    return weights / _total(weights, xp)


def _total(values: Array, xp: Any) -> Array:
    """Sum (planes, rows, columns, values) over the grid. A product does that fastest in NumPy."""
    return (xp.ones(values.shape[2], values.dtype) @ values).sum((0, 1))


def _pool(weights: Array, values: Array, xp: Any) -> Array:
    """Return the weighted sums (heads, values) over the grid, given a weight for each head."""
    return (xp.swapaxes(weights, 2, 3) @ values).sum((0, 1))


def _summarise(weights: Array, values: Array, usable: Array, xp: Any) -> Array:
    """Return each head's mean values, and the log of the fraction of patches that it attends to."""
    log_fraction = -xp.log(_total(weights**2, xp) * usable.sum())
    return xp.concatenate([_pool(weights, values, xp).reshape(-1), log_fraction / 2])


def _window_sums(values: Array, xp: Any) -> list[Array]:
    """Sum (planes, rows, columns, values) over each patch's plane, and under each window."""
    _, rows, columns, _ = values.shape
    sums = [values.sum((1, 2), keepdims=True)]
    for sigma in WINDOWS:
        across = xp.swapaxes(_gaussian_matrix(columns, sigma) @ values, 1, 2)
        sums.append(xp.swapaxes(_gaussian_matrix(rows, sigma) @ across, 1, 2))
    return sums


def _compare(projected: list[Array], weights: Array, inputs: Inputs, xp: Any) -> list[Array]:
    """Compare each patch with its neighbourhoods, and give it the adjacent patches' values.

    Each neighbourhood yields the patch's log power relative to the weighted mean, the weighted
    means of the learnt values, and the log of the mean attention weight.
    """
    (values, adjacent), log_power = projected, inputs.log_power[..., None]
    comparisons = [xp.tanh(log_power - _pool(weights[..., 1:], log_power, xp)[:, 0])]
    weight, basis = (
        weights[..., :1] * inputs.usable.sum(),
        hat_basis(inputs.relative_brightness, xp),
    )
    parts = xp.concatenate([weight * log_power, weight * values, weight, xp.ones_like(weight)], -1)
    for sums in basis @ _pool(basis, parts, xp), *_window_sums(parts, xp):
        total_weight, count = sums[..., -2:-1] + 1e-4, sums[..., -1:] + 1e-4
        means = xp.concatenate([sums[..., 1:-2] / total_weight, xp.log(total_weight / count)], -1)
        comparisons.append(2 * xp.tanh(log_power - sums[..., :1] / total_weight))
        comparisons.append(xp.broadcast_to(means, (*weight.shape[:3], means.shape[3])))
    padded = xp.pad(adjacent, ((0, 0), (1, 1), (1, 1), (0, 0)))
    shifted = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    return [*comparisons, *shifted]


def _level_map(measured: Array, weights: Array, choice: Array, inputs: Inputs, xp: Any) -> Array:
    """Give each patch a combination of the neighbourhoods' means of the `measured` log power."""
    weight, basis = weights[..., :1], hat_basis(inputs.relative_brightness, xp)
    knots = fit_smooth_curve(
        basis.reshape(-1, KNOTS), measured.reshape(-1), weight.reshape(-1), CURVE_SMOOTHNESS, xp
    )
    windows = _window_sums(xp.concatenate([weight * measured, weight], -1), xp)
    local = [measured, basis @ knots[:, None], *(s[..., :1] / (s[..., 1:] + 1e-9) for s in windows)]
    shares = xp.exp(8 * xp.tanh(choice / 8))
    level = shares[..., :HEADS] @ _pool(weights[..., 1:], measured, xp)
    level += sum(shares[..., HEADS + n, None] * mean for n, mean in enumerate(local))
    return level / (shares @ xp.ones((_CANDIDATES, 1), shares.dtype))


def evaluate(coefficients: Coefficients, inputs: Inputs, xp: Any = np) -> Outputs:
    """Run the forward pass on one grid of patches."""

    def dense(name: str, x: Array) -> Array:
        return x @ coefficients[name + ".weights"] + coefficients[name + ".bias"]

    def dense_relu(name: str, x: Array) -> Array:
        return xp.maximum(dense(name, x), 0)

    features, usable = inputs.features, inputs.usable
    state = dense("embedding", dense_relu("input_layer", features))
    for block in range(BLOCKS):
        projected = dense(f"attention_projection{block}", state)
        scores, values, *to_compare = _split(projected, _BLOCK_PARTS, xp)
        weights = _attention(scores, usable, xp)
        pooled = _summarise(weights[..., 1:], values, usable, xp)
        context = dense(f"context_projection{block}", dense_relu(f"context_layer{block}", pooled))
        hidden = xp.concatenate([state, *_compare(to_compare, weights, inputs, xp)], -1)
        hidden = xp.maximum(dense(f"hidden_layer{block}", hidden) + context, 0)
        state = state + dense(f"residual_projection{block}", hidden)

    hidden = dense_relu("patch_layer", xp.concatenate([state, features[..., CELLS]], -1))
    scores, correction, choice, offsets, presence, band_scores, values = _split(
        dense("patch_head", state + hidden), _PATCH_PARTS, xp
    )
    weights, log_power = _attention(scores, usable, xp), inputs.log_power[..., None]
    level = _level_map(log_power + correction, weights, choice, inputs, xp)

    spectra = features[..., SPECTRUM] / SPECTRUM_SCALE + log_power - level
    spectrum = _total(_attention(band_scores + scores[..., :1], usable, xp) * spectra, xp)
    anisotropy = _pool(weights[..., :1], features[..., ANISOTROPY], xp)[0]
    pooled = _summarise(weights[..., 1:], values, usable, xp)
    summary = dense_relu("summary_layer", xp.concatenate([pooled, spectrum / 2, abs(anisotropy)]))
    result = dense("output_head", summary + dense_relu("summary_residual", summary))
    offset, spectrum_correction, anisotropy_gain, log_gains, interval, logits = _split(
        result, _SUMMARY_PARTS, xp
    )
    spectrum = xp.clip(spectrum + spectrum_correction, -30, 30).reshape(3, BANDS)
    luma, *chroma = xp.exp(spectrum) @ BAND_FRACTIONS.astype(np.float32)
    total = xp.log(xp.where(features[..., IS_COLOUR].any(), (luma + sum(chroma)) / 3, luma))
    return Outputs(
        log_variance=level + total + offset + offsets,
        presence=2 * presence,
        weights=weights[..., 0],
        log_spectrum=spectrum - total,
        anisotropy=dense("anisotropy_layer", 2 * anisotropy) * (1 + anisotropy_gain),
        log_channel_gains=log_gains - log_gains.mean(),
        interval=interval,
        properties=NoiseProperties(*(2 * logits)),
    )
