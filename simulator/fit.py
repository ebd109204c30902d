"""Trains the noise estimator from nothing, and writes its coefficients into the package.

The run is seeded. It keeps its examples and its progress in a folder, so if it is interrupted, the
same command continues it, with the same result.
"""

import argparse
import functools
import hashlib
import multiprocessing
import os
import pickle
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnlm.noise.estimation import features, network, patch_features, spectra
from pnlm.noise.estimation.network import Array, Coefficients

from .edits import EDITS
from .examples import SEED, ChunkKey, Example, list_chunks, make_chunk
from .photos import PhotoSet, fetch_wallpapers

STEPS, BATCH, LEARNING_RATE, WEIGHT_DECAY = 70_000, 24, 3e-3, 0.03
WARM_UP_STEPS = 200
SHARDS = 2  # A batch is split for this many cores, which is faster than XLA's own threads are.
CHECKPOINT_STEPS = 1000

load_photos = functools.cache(PhotoSet.training_images)


def _store(value: Any, file: Path) -> None:
    """Write a pickle, so that an interruption leaves either all of it or nothing."""
    file.with_suffix(".part").write_bytes(pickle.dumps(value))
    file.with_suffix(".part").replace(file)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def _examples_folder(work: Path) -> Path:
    """Return the folder for the examples. Its name depends on the code that makes them."""
    sources = [p for p in Path(__file__).parent.glob("*.py") if p.stem not in ("fit", "loss")]
    sources += [Path(str(module.__file__)) for module in (features, patch_features, spectra)]
    return work / f"examples-{_digest(*(path.read_bytes() for path in sorted(sources)))}"


def _cache_chunk(data: Path, wallpapers: Path, folder: Path, key: ChunkKey) -> Path:
    """Simulate a chunk unless that was done before, and return its file."""
    file = folder / f"{key.family}-{key.size[0]}x{key.size[1]}-{key.first}.pickle"
    if not file.exists():
        _store(list(make_chunk(load_photos(data, wallpapers), key)), file)
    return file


def simulate(data: Path, wallpapers: Path, folder: Path, fraction: float) -> list[Example]:
    """Simulate a fraction of the training set, on all cores."""
    folder.mkdir(parents=True, exist_ok=True)
    # The workers inherit these. Unless glibc keeps freed memory, page faults take much of the time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["MALLOC_MMAP_THRESHOLD_"] = os.environ["MALLOC_TRIM_THRESHOLD_"] = str(1 << 28)
    with multiprocessing.get_context("spawn").Pool() as pool:
        cache = functools.partial(_cache_chunk, data, wallpapers, folder)
        files = pool.imap(cache, list_chunks(fraction))
        return [example for file in files for example in pickle.loads(file.read_bytes())]


def initial_coefficients() -> Coefficients:
    """Draw the initial coefficients. Biases are 0, and layers that add a correction start small."""
    random = np.random.default_rng(SEED)
    small = "residual_projection", "context_projection", "patch_head", "output_head"
    return {
        name: np.float32(
            random.normal(0, (0.1 if name.startswith(small) else 1) / shape[0] ** 0.5, shape)
            * (len(shape) == 2)
        )
        for name, shape in network.SHAPES.items()
    }


def train(examples: Sequence[Example], steps: int, checkpoint: Path) -> Coefficients:
    """Minimise the loss with the Muon optimiser and a linearly decaying learning rate."""
    os.environ["JAX_NUM_CPU_DEVICES"] = str(SHARDS)
    import jax
    import optax

    from .loss import loss_terms

    def rate(step: Array) -> Array:
        return LEARNING_RATE * jax.numpy.minimum(step / WARM_UP_STEPS, 1 - step / steps)

    optimiser = optax.chain(
        optax.clip_by_global_norm(2), optax.contrib.muon(rate, weight_decay=WEIGHT_DECAY)
    )

    mesh, spec = jax.sharding.Mesh(jax.devices("cpu"), "shards"), jax.sharding.PartitionSpec

    @jax.jit
    @functools.partial(
        jax.shard_map,
        mesh=mesh,
        in_specs=(spec(), spec("shards")),
        out_specs=spec(),
        check_vma=False,
    )
    def gradient_of(coefficients: Coefficients, batch: Any) -> Any:
        def mean_loss(coefficients: Coefficients) -> tuple[Array, dict[str, Array]]:
            arrays = jax.tree.map(lambda values: values.astype(np.float32), batch)
            terms = jax.vmap(functools.partial(loss_terms, coefficients))(*arrays)
            means = {name: values.mean() for name, values in terms.items()}
            return sum(means.values()), means

        return jax.lax.pmean(jax.grad(mean_loss, has_aux=True)(coefficients), "shards")

    @jax.jit
    def update(coefficients: Coefficients, state: Any, gradient: Coefficients) -> Any:
        updates, state = optimiser.update(gradient, state, coefficients)
        return optax.apply_updates(coefficients, updates), state

    by_shape = defaultdict(list)
    for example in examples:
        by_shape[example.inputs.usable.shape].append(example[:2])

    def batch_for(step: int) -> Any:
        """Draw examples of one shape. Each step has its own seed, so a run can begin anywhere."""
        random = np.random.default_rng([SEED, step])
        alike = by_shape[examples[random.integers(len(examples))].inputs.usable.shape]
        picked = [alike[index] for index in random.integers(len(alike), size=BATCH)]
        return jax.tree.map(lambda *each: np.array(each), *picked)

    done, coefficients = 0, initial_coefficients()
    state, history = optimiser.init(coefficients), []
    if checkpoint.exists():
        done, coefficients, state = pickle.loads(checkpoint.read_bytes())
    for step in range(done + 1, steps + 1):
        gradient, terms = gradient_of(coefficients, batch_for(step))
        coefficients, state = update(coefficients, state, gradient)
        history.append(jax.device_get(terms))
        if step % CHECKPOINT_STEPS == 0 or step == steps:
            _store((step, *jax.device_get((coefficients, state))), checkpoint)
            means = (f"{name} {np.mean([each[name] for each in history]):.3f}" for name in terms)
            print(f"step {step} of {steps}: {', '.join(means)}", flush=True)
            history = []
    return coefficients


def save(coefficients: Coefficients, file: Path) -> None:
    """Write the coefficients as one float16 vector, in the order of `SHAPES`."""
    row = np.concatenate([np.ravel(coefficients[name]) for name in network.SHAPES])
    np.save(file, row.astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="the folder that holds kodak24/ and clean/")
    add("--work", type=Path, default=Path("out/fit"), help="the folder that keeps the progress")
    add("--output", type=Path, default=network.FILE, help="the file for the coefficients")
    add("--steps", type=int, default=STEPS, help="the number of training steps")
    add("--fraction", type=float, default=1, help="the fraction of the training set to simulate")
    edits = [*EDITS, "collage"]
    add("--hold-out", nargs="+", default=[], choices=edits, help="edits to leave out of training")
    args, start = parser.parse_args(), time.perf_counter()
    load_photos(args.data)  # A missing folder fails here, and not in every worker.
    fetch_wallpapers(wallpapers := args.work / "wallpapers")
    folder = _examples_folder(args.work)
    examples = simulate(args.data, wallpapers, folder, args.fraction)
    examples = [each for each in examples if set(each.edits).isdisjoint(args.hold_out)]
    print(f"{len(examples)} examples after {time.perf_counter() - start:.0f} s", flush=True)

    sources = map(Path, (__file__, network.__file__, Path(__file__).with_name("loss.py")))
    settings = repr((args.steps, args.fraction, args.hold_out)).encode()
    checkpoint = folder / f"checkpoint-{_digest(settings, *(p.read_bytes() for p in sources))}"
    save(train(examples, args.steps, checkpoint), args.output)
    print(f"{args.output}: trained after {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
