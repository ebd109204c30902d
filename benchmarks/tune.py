"""Finds the numbers in pnlm/presets/constants.py again, by coordinate search on simulated noise.

    python -m benchmarks.tune --data DATA best grey ROUND.last_round WIENER.base.noise_scale

This searches every real number that `ROUND` changes for the last round, and one of `WIENER`, for
the mean PSNR of `best` on the set "grey". It prints what it finds and changes no file. The scenes
come from the training set alone.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import cv2
import numpy as np

import pnlm
from pnlm.presets import build, constants
from pnlm.presets.table import PRESETS
from simulator.camera import Camera
from simulator.families import simulate_image
from simulator.photos import PhotoSet
from simulator.random_utils import gaussian_blur, log_uniform, resized

from .common import arguments, as_bytes, noisy

SEED = 5
SIDE = 160
ZOOMS = 1, 1.5, 1, 2, 1
# A probe changes a number's logarithm by this much. PSNR is most sensitive to those in SENSITIVE.
PROBE, SMALL_PROBE = 0.25, 0.06
SENSITIVE = {"rho"}
MOST_PROBES = 3  # One move is at most this many probes long.
LEAST_GAIN = 0.0005  # A move must gain this many dB.
# These numbers are fractions, so they may not exceed 1.
FRACTIONS = {
    "pilot_shrinkage",
    "blend",
    "dc_blend",
    "guide_noise",
    "data_noise",
    "pilot_noise",
    "COARSE_LUMA_BLEND",
    "MEANS_BLEND",
}


class Example(NamedTuple):
    """A clean image, its noisy version, and the options that describe the noise."""

    clean: np.ndarray
    noisy: np.ndarray
    options: dict[str, Any]


def _crops(photos: PhotoSet) -> Iterator[np.ndarray]:
    """Yield a (SIDE, SIDE, 3) crop of each photo, at several zooms, as photos vary in sharpness."""
    random = np.random.default_rng(SEED)
    for number, photo in enumerate(photos.photos):
        side = min(round(SIDE * ZOOMS[number % len(ZOOMS)]), *photo.shape[:2])
        top, left = (random.integers(size - side + 1) for size in photo.shape[:2])
        crop = photo[top : top + side, left : left + side].astype(np.float32)
        yield resized(crop, SIDE, cv2.INTER_AREA if side > SIDE else cv2.INTER_CUBIC)


def white(photos: PhotoSet, sigmas: tuple[int, ...], colour: bool = False) -> Iterator[Example]:
    """Yield the crops with white Gaussian noise, whose σ is stated."""
    for number, crop in enumerate(_crops(photos)):
        clean, sigma = crop if colour else crop.mean(2), sigmas[number // 2 % len(sigmas)]
        yield Example(clean, noisy(clean, sigma, number), {"sigma": sigma})


def camera(photos: PhotoSet) -> Iterator[Example]:
    """Yield simulated camera images, whose noise is estimated once."""
    for number in range(30):
        family = ("camera JPEG", "camera", "camera JPEG")[number % 3]
        made = simulate_image(family, photos, np.random.default_rng([SEED, number]), SIDE)
        yield Example(made.clean, made.noisy, {"noise": pnlm.estimate_noise(made.noisy)})


def night(photos: PhotoSet) -> Iterator[Example]:
    """Yield dim scenes from cameras that have strong noise and no noise reduction."""
    for number, crop in enumerate(islice(_crops(photos), 0, None, 3)):
        random = np.random.default_rng([SEED, number])
        gain = log_uniform(random, 1e-3, 1e-2)
        camera = replace(
            Camera.draw(random),
            shot_gain=gain,
            read_noise=gain,
            toe=0.003,
            chroma_blend=0,
            luma_blend=0,
            sharpening=0,
        )
        mosaic = camera.expose(gaussian_blur(crop, 1) * random.uniform(0.4, 1))
        image = as_bytes(camera.develop(mosaic + camera.noise(random, mosaic)))
        clean = camera.develop(mosaic).clip(0, 255)
        yield Example(clean, image, {"noise": pnlm.estimate_noise(image)})


def _drifting_stacks(photos: PhotoSet, step: tuple[int, int], planes: int) -> Iterator[np.ndarray]:
    """Yield grey (z, y, x) stacks whose planes move, and slowly turn into another scene."""
    crops = [crop.mean(2) for crop in _crops(photos)][:8]
    for first, second in zip(crops[::2], crops[1::2], strict=True):
        stack = []
        for z in range(planes):
            mixed = first + (second - first) * z / (3 * planes)
            moved = np.roll(mixed, (z * step[0], z * step[1]), (0, 1))
            stack.append(moved.reshape(SIDE // 2, 2, SIDE // 2, 2).mean((1, 3)))
        yield np.array(stack)


def video(photos: PhotoSet) -> Iterator[Example]:
    """Yield moving and still clips with white noise."""
    for number, clean in enumerate(
        [*_drifting_stacks(photos, (1, 3), 7), *_drifting_stacks(photos, (0, 0), 7)]
    ):
        yield Example(clean, noisy(clean, 20, number), {"sigma": 20, "stack": "time"})


def volume(photos: PhotoSet) -> Iterator[Example]:
    """Yield volumes with white noise."""
    for number, clean in enumerate(_drifting_stacks(photos, (1, 1), 12)):
        yield Example(clean, noisy(clean, 25, number), {"sigma": 25, "stack": "volume"})


SETS: dict[str, Callable[[PhotoSet], Iterator[Example]]] = {
    "grey": lambda photos: white(photos, (15, 25, 25, 25, 40)),
    "colour": lambda photos: white(photos, (15, 25, 25, 25, 40), colour=True),
    "low_noise": lambda photos: white(photos, (5, 8)),
    "high_noise": lambda photos: white(photos, (40, 60)),
    "camera": camera,
    "night": night,
    "video": video,
    "volume": volume,
}


def _members(owner: Any) -> dict[str, Any]:
    """Return what can follow `owner` in a dotted name."""
    if owner is constants:
        return {name: value for name, value in vars(constants).items() if name.isupper()}
    if isinstance(owner, constants.Tuned):
        return {"base": owner.base, **owner.changes}
    if is_dataclass(owner):
        return {field.name: getattr(owner, field.name) for field in fields(owner)}
    return owner if isinstance(owner, dict) else {}


def get_constant(name: str) -> Any:
    """Return the value of a dotted name, or raise a ValueError that lists the choices."""
    value: Any = constants
    for part in name.split("."):
        if part not in (members := _members(value)):
            remedy = f"choose from {', '.join(members)}" if members else "leave that part out"
            raise ValueError(f"{name}: pnlm/presets/constants.py has no {part!r} there; {remedy}")
        value = members[part]
    return value


def set_constant(name: str, value: Any) -> None:
    """Change a constant in this process."""
    path, _, last = name.rpartition(".")
    owner = get_constant(path) if path else constants
    if isinstance(owner, dict):
        owner[last] = value
    elif is_dataclass(owner) and not isinstance(owner, type):
        set_constant(path, replace(owner, **{last: value}))
    else:
        setattr(owner, last, value)
    build.clear_stage_cache()


def real_numbers(name: str) -> list[str]:
    """Return the dotted names of the real numbers in `name`. Sizes and counts are left out."""

    def walk(path: str, value: Any) -> Iterator[str]:
        if isinstance(value, float):
            yield path
        for part, member in _members(value).items():
            yield from walk(f"{path}.{part}", member)

    if not (found := list(walk(name, get_constant(name)))):
        raise ValueError(f"{name}: this holds no real number; change sizes and counts by hand")
    return found


def mean_psnr(examples: list[Example], preset: str, threads: int = 1) -> float:
    """Return the mean PSNR of `preset` on `examples`, with the constants as they are now."""

    def psnr(example: Example) -> float:
        options = example.options | {"preset": preset, "threads": 1, "dtype": "float32"}
        return pnlm.psnr(example.clean, pnlm.denoise(example.noisy, **options), 255)

    with ThreadPoolExecutor(threads) as pool:
        return float(np.mean(list(pool.map(psnr, examples))))


def _improve(score: Callable[[], float], name: str, best: float) -> float:
    """Move one number, whose present score is `best`, and return its new score.

    It tries a probe each way, and then the top of the parabola through the three scores.
    """
    start, field = get_constant(name), name.rpartition(".")[2]
    probe = SMALL_PROBE if field in SENSITIVE else PROBE
    scores = {start: best}

    def score_at(probes: float) -> float:
        value = float(f"{start * math.exp(probe * probes):.2g}")
        value = min(value, 1.0) if field in FRACTIONS else value
        if value not in scores:
            set_constant(name, value)
            scores[value] = score()
        return scores[value]

    up, down = score_at(1), score_at(-1)
    if max(up, down) > best + LEAST_GAIN:
        curvature = max(2 * best - up - down, 1e-9)
        score_at(min(max((up - down) / (2 * curvature), -MOST_PROBES), MOST_PROBES))
    winner = max(scores, key=lambda value: scores[value] + LEAST_GAIN * (value == start))
    set_constant(name, winner)
    return scores[winner]


def search(score: Callable[[], float], names: list[str], sweeps: int) -> float:
    """Improve each of `names` in turn, `sweeps` times over, and return the final score."""
    best = score()
    print(f"{best:.3f} dB at the start", flush=True)
    for _ in range(sweeps):
        for name in names:
            best = _improve(score, name, best)
        print(f"{best:.3f} dB:", *(f"{name}={get_constant(name)}" for name in names), flush=True)
    return best


def parse(words: list[str] | None = None) -> argparse.Namespace:
    """Parse the command line, and expand its names to those of single numbers."""
    parser = arguments(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("names", nargs="+", metavar="NAME")
    parser.add_argument("--sweeps", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args(words)
    if given.data is None:
        parser.error("--data is needed, as the training set is in that folder")
    try:
        given.names = [number for name in given.names for number in real_numbers(name)]
    except ValueError as error:
        parser.error(str(error))
    return given


def main() -> None:
    given = parse()
    examples = list(SETS[given.set](PhotoSet.training_images(given.data)))
    search(lambda: mean_psnr(examples, given.preset, given.threads), given.names, given.sweeps)


if __name__ == "__main__":
    main()
