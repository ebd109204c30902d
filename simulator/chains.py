"""Draws everyday files at random: a scene, a source of noise, and up to four edits in any order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import scenes, sources
from .camera import bayer_masks
from .edits import EDITS, Pair, collage
from .photos import PhotoSet
from .random_utils import Random, choice, log_uniform, normal, weighted_choice

SIDE = 256
MOST_EDITS = 4
SCENES = {scenes.sharp_photo: 5, scenes.soft_photo: 3, scenes.texture: 1}
SIMULATED = {
    "white": sources.white,
    "film": sources.film,
    "camera": sources.camera,
    "phone at night": sources.phone_at_night,
    "clean": sources.no_noise,
}
# These are the relative frequencies of the sources. "real" needs real pairs.
SOURCES = {"white": 1, "film": 1, "camera": 3, "phone at night": 1, "clean": 1, "real": 4, "raw": 1}

RealPairs = Sequence[tuple[np.ndarray, np.ndarray]]  # Each is a clean and a noisy 8-bit picture.


class Chain(NamedTuple):
    """One simulated file (y, x, channels) with its clean counterpart, and how it came about."""

    clean: np.ndarray
    noisy: np.ndarray
    source: str
    edits: list[str]
    zoom: float


def draw_chain(random: Random, photos: PhotoSet, real: RealPairs = ()) -> Chain:
    """Draw a file. A raw one is a sensor's mosaic of 16-bit integers, and is not edited."""
    weights = {name: weight for name, weight in SOURCES.items() if real or name != "real"}
    source = weighted_choice(random, weights)
    if source == "raw":
        return Chain(*_well_exposed_raw(random, photos), source, [], 1)
    pair = _picture(random, source, photos, real)
    names = random.permutation([*EDITS, "collage"])[: random.integers(MOST_EDITS + 1)].tolist()
    for name in names:
        if name == "collage":
            other = _picture(random, choice(random, ("clean", source)), photos, real)
            pair = collage(random, pair, other).stored()
        else:
            pair = EDITS[name](random, pair).stored()
    return Chain(pair.clean, pair.noisy.astype(np.uint8), source, names, pair.zoom)


def _picture(random: Random, source: str, photos: PhotoSet, real: RealPairs) -> Pair:
    if source == "real":
        pair = Pair(*choice(random, real))
        top, left = (random.integers(size - SIDE + 1) for size in pair.clean.shape[:2])
        return pair.map(lambda image: image[top : top + SIDE, left : left + SIDE]).stored()
    scene = weighted_choice(random, SCENES)(random, photos, SIDE).clip(0, 255).astype(np.float32)
    exposure = SIMULATED[source](random, scene, weighted_choice(random, {3: 4, 1: 1}))
    return Pair(exposure.clean, exposure.clean + exposure.noise()).stored()


def _well_exposed_raw(random: Random, photos: PhotoSet) -> tuple[np.ndarray, np.ndarray]:
    """Return a sharp linear mosaic of 12 or 14 bits, without and with a sensor's noise."""
    white, capacity = choice(random, (4095, 16383)), log_uniform(random, 3000, 40000)
    light = (scenes.sharp_photo(random, photos, SIDE).clip(0, 255) / 255) ** 2.2
    response = np.array([0.5, 1, 0.65]) * random.uniform(0.4, 0.9) * capacity
    electrons = (light * response * bayer_masks(SIDE)).sum(2, keepdims=True)
    measured = random.poisson(electrons) + random.uniform(2, 8) * normal(random, electrons.shape)
    clean, noisy = (white / 32 + each * (white / capacity) for each in (electrons, measured))
    return clean.astype(np.float32), np.rint(noisy).clip(0, white).astype(np.uint16)
