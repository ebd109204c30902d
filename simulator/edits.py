"""The edits that everyday files have been through. `chains` applies them in a random order.

Each edit acts on a noisy picture and on its clean counterpart. An edit that only loses information,
such as JPEG, leaves the clean picture alone, so what it loses counts as noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np
from PIL import Image

from . import codecs
from .random_utils import Random, bernoulli, choice, gaussian_blur, log_uniform, resized
from .scenes import lettering

SMALLEST_SIDE = 128  # No edit makes a picture smaller than this.
COLOUR_MAPS = cv2.COLORMAP_JET, cv2.COLORMAP_INFERNO, cv2.COLORMAP_VIRIDIS, cv2.COLORMAP_HOT


@dataclass(frozen=True)
class Pair:
    """A clean and a noisy square picture (y, x, channels), as float32.

    `zoom` is the factor by which the noise has been enlarged.
    """

    clean: np.ndarray
    noisy: np.ndarray
    zoom: float = 1

    @property
    def side(self) -> int:
        return len(self.clean)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Pair":
        """Apply one function to both pictures."""
        return replace(self, clean=function(self.clean), noisy=function(self.noisy))

    def stored(self) -> "Pair":
        """Return the pair as an 8-bit file holds it. The clean picture is only clipped."""
        pair = self.map(lambda image: np.atleast_3d(image).clip(0, 255).astype(np.float32))
        return replace(pair, noisy=np.rint(pair.noisy))


def _rectangle(random: Random, side: int) -> np.ndarray:
    """Return a mask (y, x, 1) of a strip along one edge, of a box, or of what surrounds a box."""
    y, x = np.indices((side, side)) / side
    if bernoulli(random, 0.6):
        return np.rot90(y < random.uniform(0.2, 0.8), random.integers(4))[..., None]
    (top, left), (height, width) = random.uniform(0, 0.3, 2), random.uniform(0.35, 0.7, 2)
    is_inside = (top < y) & (y < top + height) & (left < x) & (x < left + width)
    return (is_inside ^ bernoulli(random, 0.6))[..., None]


def _as_jpeg(random: Random, image: np.ndarray) -> np.ndarray:
    return codecs.jpeg(random)([np.rint(image).astype(np.uint8)]).astype(np.float32)


def enlarge(random: Random, pair: Pair) -> Pair:
    """Enlarge a part of the picture, so that the noise is up to four times as wide in all."""
    factor = log_uniform(random, 1.5, 4) if pair.zoom <= 1 else random.uniform(1, 4 / pair.zoom)
    part = round(pair.side / factor)
    method = choice(random, (cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4))
    enlarged = pair.map(lambda image: resized(image[:part, :part].copy(), pair.side, method))
    return replace(enlarged, zoom=min(pair.zoom * factor, 4))


def reduce(random: Random, pair: Pair) -> Pair:
    side = max(round(pair.side * random.uniform(0.5, 0.9)), SMALLEST_SIDE)
    method = choice(random, (cv2.INTER_AREA, cv2.INTER_LINEAR))
    smaller = pair.map(lambda image: resized(image, side, method))
    return replace(smaller, zoom=max(pair.zoom * side / pair.side, 1))


def jpeg(random: Random, pair: Pair) -> Pair:
    return replace(pair, noisy=_as_jpeg(random, pair.noisy))


def brighten(random: Random, pair: Pair) -> Pair:
    """Store the picture several times too dark, perhaps as a JPEG, and brighten it again."""
    lift = log_uniform(random, 2, 6)
    dark = np.rint(pair.noisy / lift)
    return replace(pair, noisy=lift * (_as_jpeg(random, dark) if bernoulli(random, 0.5) else dark))


def tone_curve(random: Random, pair: Pair) -> Pair:
    """Apply a gamma, and blend in an S-shaped curve."""
    gamma, contrast = log_uniform(random, 0.5, 1.8), random.uniform(0, 1)

    def curve(image: np.ndarray) -> np.ndarray:
        x = (image / 255) ** gamma
        return 255 * (x + contrast * (x * x * (3 - 2 * x) - x))

    return pair.map(curve)


def sharpen(random: Random, pair: Pair) -> Pair:
    radius, amount = log_uniform(random, 0.6, 3), random.uniform(0.4, 1.5)
    return pair.map(lambda image: image + amount * (image - gaussian_blur(image, radius)))


def to_grey(random: Random, pair: Pair) -> Pair:
    """Mix the channels. Half of the results are stored as three equal channels."""
    weights = random.dirichlet(np.full(pair.clean.shape[2], 4.0))
    channels = choice(random, (1, 3))
    return pair.map(lambda image: np.repeat((image @ weights)[..., None], channels, 2))


def palette(random: Random, pair: Pair) -> Pair:
    """Reduce the noisy picture to a few colours, with or without dithering."""
    rgb = Image.fromarray(pair.noisy.astype(np.uint8).squeeze()).convert("RGB")
    dither = choice(random, (Image.Dither.NONE, Image.Dither.FLOYDSTEINBERG))
    some_pixels = rgb.resize((48, 48), Image.Resampling.NEAREST)
    colours = some_pixels.quantize(choice(random, (32, 64, 256)))
    reduced = rgb.quantize(palette=colours, dither=dither)
    return replace(pair, noisy=np.asarray(reduced.convert("RGB"))[..., : pair.clean.shape[2]])


def false_colour(random: Random, pair: Pair) -> Pair:
    levels = np.arange(256, dtype=np.uint8)
    table = cv2.applyColorMap(levels[:, None], choice(random, COLOUR_MAPS))[:, 0, ::-1]
    return pair.map(lambda image: np.dstack([np.interp(image.mean(2), levels, c) for c in table.T]))


def caption(random: Random, pair: Pair) -> Pair:
    """Cover a part with a plain background and lines of text, as in a slide or a screenshot."""
    is_covered = _rectangle(random, pair.side)
    ink = lettering(random, pair.side, log_uniform(random, 10, 22))[..., None]
    paper, sign = choice(random, ((255, -1), (245, -1), (30, 1)))
    # The contrast changes from one band of lines to the next.
    contrasts = np.exp(random.uniform(np.log(15), np.log(220), pair.side)).repeat(40)
    text = np.rint(paper + sign * contrasts[: pair.side, None, None] * ink)
    return pair.map(lambda image: np.where(is_covered, text, image))


def merge_exposures(random: Random, pair: Pair) -> Pair:
    """Keep the noise in the brightest or the darkest areas, and weaken it in all others."""
    light = gaussian_blur(pair.clean.mean(2, keepdims=True), 4) * choice(random, (1, 1, 1, -1))
    is_short = light >= np.quantile(light, random.uniform(0.4, 0.8))
    share = np.where(is_short, 1, log_uniform(random, 0.06, 0.4))
    return replace(pair, noisy=pair.clean + share * (pair.noisy - pair.clean))


def denoise_a_part(random: Random, pair: Pair) -> Pair:
    """Smooth a part with a bilateral filter, as an editor's brush or an earlier program would."""
    sigma = float(np.std(pair.noisy - pair.clean)) * pair.clean.shape[2] * random.uniform(1.5, 3)
    smooth = np.atleast_3d(cv2.bilateralFilter(pair.noisy, 9, sigma + 1, 2 * pair.zoom))
    return replace(pair, noisy=np.where(_rectangle(random, pair.side), smooth, pair.noisy))


def collage(random: Random, pair: Pair, other: Pair) -> Pair:
    """Replace a part by another picture, which has noise of its own or none."""
    is_other = _rectangle(random, pair.side)
    other = other.map(lambda image: image[: pair.side, : pair.side])
    clean = np.where(is_other, other.clean, pair.clean)
    return replace(pair, clean=clean, noisy=np.where(is_other, other.noisy, pair.noisy))


# `collage` is not among these, because it needs a second picture.
EDITS: dict[str, Callable[[Random, Pair], Pair]] = {
    "enlarged": enlarge,
    "reduced": reduce,
    "JPEG": jpeg,
    "brightened": brighten,
    "tone curve": tone_curve,
    "sharpened": sharpen,
    "grey": to_grey,
    "palette": palette,
    "false colour": false_colour,
    "caption": caption,
    "merged exposures": merge_exposures,
    "partly denoised": denoise_a_part,
}
