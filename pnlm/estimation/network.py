"""A small network that reads the noise off a grid of squares. docs/noise.md describes it.

Each square is first described on its own. Then, in two rounds, it is compared with the squares of
like brightness, with its neighbours, and with the whole image. At the end each square has a weight,
which says how well it shows noise alone, and an estimate. Weighted means of these give the result.

`xp` is NumPy, or JAX's NumPy while the coefficients are being fitted (see `simulator/fit.py`).
"""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import features
from .features import Inputs
from .spectra import BANDS

Array = Any  # of `xp`
Coefficients = dict[str, Array]

WIDTH, CONTEXT, SUMMARY = 40, 96, 128  # the units for a square, a round's context, and the result
ROUNDS = 2
HEADS, HEAD_WIDTH = 3, 16  # each head weighs the squares in its own way
SHARED = 3  # the values that a square shows to its peers, besides its level
KNOTS = 9  # of the curve over brightness
NEAR, FAR, FIELD_BLUR = 1.0, 3.0, 0.6  # radii on the grid, in squares
FILE = Path(__file__).with_name("coefficients.npy")


class Traits(NamedTuple):
    """Log odds that the noise has each trait."""

    present: Array
    follows_brightness: Array
    varies_across: Array
    has_grain: Array
    ties_channels: Array
    differs_by_channel: Array
    counts_photons: Array  # or is multiplicative


class Outputs(NamedTuple):
    """Log powers, against the anchor. A square's is level + curve at its tone + field."""

    level: Array
    curve: Array  # (knots)
    field: Array  # (rows, columns)
    shape: Array  # (3, bands), against the mean power
    channels: Array  # (3): each channel's log variance, against the others
    weights: Array  # (rows, columns), with sum 1
    traits: Traits


_POOLED = HEADS * (HEAD_WIDTH + 1)
_FROM_PEERS = 3 * (SHARED + 2)
_SHAPE = 3 * BANDS
_OVERALL = "level", "stiffness"
LAYERS = {  # inputs and outputs
    "describe": (features.COUNT, WIDTH),
    "refine": (WIDTH, WIDTH),
    **{
        f"{name}{number}": size
        for number in range(ROUNDS)
        for name, size in {
            "show": (WIDTH, _POOLED + SHARED + 1),
            "context": (_POOLED, CONTEXT),
            "advise": (CONTEXT, WIDTH),
            "compare": (WIDTH + _FROM_PEERS, WIDTH),
            "update": (WIDTH, WIDTH),
        }.items()
    },
    "vote": (WIDTH, 3),
    "show": (WIDTH, _POOLED),
    "summarise": (_POOLED + _SHAPE, SUMMARY),
    "deliberate": (SUMMARY, SUMMARY),
    "conclude": (SUMMARY, len(_OVERALL) + len(Traits._fields) + 3 + _SHAPE),
}
SHAPES = {
    name + part: shape
    for name, (inputs, outputs) in LAYERS.items()
    for part, shape in ((".weights", (inputs, outputs)), (".bias", (outputs,)))
}


@functools.cache
def fitted() -> Coefficients:
    """The file holds all coefficients in a row, in the order of `SHAPES`."""
    ends = np.cumsum([math.prod(shape) for shape in SHAPES.values()])
    parts = np.split(np.load(FILE).astype(np.float32), ends[:-1])
    return {name: part.reshape(SHAPES[name]) for name, part in zip(SHAPES, parts, strict=True)}


def hat_basis(tone: Array, xp: Any = np) -> Array:
    """(..., knots): each knot's share in linear interpolation at `tone`."""
    distances = tone[..., None] * (KNOTS - 1) - np.arange(KNOTS, dtype=np.float32)
    return xp.maximum(1 - abs(distances), 0)


def smooth_curve(basis: Array, values: Array, weights: Array, stiffness: Array, xp: Any) -> Array:
    """The knots that best fit `values`, with a penalty on bends. `basis` is (squares, knots)."""
    bends = np.diff(np.eye(KNOTS, dtype=np.float32), 2, axis=0)
    slopes = np.diff(np.eye(KNOTS, dtype=np.float32), 1, axis=0)
    penalty = stiffness * (bends.T @ bends) + np.float32(1e-4) * (slopes.T @ slopes)
    weighted = basis.T * weights
    return xp.linalg.solve(weighted @ basis + penalty, weighted @ values)


def sigmoid(x: Array, xp: Any = np) -> Array:
    return 0.5 + 0.5 * xp.tanh(x / 2)


def _blur(values: Array, radius: float, xp: Any) -> Array:
    """Of (rows, columns, values). Beyond the grid's edges there is nothing."""
    for _ in range(2):
        steps = np.arange(len(values), dtype=np.float32)
        kernel = np.exp(np.maximum(-0.5 * ((steps[:, None] - steps) / radius) ** 2, -40))
        values = kernel @ xp.swapaxes(values, 0, 1)
    return values


def _weights(scores: Array, usable: Array, xp: Any) -> Array:
    """For (rows, columns, heads). Each head's weights sum to 1."""
    weights = xp.exp(8 * xp.tanh(scores / 8)) * usable[..., None]
    return weights / weights.sum((0, 1))


def _pool(shown: Array, usable: Array, xp: Any) -> Array:
    """For each head: the weighted mean of what the squares show it, and how many have a say."""
    weights = _weights(shown[..., :HEADS], usable, xp).reshape(-1, HEADS)
    values = shown[..., HEADS:].reshape(-1, HEADS, HEAD_WIDTH)
    voices = -xp.log((weights**2).sum(0) * usable.sum())
    return xp.concatenate([(weights[..., None] * values).sum(0).reshape(-1), voices])


def _against_peers(shown: Array, inputs: Inputs, basis: Array, xp: Any) -> Array:
    """How each square stands against those of like brightness, those near, and those farther."""
    weights = _weights(shown[..., :1], inputs.usable, xp) * inputs.usable.sum()
    level, ones = inputs.level[..., None], xp.ones_like(weights)
    votes = xp.concatenate([weights * level, weights * shown[..., 1:], weights, ones], -1)
    by_knot = (xp.swapaxes(basis, 1, 2) @ votes).sum(0)
    facts = []
    for sums in basis @ by_knot, _blur(votes, NEAR, xp), _blur(votes, FAR, xp):
        mass, peers = sums[..., -2:-1] + 1e-4, sums[..., -1:] + 1e-4
        means = sums[..., :-2] / mass
        facts += [
            xp.arcsinh(2 * (level - means[..., :1])),
            means[..., 1:],
            xp.log(mass / peers) / 2,
        ]
    return xp.concatenate(facts, -1)


def evaluate(coefficients: Coefficients, inputs: Inputs, xp: Any = np) -> Outputs:
    def linear(name: str, x: Array) -> Array:
        return x @ coefficients[name + ".weights"] + coefficients[name + ".bias"]

    def layer(name: str, x: Array) -> Array:
        return xp.maximum(linear(name, x), 0)

    usable, basis = inputs.usable, hat_basis(inputs.tone, xp)
    state = linear("refine", layer("describe", inputs.features))
    for number in range(ROUNDS):
        shown = linear(f"show{number}", state)
        context = layer(f"context{number}", _pool(shown[..., :_POOLED], usable, xp))
        peers = _against_peers(shown[..., _POOLED:], inputs, basis, xp)
        compared = linear(f"compare{number}", xp.concatenate([state, peers], -1))
        compared = xp.maximum(compared + linear(f"advise{number}", context), 0)
        state = state + linear(f"update{number}", compared)

    score, correction, offset = xp.split(linear("vote", state), 3, axis=-1)
    weights = _weights(score, usable, xp)
    seen_shape = (weights * inputs.shape).sum((0, 1))
    pooled = _pool(linear("show", state), usable, xp)
    summary = layer("summarise", xp.concatenate([pooled, seen_shape / 2]))
    result = linear("conclude", summary + layer("deliberate", summary))
    ends = np.cumsum([len(_OVERALL), len(Traits._fields), 3]).tolist()
    (level_change, log_stiffness), odds, channels, shape_change = xp.split(result, ends)
    traits = Traits(*(2 * odds))

    present = usable[..., None]
    sums = _blur(xp.concatenate([offset * present, present], -1), FIELD_BLUR, xp)
    field = sums[..., 0] / (sums[..., 1] + 1e-6)
    field = (field - (field * usable).sum() / usable.sum()) * sigmoid(traits.varies_across, xp)
    weights = weights[..., 0]
    estimates = inputs.level + correction[..., 0] - field
    level = (weights * estimates).sum()
    curve = smooth_curve(
        basis.reshape(-1, KNOTS),
        (estimates - level).reshape(-1),
        weights.reshape(-1),
        0.01 * xp.exp(4 * xp.tanh(log_stiffness / 4)),
        xp,
    )
    return Outputs(
        level=level + level_change,
        curve=curve * sigmoid(traits.follows_brightness, xp),
        field=field,
        shape=(seen_shape + shape_change).reshape(3, BANDS),
        channels=channels - channels.mean(),
        weights=weights,
        traits=traits,
    )
