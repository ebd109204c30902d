"""A trial is a scene, a source of noise, and what then happened to the file."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from . import codecs, scenes, sources
from .random_utils import Random, clouds, happens, log_uniform, normal, one_of, resized, weighted
from .scenes import PhotoSet
from .sources import Exposure

Source = Callable[[Random, np.ndarray, int], Exposure]
CodecChoice = Callable[[Random], codecs.Codec] | None


@dataclass(frozen=True)
class Family:
    share: float  # of the trials that are fitted on
    sources: dict[Source, float]
    scenes: dict[scenes.Painter, float]
    codecs: dict[CodecChoice, float]
    colour: float = 0.6  # the chance of each of these
    resizing: float = 0.0
    varying: float = 0.0


_RAW: dict[CodecChoice, float] = {None: 1}
_OFTEN_JPEG: dict[CodecChoice, float] = {None: 3, codecs.jpeg: 2}
_PICTURES: dict[Source, float] = {sources.camera: 2, sources.white: 1, sources.film: 1}
_ANY, _LENS = scenes.ANYTHING, scenes.THROUGH_A_LENS
_MOSTLY_ANATOMY = {**_ANY, scenes.anatomy: 150}
_OFTEN_STARS = {**_ANY, scenes.stars: 40}

FAMILIES = {
    "clean": Family(15, {sources.nothing: 1}, scenes.MISTAKABLE, {None: 3, codecs.jpeg: 1}, 0.5),
    "white": Family(15, {sources.white: 1}, _ANY, _RAW, colour=0.45),
    "poisson": Family(11, {sources.poisson: 1}, _OFTEN_STARS, _RAW, colour=0.25),
    "speckle": Family(4, {sources.speckle: 1}, _ANY, _RAW, colour=0.3),
    "rician": Family(3, {sources.rician: 1}, _MOSTLY_ANATOMY, _RAW, colour=0),
    "camera": Family(11, {sources.camera: 1}, _LENS, _RAW, colour=0.85),
    "camera JPEG": Family(16, {sources.camera: 1}, _LENS, {codecs.jpeg: 1}, 0.85, resizing=0.1),
    "white JPEG": Family(4, {sources.white: 1}, _ANY, {codecs.jpeg: 1}),
    "film": Family(8, {sources.film: 1}, _ANY, _OFTEN_JPEG),
    "resized": Family(5, _PICTURES, _ANY, _OFTEN_JPEG, resizing=1),
    "WebP": Family(2, _PICTURES, _LENS, {codecs.webp: 1}, colour=0.9),
    "video": Family(3, _PICTURES, _LENS, {codecs.video: 1}),
    "varying": Family(
        8, {**_PICTURES, sources.white: 4}, _ANY, {None: 4, codecs.jpeg: 1}, 0.5, 0, 1
    ),
}
COVERED = 0.12  # the share of images with bars, a mask or a blown sky
VIDEO_FRAMES = 3


@dataclass(frozen=True)
class Trial:
    """Images are (y, x, channels), in the values of `noisy`."""

    noisy: np.ndarray
    clean: np.ndarray
    # Ways to tell the noise from the image. At each frequency, the least of them is the noise.
    residuals: list[np.ndarray]
    field: np.ndarray | None  # (y, x): the factor on the deviation, if it varies across the frame
    covered: np.ndarray  # (y, x): where there is neither scene nor noise
    exposure: Exposure


def trial(name: str, album: PhotoSet, random: Random, side: int = 256) -> Trial:
    family = FAMILIES[name]
    channels = 3 if happens(random, family.colour) else 1
    zoom = log_uniform(random, 0.6, 2.6) if happens(random, family.resizing) else 1
    scene = scenes.scene(random, album, 2 * round(side / zoom / 2), family.scenes)
    exposure = weighted(random, family.sources)(random, scene, channels)
    if zoom != 1:
        exposure = _resized(random, exposure, side)
    field = _field(random, side) if happens(random, family.varying) else None
    if field is not None:
        even = exposure.noise
        exposure = replace(exposure, noise=lambda: even() * field[..., None])
    covered = _cover(random, side) if happens(random, COVERED) else np.zeros((side, side), bool)
    paint = one_of(random, (0, 0, 255 if exposure.is_display else 0))
    clean = np.where(covered[..., None], np.float32(paint), exposure.clean)

    def noise() -> np.ndarray:
        return exposure.noise() * ~covered[..., None]

    if (codec := weighted(random, family.codecs)) is None:
        return _stored(random, clean, noise(), field, covered, exposure)
    frames = VIDEO_FRAMES if codec is codecs.video else 1
    compressed = _misaligned(random, codec(random))
    noisy = compressed([_rounded(clean + noise(), np.uint8) for _ in range(frames)])
    # The codec's harm to the scene itself is no noise: a denoiser cannot undo it.
    without_noise = compressed([_rounded(clean, np.uint8)] * frames)
    residuals = [noisy - np.clip(clean, 0, 255), noisy - without_noise.astype(np.float32)]
    exposure = replace(exposure, kind="camera", is_white=False, is_level=False, channel_gains=1.0)
    truth = without_noise if name == "clean" else np.clip(clean, 0, 255)
    return Trial(noisy, truth.astype(np.float32), residuals, field, covered, exposure)


def _rounded(values: np.ndarray, dtype: type) -> np.ndarray:
    return np.clip(np.rint(values), 0, np.iinfo(dtype).max).astype(dtype)


def _stored(
    random: Random,
    clean: np.ndarray,
    noise: np.ndarray,
    field: np.ndarray | None,
    covered: np.ndarray,
    exposure: Exposure,
) -> Trial:
    """As 8 bits, 16 bits or floats. Integers clip the noise, but the truth is what it was."""
    if exposure.is_display:
        dtype = weighted(random, {np.uint8: 6, np.uint16: 1, np.float32: 3})
        scale = 257 if dtype is np.uint16 else 1
    else:
        fits_a_byte = exposure.kind == "poisson" and clean.max() < 255
        dtype, scale = one_of(random, (np.uint8 if fits_a_byte else np.uint16, np.float32)), 1
        if exposure.kind == "speckle" and clean[~covered].min() < 8:
            dtype = np.float32
    clean, noise = clean * scale, (noise * scale).astype(np.float32)
    if dtype is np.float32:
        noisy = (clean + noise).astype(np.float32)
        if exposure.is_display and happens(random, 0.3):  # an 8-bit file, converted
            noisy = np.rint(noisy)
    else:
        noisy, clean = _rounded(clean + noise, dtype), np.clip(clean, 0, np.iinfo(dtype).max)
    return Trial(noisy, clean if noise.any() else noisy, [noise], field, covered, exposure)


def _misaligned(random: Random, codec: codecs.Codec) -> codecs.Codec:
    """Sometimes as if cropped afterwards, so that the codec's blocks lie anywhere."""
    if happens(random, 0.65):
        return codec
    block = 16
    top, left = random.integers(block, size=2)
    margins = (top, block - top), (left, block - left), (0, 0)

    def cropped(frames: list[np.ndarray]) -> np.ndarray:
        height, width, _ = frames[0].shape
        result = codec([np.pad(frame, margins, "symmetric") for frame in frames])
        return result[top : top + height, left : left + width]

    return cropped


def _resized(random: Random, exposure: Exposure, side: int) -> Exposure:
    method = one_of(random, (cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4))
    return replace(
        exposure,
        clean=resized(exposure.clean, side, method),
        noise=lambda: resized(exposure.noise().astype(np.float32), side, method),
        kind="camera",
        is_white=False,
    )


def _field(random: Random, side: int) -> np.ndarray:
    """Vignetting, a gradient, lifted shadows, stitched panels, or a stack's planes in a column."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    angle = one_of(random, (0, np.pi / 2, random.uniform(0, np.pi)))
    slope = x * np.cos(angle) + y * np.sin(angle)
    panels = random.integers(2, 5)
    shapes = [
        x**2 + y**2,
        slope,
        clouds(random, side, random.integers(1, 4)),
        slope > random.uniform(-0.6, 0.6),
        resized(normal(random, (panels, panels)), side, cv2.INTER_NEAREST),
        resized(normal(random, (panels, 1)), side, cv2.INTER_NEAREST),
    ]
    shape = one_of(random, shapes).astype(np.float32) * one_of(random, (1, -1))
    ratio = log_uniform(random, 1.6, 6)  # of the noisiest part to the quietest
    return ratio ** ((shape - shape.min()) / np.ptp(shape) - 0.7)


def _cover(random: Random, side: int) -> np.ndarray:
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    distances = abs(y), np.maximum(abs(y), abs(x)), np.hypot(y, x), 0.5 - y + 0.1 * np.sin(9 * x)
    return one_of(random, distances) > random.uniform(0.45, 0.9)
