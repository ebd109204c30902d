"""Finds the numbers in pnlm/constants.py again, by coordinate search on simulated noise.

    python -m benchmarks.tune --data DATA best grey ROUNDS.first ROUNDS.second.noise_scale

searches every real number of ROUNDS["first"] and one of ROUNDS["second"], for the mean PSNR of
`best` on the set "grey". Scenes come from the album for fitting alone.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import cv2
import numpy as np

import pnlm
from pnlm import constants, recipes
from simulator.families import trial
from simulator.random_utils import resized
from simulator.scenes import PhotoSet

from .common import arguments, noisy

SEED = 5
SIDE = 160
ZOOMS = 1, 1.5, 1, 2, 1
PROBE, SMALL_PROBE = 0.25, 0.06  # in the logarithm of a number
SENSITIVE = {"rho", "first_rho", "second_rho", "data_noise"}
MOST_STEPS = 3
LEAST_GAIN = 0.0005  # dB
SHARES = {
    "pilot_shrinkage",
    "blend",
    "dc_blend",
    "guide_noise",
    "data_noise",
    "luma_share",
    "pilot_share",
}  # at most 1


class Example(NamedTuple):
    clean: np.ndarray
    noisy: np.ndarray
    options: dict[str, Any]


def _crops(album: PhotoSet) -> Iterator[np.ndarray]:
    """At several scales, as photos differ in how sharp they are."""
    random = np.random.default_rng(SEED)
    for number, photo in enumerate(album.photos):
        side = min(round(SIDE * ZOOMS[number % len(ZOOMS)]), *photo.shape[:2])
        top, left = (random.integers(size - side + 1) for size in photo.shape[:2])
        crop = photo[top : top + side, left : left + side].astype(np.float32)
        yield resized(crop, SIDE, cv2.INTER_AREA if side > SIDE else cv2.INTER_CUBIC)


def white(album: PhotoSet, sigmas: tuple[int, ...], colour: bool = False) -> Iterator[Example]:
    for number, crop in enumerate(_crops(album)):
        clean, sigma = crop if colour else crop.mean(2), sigmas[number // 2 % len(sigmas)]
        yield Example(clean, noisy(clean, sigma, number), {"sigma": sigma})


def camera(album: PhotoSet) -> Iterator[Example]:
    for number in range(30):
        family = ("camera JPEG", "camera", "camera JPEG")[number % 3]
        made = trial(family, album, np.random.default_rng([SEED, number]), SIDE)
        yield Example(made.clean, made.noisy, {"noise": pnlm.estimate_noise(made.noisy)})


def _drifting(album: PhotoSet, step: tuple[int, int], planes: int) -> Iterator[np.ndarray]:
    """Stacks whose planes move, and slowly turn into another scene."""
    crops = [crop.mean(2) for crop in _crops(album)][:8]
    for first, second in zip(crops[::2], crops[1::2], strict=True):
        stack = []
        for z in range(planes):
            mixed = first + (second - first) * z / (3 * planes)
            moved = np.roll(mixed, (z * step[0], z * step[1]), (0, 1))
            stack.append(moved.reshape(SIDE // 2, 2, SIDE // 2, 2).mean((1, 3)))
        yield np.array(stack)


def video(album: PhotoSet) -> Iterator[Example]:
    for number, clean in enumerate([*_drifting(album, (1, 3), 7), *_drifting(album, (0, 0), 7)]):
        yield Example(clean, noisy(clean, 20, number), {"sigma": 20, "stack": "time"})


def volume(album: PhotoSet) -> Iterator[Example]:
    for number, clean in enumerate(_drifting(album, (1, 1), 12)):
        yield Example(clean, noisy(clean, 25, number), {"sigma": 25, "stack": "volume"})


SETS: dict[str, Callable[[PhotoSet], Iterator[Example]]] = {
    "grey": lambda album: white(album, (15, 25, 25, 25, 40)),
    "colour": lambda album: white(album, (15, 25, 25, 25, 40), colour=True),
    "light": lambda album: white(album, (5, 8)),
    "heavy": lambda album: white(album, (40, 60)),
    "camera": camera,
    "video": video,
    "volume": volume,
}


def _get(path: list[str]) -> Any:
    value = getattr(constants, path[0])
    for part in path[1:]:
        value = value[part] if isinstance(value, dict) else getattr(value, part)
    return value


def _put(path: list[str], value: Any) -> None:
    *owner, name = path
    if not owner:
        setattr(constants, name, value)
    elif isinstance(_get(owner), dict):
        _get(owner)[name] = value
    else:
        _put(owner, replace(_get(owner), **{name: value}))
    recipes.clear_stage_cache()


def _numbers(name: str) -> list[list[str]]:
    path = name.split(".")
    if not is_dataclass(value := _get(path)):
        return [path]
    return [[*path, f.name] for f in fields(value) if isinstance(getattr(value, f.name), float)]


def _improved(score: Callable[[], float], path: list[str], best: float) -> float:
    """Tries a step each way, and then the top of the parabola through the three scores."""
    start = _get(path)
    probe = SMALL_PROBE if path[-1] in SENSITIVE else PROBE
    scores = {start: best}

    def tried(steps: float) -> float:
        value = float(f"{start * math.exp(probe * steps):.2g}")
        value = min(value, 1.0) if path[-1] in SHARES else value
        if value not in scores:
            _put(path, value)
            scores[value] = score()
        return scores[value]

    up, down = tried(1), tried(-1)
    if max(up, down) > best + LEAST_GAIN:
        bend = max(2 * best - up - down, 1e-9)
        tried(min(max((up - down) / (2 * bend), -MOST_STEPS), MOST_STEPS))
    winner = max(scores, key=lambda value: scores[value] + LEAST_GAIN * (value == start))
    _put(path, winner)
    return scores[winner]


def search(score: Callable[[], float], paths: list[list[str]], sweeps: int) -> None:
    best = score()
    print(f"{best:.3f} dB at the start", flush=True)
    for _ in range(sweeps):
        for path in paths:
            best = _improved(score, path, best)
        print(f"{best:.3f} dB:", *(f"{'.'.join(path)}={_get(path)}" for path in paths), flush=True)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("preset")
    parser.add_argument("set", choices=SETS)
    parser.add_argument("names", nargs="+", metavar="NAME")
    parser.add_argument("--sweeps", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    examples = list(SETS[given.set](PhotoSet.training_images(given.data)))

    def psnr(example: Example) -> float:
        options = example.options | {"preset": given.preset, "threads": 1, "dtype": "float32"}
        return pnlm.psnr(example.clean, pnlm.denoise(example.noisy, **options), 255)

    with ThreadPoolExecutor(given.threads) as pool:
        paths = [path for name in given.names for path in _numbers(name)]
        search(lambda: float(np.mean(list(pool.map(psnr, examples)))), paths, given.sweeps)


if __name__ == "__main__":
    main()
