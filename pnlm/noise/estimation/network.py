"""A small neural network that predicts the noise from a grid of patch features.

The network treats the patches as a set of tokens. Its dense layers are shared by all patches, so
it accepts a grid of any size. It has 69,370 coefficients, and its activations are ReLUs.

1. **Embedding.** A two-layer perceptron maps each patch's 57 features to 40 units.
2. **Two residual blocks** exchange information between the patches. In each block, attention
   pooling with three heads reduces all patches to one global context vector. Each patch is also
   compared with weighted means over three neighbourhoods: the patches of similar brightness, and
   two Gaussian windows on the grid. A two-layer perceptron takes the patch's state, these
   comparisons and the projected context, and its output is added to the state.
3. **The patch head** gives each patch an attention score, which says how well it shows noise
   alone, a correction to its measured log power, and an offset and a slope, which turn the
   corrected log power into the patch's contribution to the field of spatially varying noise.
4. **The output head** takes a last attention pooling and the weighted mean spectrum, through a
   residual perceptron. It predicts corrections to the overall variance and to the spectrum, the
   channels' gains, the smoothness of the variance curve, and eight classification logits. It also
   scales the anisotropy, which is a linear function of the patches' weighted mean anisotropy.
5. **A penalised least-squares fit** to the corrected log powers, weighted by the attention, gives
   the variance as a piecewise linear function of brightness. It is differentiable, so it is
   trained with the rest.

The argument `xp` is NumPy, or `jax.numpy` during training (see `simulator/fit.py`).
"""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import features
from .features import Inputs
from .spectra import BANDS

Array = Any  # This is an array of NumPy or of JAX.
Coefficients = dict[str, Array]

# These are the widths of a patch's state, of a block's global context, and of the final summary.
STATE_WIDTH, CONTEXT_WIDTH, SUMMARY_WIDTH = 40, 96, 128
BLOCKS = 2
HEADS, HEAD_WIDTH = 3, 16  # Each attention head has its own weights over the patches.
# A patch contributes this many learnt values to its neighbourhoods, besides its log power.
NEIGHBOUR_VALUES = 3
KNOTS = 9  # The variance curve over brightness has this many knots.
# These are standard deviations of Gaussian windows on the grid, in patches.
NARROW_WINDOW, WIDE_WINDOW, FIELD_WINDOW = 1.0, 3.0, 0.6
FILE = Path(__file__).with_name("coefficients.npy")


class NoiseProperties(NamedTuple):
    """The network's classification outputs: the logit that the noise has each property.

    As training targets, the fields hold booleans instead.
    """

    present: Array
    signal_dependent: Array
    spatially_varying: Array
    spatially_correlated: Array
    channels_correlated: Array
    channel_dependent: Array
    photon_or_speckle: Array
    directional: Array


class Outputs(NamedTuple):
    """The network's prediction. Variances are logarithms, relative to the reference level.

    A patch's log variance is `log_variance`, plus `curve` at its brightness, plus its `field`.

    Attributes
    ----------
    log_variance : scalar
        The overall level of the noise.
    curve : (knots,)
        The dependence on relative brightness, at equal steps from 0 to 1.
    field : (rows, columns)
        The dependence on the position in the grid.
    log_spectrum : (3, bands)
        The log power of each component and band, relative to the mean power.
    anisotropy : (bands,)
        The log ratio of the power at horizontal frequencies to that at vertical ones.
    log_channel_gains : (3,)
        Each channel's log variance, relative to the mean of the three.
    weights : (rows, columns)
        The attention weight of each patch. The weights sum to 1.
    properties
        The classification logits.
    """

    log_variance: Array
    curve: Array
    field: Array
    log_spectrum: Array
    anisotropy: Array
    log_channel_gains: Array
    weights: Array
    properties: NoiseProperties


_POOLED_WIDTH = HEADS * (HEAD_WIDTH + 1)
_COMPARISON_WIDTH = 3 * (NEIGHBOUR_VALUES + 2)
_SPECTRUM_WIDTH = 3 * BANDS
_SCALAR_OUTPUTS = "log_variance", "smoothness"
# Each dense layer has these numbers of inputs and outputs. The order is that of the stored file.
LAYERS = {
    "input_layer": (features.FEATURE_COUNT, STATE_WIDTH),
    "embedding": (STATE_WIDTH, STATE_WIDTH),
    **{
        f"{name}{block}": size
        for block in range(BLOCKS)
        for name, size in {
            "attention_projection": (STATE_WIDTH, _POOLED_WIDTH + NEIGHBOUR_VALUES + 1),
            "context_layer": (_POOLED_WIDTH, CONTEXT_WIDTH),
            "context_projection": (CONTEXT_WIDTH, STATE_WIDTH),
            "hidden_layer": (STATE_WIDTH + _COMPARISON_WIDTH, STATE_WIDTH),
            "residual_projection": (STATE_WIDTH, STATE_WIDTH),
        }.items()
    },
    "patch_head": (STATE_WIDTH, 4),
    "final_attention_projection": (STATE_WIDTH, _POOLED_WIDTH),
    "summary_layer": (_POOLED_WIDTH + _SPECTRUM_WIDTH + BANDS, SUMMARY_WIDTH),
    "summary_residual": (SUMMARY_WIDTH, SUMMARY_WIDTH),
    "output_head": (
        SUMMARY_WIDTH,
        len(_SCALAR_OUTPUTS) + len(NoiseProperties._fields) + 3 + _SPECTRUM_WIDTH + BANDS,
    ),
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


def _gaussian_filter(values: Array, sigma: float, xp: Any) -> Array:
    """Filter (rows, columns, values) with an unnormalised Gaussian, padding the grid with zeros."""
    for _ in range(2):
        values = _gaussian_matrix(len(values), sigma) @ xp.swapaxes(values, 0, 1)
    return values


@functools.lru_cache(16)
def _gaussian_matrix(size: int, sigma: float) -> np.ndarray:
    steps = np.arange(size, dtype=np.float32)
    return np.exp(np.maximum(-0.5 * ((steps[:, None] - steps) / sigma) ** 2, -40))


def _limited_exp(scores: Array, xp: Any) -> Array:
    """Return the exponential of scores that are softly limited to ±8, so it cannot overflow."""
    return xp.exp(8 * xp.tanh(scores / 8))


def _masked_softmax(scores: Array, usable: Array, xp: Any) -> Array:
    """Return the softmax of (rows, columns, 1) scores over the usable patches."""
    weights = _limited_exp(scores, xp) * usable[..., None]
    return weights / weights.sum((0, 1))


def _attention_pool(projected: Array, usable: Array, xp: Any) -> Array:
    """Reduce all patches to one vector of `_POOLED_WIDTH` values by multi-head attention pooling.

    `projected` is (rows, columns, `_POOLED_WIDTH`), and holds each head's score and then each
    head's values. The result holds each head's weighted mean, and then the log of the effective
    fraction of the patches that each head attends to.
    """
    # With the heads first, the sums over the patches run along rows, which is several times faster.
    patches = projected.reshape(-1, _POOLED_WIDTH)
    scores = xp.stack([patches[:, head] for head in range(HEADS)])
    weights = _limited_exp(scores, xp) * usable.reshape(-1)
    weights = weights / weights.sum(1, keepdims=True)
    values = xp.swapaxes(patches[:, HEADS:].reshape(-1, HEADS, HEAD_WIDTH), 0, 1)
    log_effective_fraction = -xp.log((weights**2).sum(1) * usable.sum())
    return xp.concatenate([(weights[:, None] @ values).reshape(-1), log_effective_fraction])


def _compare_with_neighbourhoods(projected: Array, inputs: Inputs, basis: Array, xp: Any) -> Array:
    """Compare each patch with three neighbourhoods, and return (rows, columns, 15).

    `projected` is (rows, columns, 4), and holds an attention score and three learnt values. The
    neighbourhoods are the patches of similar brightness, a narrow window and a wide window. Each
    yields the patch's log power relative to the weighted mean, the weighted means of the learnt
    values, and the log of the mean attention weight.
    """
    weights = _masked_softmax(projected[..., :1], inputs.usable, xp) * inputs.usable.sum()
    log_power, ones = inputs.log_power[..., None], xp.ones_like(weights)
    contributions = xp.concatenate(
        [weights * log_power, weights * projected[..., 1:], weights, ones], -1
    )
    by_knot = (xp.swapaxes(basis, 1, 2) @ contributions).sum(0)
    comparisons = []
    for sums in (
        basis @ by_knot,
        _gaussian_filter(contributions, NARROW_WINDOW, xp),
        _gaussian_filter(contributions, WIDE_WINDOW, xp),
    ):
        total_weight, count = sums[..., -2:-1] + 1e-4, sums[..., -1:] + 1e-4
        means = sums[..., :-2] / total_weight
        comparisons += [
            xp.arcsinh(2 * (log_power - means[..., :1])),
            means[..., 1:],
            xp.log(total_weight / count) / 2,
        ]
    return xp.concatenate(comparisons, -1)


def evaluate(coefficients: Coefficients, inputs: Inputs, xp: Any = np) -> Outputs:
    """Run the forward pass on one grid of patches. Each patch's state is a vector of 40 units."""

    def dense(name: str, x: Array) -> Array:
        return x @ coefficients[name + ".weights"] + coefficients[name + ".bias"]

    def dense_relu(name: str, x: Array) -> Array:
        return xp.maximum(dense(name, x), 0)

    usable, basis = inputs.usable, hat_basis(inputs.relative_brightness, xp)
    state = dense("embedding", dense_relu("input_layer", inputs.features))
    for block in range(BLOCKS):
        projected = dense(f"attention_projection{block}", state)
        to_pool, to_compare = projected[..., :_POOLED_WIDTH], projected[..., _POOLED_WIDTH:]
        context = dense_relu(f"context_layer{block}", _attention_pool(to_pool, usable, xp))
        comparisons = _compare_with_neighbourhoods(to_compare, inputs, basis, xp)
        hidden = dense(f"hidden_layer{block}", xp.concatenate([state, comparisons], -1))
        hidden = xp.maximum(hidden + dense(f"context_projection{block}", context), 0)
        state = state + dense(f"residual_projection{block}", hidden)

    score, correction, offset, slope = dense("patch_head", state).transpose(2, 0, 1)[..., None]
    weights = _masked_softmax(score, usable, xp)
    mean_spectrum = (xp.swapaxes(weights, 1, 2) @ inputs.log_spectrum).sum((0, 1))
    pooled = _attention_pool(dense("final_attention_projection", state), usable, xp)
    mean_anisotropy = (xp.swapaxes(weights, 1, 2) @ inputs.anisotropy).sum((0, 1))
    summary = xp.concatenate([pooled, mean_spectrum / 2, abs(mean_anisotropy)])
    summary = dense_relu("summary_layer", summary)
    result = dense("output_head", summary + dense_relu("summary_residual", summary))
    ends = np.cumsum([len(_SCALAR_OUTPUTS), len(NoiseProperties._fields), 3, _SPECTRUM_WIDTH])
    scalars, logits, log_gains, spectrum_correction, anisotropy_gain = xp.split(result, ends)
    variance_correction, log_smoothness = scalars
    properties = NoiseProperties(*(2 * logits))

    # The field is the patches' contributions, smoothed, centred, and gated by its probability.
    mask, corrected = usable[..., None], inputs.log_power[..., None] + correction
    contribution = offset + xp.tanh(slope) * corrected
    sums = _gaussian_filter(xp.concatenate([contribution * mask, mask], -1), FIELD_WINDOW, xp)
    field = sums[..., 0] / (sums[..., 1] + 1e-6)
    field = field - (field * usable).sum() / usable.sum()
    field = field * sigmoid(properties.spatially_varying, xp)

    # The curve is fitted to the corrected log powers, once the field is taken out of them.
    weights = weights[..., 0]
    estimates = corrected[..., 0] - field
    mean_log_power = (weights * estimates).sum()
    curve = fit_smooth_curve(
        basis.reshape(-1, KNOTS),
        (estimates - mean_log_power).reshape(-1),
        weights.reshape(-1),
        0.01 * xp.exp(4 * xp.tanh(log_smoothness / 4)),
        xp,
    )
    return Outputs(
        log_variance=mean_log_power + variance_correction,
        curve=curve * sigmoid(properties.signal_dependent, xp),
        field=field,
        log_spectrum=(mean_spectrum + spectrum_correction).reshape(3, BANDS),
        anisotropy=dense("anisotropy_layer", mean_anisotropy) * (1 + anisotropy_gain),
        log_channel_gains=log_gains - log_gains.mean(),
        weights=weights,
        properties=properties,
    )
