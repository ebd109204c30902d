"""Clean scenes, as float32 (side, side, 3) from 0 to 255."""

import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

from .random_utils import (
    Random,
    blurred,
    clouds,
    fractal,
    happens,
    log_uniform,
    normal,
    one_of,
    resized,
    unit,
    weighted,
)

KODAK_FOR_FITTING = 18  # the first 18 of the 24; the rest are for judging
SAMPLES_FOR_FITTING = ("astronaut", "coffee", "rocket", "immunohistochemistry", "retina")
SAMPLES_FOR_JUDGING = ("chelsea", "coins")


@dataclass(frozen=True)
class PhotoSet:
    """The photographs that scenes are cut from."""

    photos: Sequence[np.ndarray]
    textures: Sequence[np.ndarray]

    @classmethod
    def training_images(cls, folder: Path) -> "PhotoSet":
        photos = _opened(folder / "kodak24")[:KODAK_FOR_FITTING] + _samples(SAMPLES_FOR_FITTING)
        return cls(photos, _samples(("brick", "grass")))

    @classmethod
    def validation_images(cls, folder: Path | None) -> "PhotoSet":
        """None of these is in the album for fitting."""
        photos = [*_samples(SAMPLES_FOR_JUDGING), _as_rgb(data.stereo_motorcycle()[0])]
        if folder:
            photos += _opened(folder / "kodak24")[KODAK_FOR_FITTING:] + _opened(folder / "set12")
        return cls(photos, _samples(("gravel",)))


def _as_rgb(image: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(image).convert("RGB"))


def _samples(names: Sequence[str]) -> list[np.ndarray]:
    return [_as_rgb(getattr(data, name)()) for name in names]


def _opened(folder: Path) -> list[np.ndarray]:
    if not (paths := sorted(folder.glob("*.png"))):
        raise SystemExit(f"{folder}: no images here; docs/quality.md lists what the folder holds")
    return [np.asarray(Image.open(path).convert("RGB")) for path in paths]


def _cut(random: Random, photo: np.ndarray, side: int, zoom: float) -> np.ndarray:
    """A square of `photo`, enlarged `zoom` times, in any of its eight orientations."""
    size = min(round(side / zoom), *photo.shape[:2])
    top, left = (random.integers(length - size + 1) for length in photo.shape[:2])
    square = np.rot90(photo[top : top + size, left : left + size], random.integers(4))
    square = np.ascontiguousarray(square[::-1] if happens(random, 0.5) else square, np.float32)
    shrinking = one_of(random, (cv2.INTER_AREA, cv2.INTER_CUBIC))
    return resized(square, side, shrinking if size > side else cv2.INTER_CUBIC)


def _graded(random: Random, image: np.ndarray) -> np.ndarray:
    """With another exposure, contrast and tint, half of the time."""
    if happens(random, 0.5):
        return image
    toned = 255 * (np.clip(image, 0, 255) / 255) ** log_uniform(random, 0.6, 1.8)
    toned = toned[..., random.permutation(3)] * random.uniform(0.75, 1.1, 3)
    return toned * random.uniform(0.5, 1.1)


def sharp_photo(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    zoom = 1 if happens(random, 0.55) else random.uniform(0.5, 1)
    return _graded(random, _cut(random, one_of(random, album.photos), side, zoom))


def soft_photo(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """A camera's picture is soft at 1:1."""
    image = _cut(random, one_of(random, album.photos), side, log_uniform(random, 1.1, 4))
    if happens(random, 0.3):
        image = blurred(image, random.uniform(0.5, 3))
    return _graded(random, image)


def collage(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """The squares sampled from a large photo lie far apart, and differ more than neighbours do."""
    across = one_of(random, (2, 4))
    draw = one_of(random, (sharp_photo, soft_photo))
    piece = -(-side // across)
    rows = [np.hstack([draw(random, album, piece) for _ in range(across)]) for _ in range(across)]
    return np.vstack(rows)[:side, :side]


def _leaves(random: Random, side: int) -> np.ndarray:
    """Overlapping pebbles, leaves or fibres."""
    canvas = np.zeros((2 * side, 2 * side), np.uint8)
    size, thinness = log_uniform(random, 3, 20), log_uniform(random, 1, 10)
    direction, disorder = random.uniform(0, 180), random.uniform(10, 180)
    count = int(min(3 * side**2 * thinness / size**2, 5000))
    places = random.integers(0, 2 * side, (count, 2)).tolist()
    lengths = size * random.lognormal(0, 0.5, count)
    angles, shades = random.normal(direction, disorder, count), random.integers(0, 256, count)
    for place, length, angle, shade in zip(places, lengths, angles, shades, strict=True):
        axes = round(length), max(round(length / thinness), 1)
        cv2.ellipse(canvas, place, axes, angle, 0, 360, int(shade), -1)
    return resized(canvas.astype(np.float32), side, cv2.INTER_AREA)


def _weave(random: Random, side: int) -> np.ndarray:
    y, x = np.mgrid[:side, :side] + clouds(random, side, 8) * random.uniform(0, 3)
    angle = one_of(random, (0, random.uniform(0, np.pi)))
    pitch = 2 * np.pi / log_uniform(random, 2.5, 14)
    warp = np.sin(pitch * (x * np.cos(angle) + y * np.sin(angle)))
    weft = np.sin(pitch * (y * np.cos(angle) - x * np.sin(angle)))
    threads = one_of(random, (warp, warp * weft, np.maximum(warp, weft)))
    return unit(threads) + random.uniform(0.05, 0.5) * fractal(random, side, 1, 4)


def _rock(random: Random, side: int) -> np.ndarray:
    """Fractal relief, with creases and with patches of rough and smooth."""
    relief = fractal(random, side, random.uniform(0.9, 1.7), log_uniform(random, 1, 4))
    relief = one_of(random, (relief, abs(relief), np.tanh(2 * relief), np.exp(relief / 2)))
    return relief * np.exp(0.3 * clouds(random, side, 24))


def texture(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """It fills the frame, and is the hardest thing to tell from noise."""
    if happens(random, 0.3):
        relief = _cut(random, one_of(random, album.textures), side, log_uniform(random, 0.5, 1.5))
        relief = relief[..., 0]
    else:
        relief = one_of(random, (_leaves, _leaves, _weave, _rock, _rock))(random, side)
    relief = unit(blurred(unit(relief), random.uniform(0.2, 0.9)))[..., None]
    colour = random.uniform(70, 170) * random.uniform(0.7, 1.3, 3)
    contrast = log_uniform(random, 0.08, 0.4) * random.uniform(0.85, 1.15, 3)
    stains = fractal(random, side, 1.6)[..., None] * random.normal(0, 3, 3)
    return colour * (1 + contrast * relief) + stains


def _lettering(random: Random, side: int, size: float) -> np.ndarray:
    """Lines of made-up words, from 0 (paper) to 1 (ink)."""
    page = Image.new("L", (side, side))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    letters = list(string.ascii_lowercase + "     ")
    margin = random.integers(side // 4) if happens(random, 0.5) else 0
    for top in np.arange(margin, side, size * random.uniform(1.05, 1.8)):
        pen.text((margin, top), "".join(random.choice(letters, int(2.2 * side / size))), 255, font)
    return np.asarray(page, np.float32) / 255


def text(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    ink = _lettering(random, side, log_uniform(random, 9, 48))
    if happens(random, 0.7):  # a scanner's softness
        ink = np.minimum(blurred(ink, random.uniform(0.4, 1.5)) * random.uniform(1, 2), 1)
    paper = random.uniform(170, 270) * random.uniform(0.93, 1, 3)
    paper = paper + clouds(random, side, 3)[..., None] * random.uniform(0, 6)
    page = paper + ink[..., None] * (random.uniform(0, 80) - paper)
    return 255 - page if happens(random, 0.1) else page


def anatomy(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """Folded tissues of a few kinds, with soft borders, in an outline on black."""
    folds = blurred(normal(random, (side, side)), log_uniform(random, 2, 9))
    folds = unit(folds) + 0.3 * fractal(random, side, 1.5)
    tissues = np.digitize(folds, np.sort(random.normal(0, 0.8, 3)))
    body = random.uniform(40, 230, 4).astype(np.float32)[tissues]
    body *= 1 + random.uniform(0, 0.08) * fractal(random, side, 1.6)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    body *= np.hypot(y, x) + 0.05 * clouds(random, side, 4) < random.uniform(0.55, 1.5)
    return blurred(body, random.uniform(0.6, 2))[..., None] * np.ones(3)


def stars(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """Points of light on a faint glow: a sky, or fluorescent spots in cells."""
    count = int(log_uniform(random, 10, 1500))
    points = np.zeros((side, side, 3), np.float32)
    fluxes = 60 * (1 + random.pareto(1.1, (count, 1))) * random.uniform(0.7, 1, (count, 3))
    points[tuple(random.integers(side, size=(2, count)))] = fluxes
    glow = np.maximum(fractal(random, side, random.uniform(1.5, 2.2)) - random.uniform(-1, 1), 0)
    glow = glow[..., None] * log_uniform(random, 1, 70) * random.uniform(0.5, 1, 3)
    return blurred(points, random.uniform(0.7, 2)) + glow + log_uniform(random, 1, 50)


def graphics(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """Flat shapes, lines, gradients and labels."""
    canvas = np.full((side, side, 3), one_of(random, (255, random.integers(256))), np.uint8)
    smoothing = one_of(random, (cv2.LINE_8, cv2.LINE_AA))
    for _ in range(int(log_uniform(random, 4, 150))):
        start, end = random.integers(side, size=(2, 2)).tolist()
        colour = random.integers(256, size=3).tolist()
        shape, thickness = one_of(random, ((cv2.rectangle, -1), (cv2.line, 1), (cv2.line, 2)))
        shape(canvas, start, end, colour, thickness, smoothing)
    image = canvas.astype(np.float32)
    if happens(random, 0.3):
        image *= 0.8 + 0.08 * clouds(random, side, 2)[..., None]
    if happens(random, 0.5):
        image *= 1 - 0.9 * _lettering(random, side, random.uniform(9, 16))[..., None]
    return image


def pattern(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """Tiles, bricks or stripes, so close that hardly a square is free of hard edges."""
    y, x = np.mgrid[:side, :side]
    if happens(random, 0.3):
        angle = random.uniform(0, np.pi)
        y, x = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
    rows, columns = ((axis // log_uniform(random, 4, 26)).astype(int) for axis in (y, x))
    shades = random.random((64, 64))[rows % 64, columns % 64]
    relief = one_of(random, ((rows + columns) % 2, shades, rows % 2, (rows % 2) * shades))
    stripes = np.sin(x * random.uniform(0.5, 2.6)) * (clouds(random, side, 6) > 0.5)
    relief = relief + one_of(random, (0, 0.4)) * stripes + 0.3 * clouds(random, side, 2)
    relief = blurred(relief[..., None].astype(np.float32), one_of(random, (0.01, 0.01, 0.6)))
    contrast = log_uniform(random, 25, 170) * random.uniform(0.7, 1.3, 3)
    return random.uniform(30, 110, 3) + contrast * relief


def screenshot(random: Random, album: PhotoSet, side: int) -> np.ndarray:
    """Small, dense text that lines run through."""
    ink = _lettering(random, side, random.uniform(8, 13))[..., None]
    canvas = np.full((side, side, 3), one_of(random, (255, 245, 30)), np.uint8)
    canvas = np.ascontiguousarray(
        canvas + ink * (random.integers(256) - canvas.astype(float)), np.uint8
    )
    colour = random.integers(256, size=3).tolist()
    for _ in range(int(log_uniform(random, 1, 40))):
        cv2.line(canvas, *random.integers(-side, 2 * side, size=(2, 2)).tolist(), colour)
    return canvas.astype(np.float32)


Painter = Callable[[Random, PhotoSet, int], np.ndarray]
DRAWN: dict[Painter, float] = {
    texture: 10,
    text: 5,
    anatomy: 6,
    stars: 6,
    graphics: 3,
    pattern: 6,
    screenshot: 2,
}
ANYTHING: dict[Painter, float] = {sharp_photo: 40, soft_photo: 18, collage: 12, **DRAWN}
THROUGH_A_LENS: dict[Painter, float] = {sharp_photo: 20, soft_photo: 70, collage: 25, **DRAWN}
MISTAKABLE: dict[Painter, float] = {**ANYTHING, texture: 25, text: 10, screenshot: 6}


def scene(random: Random, album: PhotoSet, side: int, mix: dict[Painter, float]) -> np.ndarray:
    return np.clip(weighted(random, mix)(random, album, side), 0, 255).astype(np.float32)
