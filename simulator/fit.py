"""Fits the noise estimator's coefficients to simulated trials, and writes them into the package."""

import argparse
import functools
import multiprocessing
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pnlm.estimation import network
from pnlm.estimation.features import Inputs, describe
from pnlm.estimation.network import Array, Coefficients
from pnlm.estimation.sample import SIDE, limits_of
from pnlm.estimation.spectra import BAND_SHARES

from .families import FAMILIES, trial
from .random_utils import weighted
from .scenes import PhotoSet
from .truth import Truth, patches_of, truth

SEED = 11  # `make bench-blind` has another
TRIALS = {256: 20_000, 128: 9_000, 64: 3_000}  # by the image's side
STEPS, BATCH, LEARNING_RATE, WEIGHT_DECAY = 22_000, 32, 4e-3, 0.03

# The loss is the error in log power, as a median would count it, with these terms and weights.
PRECISION = 0.02  # errors below this hardly count
OVERSTATED, OVERSTATING = 0.4, 0.6  # an excess beyond the first costs the second again
WEAK_BAND = 0.03  # of the mean power; below this a band's shape hardly matters
BAND_WEIGHTS = np.array([0.5, 1, 1.2, 1.2, 1.2, 1, 1, 0.9]) / 8
SHAPE_WEIGHT, FIELD_WEIGHT, CHANNEL_WEIGHT, TRAIT_WEIGHT = 0.8, 0.5, 0.4, 0.08

Examples = tuple[Inputs, Truth]  # each array has the examples along its first axis
album_in = functools.cache(PhotoSet.training_images)


def example(folder: Path, side: int, number: int) -> tuple[Inputs, Truth] | None:
    random = np.random.default_rng([SEED, side, number])
    family = weighted(random, {name: family.share for name, family in FAMILIES.items()})
    made = trial(family, album_in(folder), random, side)
    seen = describe(patches_of(made.noisy), side // SIDE, limits_of(made.noisy.dtype))
    if seen is None or made.covered.mean() > 0.9:
        return None
    return seen.inputs, truth(made, seen)


def simulate(folder: Path) -> list[Examples]:
    """One set of examples for each size of image."""
    import jax

    sets = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for side, count in TRIALS.items():
            made = pool.imap(functools.partial(example, folder, side), range(count), 50)
            examples = list(filter(None, made))
            sets.append(jax.tree.map(lambda *each: np.array(each, np.float32), *examples))
    return sets


def loss(coefficients: Coefficients, inputs: Inputs, known: Truth) -> Array:
    import jax
    import jax.numpy as xp

    def size(error: Array) -> Array:
        return xp.sqrt(error**2 + PRECISION**2)

    def with_floor(log_power: Array, floor: Array) -> Array:
        return xp.logaddexp(log_power, xp.log(floor))

    got, true = network.evaluate(coefficients, inputs, xp), known.outputs
    basis = network.hat_basis(inputs.tone, xp)
    levels = [
        with_floor(o.level + basis @ o.curve + o.field, known.negligible) for o in (got, true)
    ]
    excess = levels[0] - levels[1]
    level_loss = size(excess) + OVERSTATING * xp.maximum(excess - OVERSTATED, 0)

    components = known.components / known.components.sum()
    shape = got.shape - xp.log(components @ xp.exp(xp.minimum(got.shape, 20)) @ BAND_SHARES)
    shape_error = with_floor(shape, WEAK_BAND) - with_floor(true.shape, WEAK_BAND)
    luma_first = known.components * np.array([2, 1, 1])
    odds, traits = xp.array(got.traits), xp.array(true.traits)
    trait_losses = jax.nn.softplus(odds) - traits * odds
    detail_loss = (
        SHAPE_WEIGHT * luma_first @ size(shape_error) @ BAND_WEIGHTS / luma_first.sum()
        + FIELD_WEIGHT * (true.weights * size(got.field - true.field)).sum()
        + CHANNEL_WEIGHT * known.components[1] * size(got.channels - true.channels).mean()
        + TRAIT_WEIGHT * trait_losses[1:].sum()
    )
    matters = jax.nn.sigmoid(true.level - xp.log(known.negligible))
    return (
        (true.weights * level_loss).sum() + matters * detail_loss + TRAIT_WEIGHT * trait_losses[0]
    )


def initial(random: np.random.Generator) -> Coefficients:
    """Layers that add to something begin small."""
    small = "update", "advise", "vote", "conclude"
    return {
        name: np.float32(
            random.normal(0, (0.1 if name.startswith(small) else 1) / shape[0] ** 0.5, shape)
            * (len(shape) == 2)
        )
        for name, shape in network.SHAPES.items()
    }


def batches(sets: list[Examples], random: np.random.Generator) -> Iterator[Examples]:
    import jax

    sizes = np.array([len(inputs.level) for inputs, _ in sets])
    for which in random.choice(len(sets), STEPS, p=sizes / sizes.sum()):
        picked = random.integers(sizes[which], size=BATCH)
        yield jax.tree.map(lambda values, picked=picked: values[picked], sets[which])


def train(sets: list[Examples]) -> Coefficients:
    import jax
    import optax

    random = np.random.default_rng(SEED)
    rate = optax.linear_schedule(LEARNING_RATE, 0, STEPS)
    optimiser = optax.chain(
        optax.clip_by_global_norm(2), optax.contrib.muon(rate, weight_decay=WEIGHT_DECAY)
    )

    @jax.jit
    def step(coefficients: Coefficients, state: Any, batch: Examples) -> Any:
        def mean_loss(coefficients: Coefficients) -> Array:
            return jax.vmap(functools.partial(loss, coefficients))(*batch).mean()

        value, gradient = jax.value_and_grad(mean_loss)(coefficients)
        updates, state = optimiser.update(gradient, state, coefficients)
        return optax.apply_updates(coefficients, updates), state, value

    coefficients, losses = initial(random), []
    state = optimiser.init(coefficients)
    for batch in batches(sets, random):
        coefficients, state, value = step(coefficients, state, batch)
        losses.append(float(value))
        if len(losses) % 1000 == 0:
            print(f"step {len(losses)} of {STEPS}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    return coefficients


def save(coefficients: Coefficients) -> None:
    row = np.concatenate([np.ravel(coefficients[name]) for name in network.SHAPES])
    np.save(network.FILE, row.astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds kodak24/")
    folder, start = parser.parse_args().data, time.perf_counter()
    album_in(folder)  # fails here, and not in every worker
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    sets = simulate(folder)
    print(f"simulated in {time.perf_counter() - start:.0f} s", flush=True)
    save(train(sets))
    print(f"{network.FILE}: fitted in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
