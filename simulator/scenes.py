"""Generators of clean scenes.

Each generator takes a random generator, a `PhotoSet` and a side, and returns (side, side, 3) values
on the scale from 0 to 255. `scene` chooses one, and clips its result to that range.
"""

import string
from collections.abc import Callable

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .photos import PhotoSet
from .random_utils import (
    Random,
    bernoulli,
    choice,
    fractal_field,
    gaussian_blur,
    log_uniform,
    normal,
    resized,
    smooth_field,
    standardise,
    weighted_choice,
)


def _random_crop(random: Random, photo: np.ndarray, side: int, zoom: float) -> np.ndarray:
    """Return a random square crop, enlarged `zoom` times, in any of its eight orientations."""
    size = min(round(side / zoom), *photo.shape[:2])
    top, left = (random.integers(length - size + 1) for length in photo.shape[:2])
    crop = np.rot90(photo[top : top + size, left : left + size], random.integers(4))
    crop = np.ascontiguousarray(crop[::-1] if bernoulli(random, 0.5) else crop, np.float32)
    shrinking = choice(random, (cv2.INTER_AREA, cv2.INTER_CUBIC))
    return resized(crop, side, shrinking if size > side else cv2.INTER_CUBIC)


def _jitter_colour(random: Random, image: np.ndarray) -> np.ndarray:
    """Change the exposure, contrast and tint at random, for half of the images."""
    if bernoulli(random, 0.5):
        return image
    adjusted = 255 * (np.clip(image, 0, 255) / 255) ** log_uniform(random, 0.6, 1.8)
    adjusted = adjusted[..., random.permutation(3)] * random.uniform(0.75, 1.1, 3)
    return adjusted * random.uniform(0.5, 1.1)


def sharp_photo(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Crop a photo at its own scale, or reduced by up to a half."""
    zoom = 1 if bernoulli(random, 0.55) else random.uniform(0.5, 1)
    return _jitter_colour(
        random, _random_crop(random, choice(random, photo_set.photos), side, zoom)
    )


def soft_photo(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Crop an enlarged and sometimes blurred photo, since a camera's image is soft at 1:1."""
    image = _random_crop(
        random, choice(random, photo_set.photos), side, log_uniform(random, 1.1, 4)
    )
    if bernoulli(random, 0.3):
        image = gaussian_blur(image, random.uniform(0.5, 3))
    return _jitter_colour(random, image)


def collage(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Tile the scene with crops of several photos.

    This imitates the patches that are sampled from a large photo. They lie far apart, and so differ
    more than adjacent patches do.
    """
    per_side = choice(random, (2, 4, 4, 8))
    draw = choice(random, (sharp_photo, soft_photo))
    piece = -(-side // per_side)
    rows = [
        np.hstack([draw(random, photo_set, piece) for _ in range(per_side)])
        for _ in range(per_side)
    ]
    return np.vstack(rows)[:side, :side]


def _dead_leaves(random: Random, side: int) -> np.ndarray:
    """Draw a (side, side) dead-leaves texture, which looks like pebbles, leaves or fibres."""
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
    """Draw a (side, side) woven fabric with slightly wavy threads."""
    y, x = np.mgrid[:side, :side] + smooth_field(random, side, 8) * random.uniform(0, 3)
    angle = choice(random, (0, random.uniform(0, np.pi)))
    pitch = 2 * np.pi / log_uniform(random, 2.5, 14)
    warp = np.sin(pitch * (x * np.cos(angle) + y * np.sin(angle)))
    weft = np.sin(pitch * (y * np.cos(angle) - x * np.sin(angle)))
    threads = choice(random, (warp, warp * weft, np.maximum(warp, weft)))
    return standardise(threads) + random.uniform(0.05, 0.5) * fractal_field(random, side, 1, 4)


def _rock(random: Random, side: int) -> np.ndarray:
    """Draw a (side, side) fractal relief, with creases and with rough and smooth areas."""
    relief = fractal_field(random, side, random.uniform(0.9, 1.7), log_uniform(random, 1, 4))
    relief = choice(random, (relief, abs(relief), np.tanh(2 * relief), np.exp(relief / 2)))
    return relief * np.exp(0.3 * smooth_field(random, side, 24))


def _brickwork(random: Random, side: int) -> np.ndarray:
    """Draw a (side, side) distant wall, whose courses of bricks are only a few pixels high."""
    y, x = np.mgrid[: 2 * side, : 2 * side].astype(np.float32) / 2
    y = (y + x * random.normal(0, 0.15)) * (1 + x * random.normal(0, 0.1) / side)
    height = log_uniform(random, 2.2, 9)
    course, within_course = np.divmod(y / height, 1)
    brick, within_brick = np.divmod(x / (height * random.uniform(2, 4)) + course / 2, 1)
    shades = normal(random, (64, 64))[course.astype(int) % 64, brick.astype(int) % 64]
    mortar = (within_course < 0.25) | (within_brick < 0.08)
    wall = np.where(mortar, np.float32(choice(random, (-1, 1))), random.uniform(0.1, 0.6) * shades)
    return resized(wall, side, cv2.INTER_AREA)


def texture(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Fill the frame with a texture. This is the scene that is hardest to tell from noise."""
    if bernoulli(random, 0.3):
        relief = _random_crop(
            random, choice(random, photo_set.textures), side, log_uniform(random, 0.5, 1.5)
        )
        relief = relief[..., 0]
    else:
        generators = {_dead_leaves: 2, _weave: 1, _rock: 2, _brickwork: 1}
        relief = weighted_choice(random, generators)(random, side)
    relief = standardise(gaussian_blur(standardise(relief), random.uniform(0.2, 0.9)))[..., None]
    colour = random.uniform(70, 170) * random.uniform(0.7, 1.3, 3)
    contrast = log_uniform(random, 0.08, 0.4) * random.uniform(0.85, 1.15, 3)
    stains = fractal_field(random, side, 1.6)[..., None] * random.normal(0, 3, 3)
    return colour * (1 + contrast * relief) + stains


def halftone(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Cover a photo with a few sinusoids, as a print screen or embossed paper does."""
    y, x = np.indices((side, side), np.float32) * (2 * np.pi / log_uniform(random, 2.5, 14))
    count = random.integers(1, 4)
    angles = random.uniform(0, np.pi) + np.pi * np.arange(count) / count
    relief = sum(np.cos(x * np.cos(angle) + y * np.sin(angle)) for angle in angles.tolist())
    photo = choice(random, (sharp_photo, soft_photo))(random, photo_set, side)
    return photo + log_uniform(random, 1.5, 15) * np.atleast_3d(relief)


def dim_scene(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw an underexposed photo or texture, whose detail spans only a few grey levels."""
    draw = choice(random, (sharp_photo, sharp_photo, collage, texture))
    return draw(random, photo_set, side) * log_uniform(random, 0.1, 0.45)


def nebula(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw smooth clouds of gas, without stars."""
    clouds = fractal_field(random, side, random.uniform(1.5, 2.4))
    clouds = np.maximum(clouds - random.uniform(-2, 0.5), 0) ** random.uniform(1, 2)
    return 255 * clouds[..., None] / (clouds.max() + 1e-6) * random.uniform(0.5, 1, 3)


def lettering(random: Random, side: int, size: float) -> np.ndarray:
    """Draw lines of random words as (side, side), from 0 for paper to 1 for ink."""
    page = Image.new("L", (side, side))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    letters = list(string.ascii_lowercase + "     ")
    margin = random.integers(side // 4) if bernoulli(random, 0.5) else 0
    for top in np.arange(margin, side, size * random.uniform(1.05, 1.8)):
        pen.text((margin, top), "".join(random.choice(letters, int(2.2 * side / size))), 255, font)
    return np.asarray(page, np.float32) / 255


def text(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw a page of text, which is usually blurred as if it was scanned."""
    ink = lettering(random, side, log_uniform(random, 9, 48))
    if bernoulli(random, 0.4):  # Some lines are faint, as if they were in pencil.
        ink *= np.where(smooth_field(random, side, 8)[:, :1] > 0, 1, random.uniform(0.08, 0.4))
    if bernoulli(random, 0.7):  # A scanner blurs the page.
        ink = np.minimum(gaussian_blur(ink, random.uniform(0.4, 1.5)) * random.uniform(1, 2), 1)
    paper = random.uniform(170, 270) * random.uniform(0.93, 1, 3)
    paper = paper + smooth_field(random, side, 3)[..., None] * random.uniform(0, 6)
    page = paper + ink[..., None] * (random.uniform(0, 80) - paper)
    return 255 - page if bernoulli(random, 0.1) else page


def anatomy(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw a medical slice: a few folded tissues with soft borders, on a black background."""
    folds = gaussian_blur(normal(random, (side, side)), log_uniform(random, 2, 9))
    folds = standardise(folds) + 0.3 * fractal_field(random, side, 1.5)
    tissues = np.digitize(folds, np.sort(random.normal(0, 0.8, 3)))
    body = random.uniform(40, 230, 4).astype(np.float32)[tissues]
    body *= 1 + random.uniform(0, 0.08) * fractal_field(random, side, 1.6)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    body *= np.hypot(y, x) + 0.05 * smooth_field(random, side, 4) < random.uniform(0.55, 1.5)
    return gaussian_blur(body, random.uniform(0.6, 2))[..., None] * np.ones(3)


def stars(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw point sources on a faint glow, like a night sky or fluorescent spots in cells."""
    count = int(log_uniform(random, 10, 1500))
    points = np.zeros((side, side, 3), np.float32)
    fluxes = 60 * (1 + random.pareto(1.1, (count, 1))) * random.uniform(0.7, 1, (count, 3))
    points[tuple(random.integers(side, size=(2, count)))] = fluxes
    glow = np.maximum(
        fractal_field(random, side, random.uniform(1.5, 2.2)) - random.uniform(-1, 1), 0
    )
    glow = glow[..., None] * log_uniform(random, 1, 70) * random.uniform(0.5, 1, 3)
    return gaussian_blur(points, random.uniform(0.7, 2)) + glow + log_uniform(random, 1, 50)


def graphics(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw flat shapes, lines, gradients and labels."""
    canvas = np.full((side, side, 3), choice(random, (255, random.integers(256))), np.uint8)
    smoothing = choice(random, (cv2.LINE_8, cv2.LINE_AA))
    for _ in range(int(log_uniform(random, 4, 150))):
        start, end = random.integers(side, size=(2, 2)).tolist()
        colour = random.integers(256, size=3).tolist()
        shape, thickness = choice(random, ((cv2.rectangle, -1), (cv2.line, 1), (cv2.line, 2)))
        shape(canvas, start, end, colour, thickness, smoothing)
    image = canvas.astype(np.float32)
    if bernoulli(random, 0.3):
        image *= 0.8 + 0.08 * smooth_field(random, side, 2)[..., None]
    if bernoulli(random, 0.5):
        image *= 1 - 0.9 * lettering(random, side, random.uniform(9, 16))[..., None]
    return image


def pattern(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw tiles, bricks or stripes, so dense that almost every patch has a hard edge."""
    y, x = np.mgrid[:side, :side]
    if bernoulli(random, 0.3):
        angle = random.uniform(0, np.pi)
        y, x = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
    rows, columns = ((axis // log_uniform(random, 4, 26)).astype(int) for axis in (y, x))
    shades = random.random((64, 64))[rows % 64, columns % 64]
    relief = choice(random, ((rows + columns) % 2, shades, rows % 2, (rows % 2) * shades))
    stripes = np.sin(x * random.uniform(0.5, 2.6)) * (smooth_field(random, side, 6) > 0.5)
    relief = relief + choice(random, (0, 0.4)) * stripes + 0.3 * smooth_field(random, side, 2)
    relief = gaussian_blur(relief[..., None].astype(np.float32), choice(random, (0.01, 0.01, 0.6)))
    contrast = log_uniform(random, 25, 170) * random.uniform(0.7, 1.3, 3)
    return random.uniform(30, 110, 3) + contrast * relief


def screenshot(random: Random, photo_set: PhotoSet, side: int) -> np.ndarray:
    """Draw small, dense text with lines that run through it."""
    ink = lettering(random, side, random.uniform(8, 13))[..., None]
    canvas = np.full((side, side, 3), choice(random, (255, 245, 30)), np.uint8)
    canvas = np.ascontiguousarray(
        canvas + ink * (random.integers(256) - canvas.astype(float)), np.uint8
    )
    colour = random.integers(256, size=3).tolist()
    for _ in range(int(log_uniform(random, 1, 40))):
        cv2.line(canvas, *random.integers(-side, 2 * side, size=(2, 2)).tolist(), colour)
    return canvas.astype(np.float32)


SceneGenerator = Callable[[Random, PhotoSet, int], np.ndarray]
# Each mixture gives the relative frequency of each generator.
SYNTHETIC_MIXTURE: dict[SceneGenerator, float] = {
    texture: 10,
    dim_scene: 6,
    halftone: 2,
    text: 5,
    anatomy: 6,
    stars: 6,
    graphics: 3,
    pattern: 6,
    screenshot: 2,
}
GENERAL_MIXTURE: dict[SceneGenerator, float] = {
    sharp_photo: 40,
    soft_photo: 18,
    collage: 12,
    **SYNTHETIC_MIXTURE,
}
CAMERA_MIXTURE: dict[SceneGenerator, float] = {
    sharp_photo: 20,
    soft_photo: 70,
    collage: 25,
    **SYNTHETIC_MIXTURE,
}
NOISE_LIKE_MIXTURE: dict[SceneGenerator, float] = {
    **GENERAL_MIXTURE,
    texture: 25,
    text: 10,
    screenshot: 6,
}


def scene(
    random: Random, photo_set: PhotoSet, side: int, mixture: dict[SceneGenerator, float]
) -> np.ndarray:
    """Draw a float32 (side, side, 3) scene from 0 to 255, with a generator from the mixture."""
    return np.clip(weighted_choice(random, mixture)(random, photo_set, side), 0, 255).astype(
        np.float32
    )
