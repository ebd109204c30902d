"""Trains the noise estimator on simulated images, and writes its coefficients into the package.

The shipped coefficients did not come from one run with the defaults. They continue an earlier fit
on the first 13 families, in three stages of 5,000, 18,500 and 6,600 steps, while the simulator
grew. A new fit will therefore differ from them. `--resume` continues from them.
"""

import argparse
import functools
import multiprocessing
import os
import pickle
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pnlm.noise.estimation import network
from pnlm.noise.estimation.features import Inputs, extract_features
from pnlm.noise.estimation.network import Array, Coefficients
from pnlm.noise.estimation.sample import SIDE
from pnlm.noise.estimation.spectra import BAND_FRACTIONS
from pnlm.tiles.dtypes import limits_of

from .families import FAMILIES, simulate_image
from .scenes import PhotoSet
from .truth import WEAK_BAND, Targets, compute_targets, split_into_patches

SEED = 11  # `make bench-blind` uses another seed.
# This is the number of training images for each size, which is a side in pixels and a number of
# planes.
IMAGE_COUNTS = {(256, 1): 20_000, (128, 1): 14_000, (64, 1): 3_000, (128, 4): 4_500, (64, 8): 2_000}
# Among the stacks, these families are this many times as frequent as among single images.
STACK_EMPHASIS = {"CT": 3, "MRI": 5, "varying": 3, "poisson": 2}
CHUNK = 20  # This many examples of one family are simulated and cached together.
STEPS, BATCH, LEARNING_RATE, WEIGHT_DECAY = 22_000, 32, 4e-3, 0.03

# The loss is a smoothed absolute error in log power, so its minimum is at the median.
LOSS_SMOOTHING = 0.02  # The loss is quadratic for errors below this, so they hardly count.
# An error beyond its margin costs an extra penalty. An overestimate erases signal, so its slope is
# scaled by the fraction of the patch that is signal. An underestimate leaves noise, so its slope is
# scaled by the fraction that is noise.
OVERESTIMATE_MARGIN, OVERESTIMATE_PENALTY = 0.4, 1.3
UNDERESTIMATE_MARGIN, UNDERESTIMATE_PENALTY = 0.05, 0.7
BAND_WEIGHTS = np.array([0.5, 1, 1.2, 1.2, 1.2, 1, 1, 0.9]) / 8
SPECTRUM_WEIGHT, FIELD_WEIGHT, CHANNEL_WEIGHT, CLASSIFICATION_WEIGHT = 0.8, 0.5, 0.4, 0.08
ANISOTROPY_WEIGHT = 0.3

Size = tuple[int, int]
Examples = tuple[Inputs, Targets]  # Each array has the examples along its first axis.
load_training_photos = functools.cache(PhotoSet.training_images)


def make_example(folder: Path, family: str, size: Size, number: int) -> Examples | None:
    """Simulate one seeded training example, or return None if it has too few usable patches."""
    side, planes = size
    random = np.random.default_rng([SEED, list(FAMILIES).index(family), side * planes, number])
    image = simulate_image(family, load_training_photos(folder), random, side, planes)
    features = extract_features(
        split_into_patches(image.noisy), side // SIDE, limits_of(image.noisy.dtype)
    )
    if features is None or image.masked.mean() > 0.9:
        return None
    return features.inputs, compute_targets(image, features)


def list_chunks(size: Size, count: float) -> list[tuple[str, Size, int]]:
    """Share about `count` images among the families, and return the keys for `make_chunk`."""
    emphasis = STACK_EMPHASIS if size[1] > 1 else {}
    weights = {name: family.weight * emphasis.get(name, 1) for name, family in FAMILIES.items()}
    return [
        (name, size, first)
        for name, weight in weights.items()
        for first in range(0, round(count * weight / sum(weights.values())), CHUNK)
    ]


def make_chunk(folder: Path, cache: Path | None, key: tuple[str, Size, int]) -> list[Examples]:
    """Simulate `CHUNK` examples or read them from the cache, given (family, size, first number)."""
    family, size, first = key
    file = cache / f"{family}-{size[0]}x{size[1]}-{first}.pickle" if cache else None
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    examples = (make_example(folder, family, size, first + number) for number in range(CHUNK))
    chunk = list(filter(None, examples))
    if file:
        file.with_suffix(".part").write_bytes(pickle.dumps(chunk))
        file.with_suffix(".part").replace(file)
    return chunk


def simulate(folder: Path, cache: Path | None, fraction: float) -> list[Examples]:
    """Simulate a fraction of the training set in parallel, as one stack for each image size."""
    import jax

    sets = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for size, count in IMAGE_COUNTS.items():
            keys = list_chunks(size, fraction * count)
            chunks = pool.imap(functools.partial(make_chunk, folder, cache), keys)
            examples = [example for chunk in chunks for example in chunk]
            sets.append(jax.tree.map(lambda *each: np.array(each, np.float32), *examples))
    return sets


def loss(coefficients: Coefficients, inputs: Inputs, targets: Targets) -> Array:
    """Return the loss for one example.

    It sums the errors of each patch's variance, of the spectrum and its anisotropy, of the field
    and of the channels' gains, and the cross-entropy of the logits. Where the noise is negligible,
    only the variance and the logit for its presence count.
    """
    import jax
    import jax.numpy as xp

    def smooth_abs(error: Array) -> Array:
        return xp.sqrt(error**2 + LOSS_SMOOTHING**2)

    def with_floor(log_power: Array, floor: Array) -> Array:
        return xp.logaddexp(log_power, xp.log(floor))

    predicted, target = network.evaluate(coefficients, inputs, xp), targets.outputs
    basis = network.hat_basis(inputs.relative_brightness, xp)
    log_variances = [
        with_floor(outputs.log_variance + basis @ outputs.curve + outputs.field, targets.negligible)
        for outputs in (predicted, target)
    ]
    excess = log_variances[0] - log_variances[1]
    erased = xp.maximum(excess - OVERESTIMATE_MARGIN, 0) * targets.signal_fraction
    left = xp.maximum(-excess - UNDERESTIMATE_MARGIN, 0) * (1 - targets.signal_fraction)
    variance_loss = (
        smooth_abs(excess) + OVERESTIMATE_PENALTY * erased + UNDERESTIMATE_PENALTY * left
    )
    # Where the noise varies across the frame, the noisiest parts matter most.
    weights = target.weights * xp.exp(target.field / 2)
    weights = weights / weights.sum()

    components = targets.components / targets.components.sum()
    mean_power = components @ xp.exp(xp.minimum(predicted.log_spectrum, 20)) @ BAND_FRACTIONS
    normalised = predicted.log_spectrum - xp.log(mean_power)
    spectrum_error = with_floor(normalised, WEAK_BAND) - with_floor(target.log_spectrum, WEAK_BAND)
    channel_error = predicted.log_channel_gains - target.log_channel_gains
    # The anisotropy is gated by its probability, so it matters only where there is one.
    anisotropy_error = smooth_abs(predicted.anisotropy - target.anisotropy) @ BAND_WEIGHTS
    importance = targets.components * np.array([2, 1, 1])  # Luma counts twice.
    logits, labels = xp.array(predicted.properties), xp.array(target.properties)
    cross_entropies = jax.nn.softplus(logits) - labels * logits
    detail_loss = (
        SPECTRUM_WEIGHT * importance @ smooth_abs(spectrum_error) @ BAND_WEIGHTS / importance.sum()
        + ANISOTROPY_WEIGHT * target.properties.directional * anisotropy_error
        + FIELD_WEIGHT * (weights * smooth_abs(predicted.field - target.field)).sum()
        + CHANNEL_WEIGHT * targets.components[1] * smooth_abs(channel_error).mean()
        + CLASSIFICATION_WEIGHT * cross_entropies[1:].sum()
    )
    relevance = jax.nn.sigmoid(target.log_variance - xp.log(targets.negligible))
    return (
        (weights * variance_loss).sum()
        + relevance * detail_loss
        + CLASSIFICATION_WEIGHT * cross_entropies[0]
    )


def initial_coefficients(random: np.random.Generator) -> Coefficients:
    """Draw the initial coefficients. Biases are 0, and layers that add a correction start small."""
    small = "residual_projection", "context_projection", "patch_head", "output_head"
    return {
        name: np.float32(
            random.normal(0, (0.1 if name.startswith(small) else 1) / shape[0] ** 0.5, shape)
            * (len(shape) == 2)
        )
        for name, shape in network.SHAPES.items()
    }


def batches(sets: list[Examples], random: np.random.Generator, steps: int) -> Iterator[Examples]:
    """Yield `steps` random batches. All images of a batch have the same size."""
    import jax

    sizes = np.array([len(inputs.log_power) for inputs, _ in sets])
    for which in random.choice(len(sets), steps, p=sizes / sizes.sum()):
        picked = random.integers(sizes[which], size=BATCH)
        yield jax.tree.map(lambda values, picked=picked: values[picked], sets[which])


def train(
    sets: list[Examples], coefficients: Coefficients, steps: int, peak_rate: float
) -> Coefficients:
    """Minimise the loss with the Muon optimiser and a linearly decaying learning rate."""
    import jax
    import optax

    random = np.random.default_rng(SEED)
    rate = optax.linear_schedule(peak_rate, 0, steps)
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

    losses = []
    state = optimiser.init(coefficients)
    for batch in batches(sets, random, steps):
        coefficients, state, value = step(coefficients, state, batch)
        losses.append(float(value))
        if len(losses) % 1000 == 0:
            print(f"step {len(losses)} of {steps}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    return coefficients


def save(coefficients: Coefficients) -> None:
    """Write the coefficients into the package as one float16 vector, in the order of `SHAPES`."""
    row = np.concatenate([np.ravel(coefficients[name]) for name in network.SHAPES])
    np.save(network.FILE, row.astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="the folder that holds kodak24/ and clean/")
    add("--resume", action="store_true", help="continue from the package's coefficients")
    add("--steps", type=int, default=STEPS, help="the number of training steps")
    add("--rate", type=float, default=LEARNING_RATE, help="the initial learning rate")
    add("--fraction", type=float, default=1, help="the fraction of the training set to simulate")
    add(
        "--cache",
        type=Path,
        help="a folder that keeps the simulated examples; empty it when they should change",
    )
    args, start = parser.parse_args(), time.perf_counter()
    load_training_photos(args.data)  # A missing folder fails here, and not in every worker.
    if args.cache:
        args.cache.mkdir(parents=True, exist_ok=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers inherit this.
    sets = simulate(args.data, args.cache, args.fraction)
    print(f"simulated in {time.perf_counter() - start:.0f} s", flush=True)
    random = np.random.default_rng(SEED)
    coefficients = network.load_coefficients() if args.resume else initial_coefficients(random)
    save(train(sets, coefficients, args.steps, args.rate))
    print(f"{network.FILE}: trained in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
