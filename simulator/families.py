"""Families of simulated images, each of which combines scenes, noise and later processing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from . import astronomy, codecs, medical, scenes, sources
from .photos import PhotoSet
from .random_utils import (
    Random,
    bernoulli,
    choice,
    log_uniform,
    normal,
    resized,
    smooth_field,
    weighted_choice,
)
from .sources import Exposure

Source = Callable[[Random, np.ndarray, int], Exposure]
CodecChoice = Callable[[Random], codecs.Codec] | None


@dataclass(frozen=True)
class Family:
    """A distribution of simulated images.

    Attributes
    ----------
    weight
        The family's relative frequency in the training set.
    sources, scenes, codecs
        The relative frequency of each noise source, scene generator and codec. A codec of None
        means that the image is stored without loss.
    colour, resizing, varying
        The probabilities that an image is in colour, that it is resized after the noise is added,
        and that its noise varies across the frame.
    outliers
        The probability that an image has hot pixels or fireflies.
    """

    weight: float
    sources: dict[Source, float]
    scenes: dict[scenes.SceneGenerator, float]
    codecs: dict[CodecChoice, float]
    colour: float = 0.6
    resizing: float = 0.0
    varying: float = 0.0
    outliers: float = 0.0


_LOSSLESS: dict[CodecChoice, float] = {None: 1}
_OFTEN_JPEG: dict[CodecChoice, float] = {None: 3, codecs.jpeg: 2}
_PHOTO_SOURCES: dict[Source, float] = {sources.camera: 2, sources.white: 1, sources.film: 1}
_GENERAL, _CAMERA = scenes.GENERAL_MIXTURE, scenes.CAMERA_MIXTURE
_MOSTLY_ANATOMY = {**_GENERAL, scenes.anatomy: 150}
_OFTEN_STARS = {**_GENERAL, scenes.stars: 40}
_SKY: dict[scenes.SceneGenerator, float] = {scenes.nebula: 1}
_TISSUE: dict[scenes.SceneGenerator, float] = {scenes.anatomy: 4, scenes.soft_photo: 1}
_DETECTORS: dict[Source, float] = {astronomy.sparse_stars: 2, sources.poisson: 2, sources.white: 1}

FAMILIES = {
    "clean": Family(
        26, {sources.no_noise: 1}, scenes.NOISE_LIKE_MIXTURE, {None: 3, codecs.jpeg: 1}, 0.5
    ),
    "white": Family(15, {sources.white: 1}, _GENERAL, _LOSSLESS, colour=0.45),
    "poisson": Family(11, {sources.poisson: 1}, _OFTEN_STARS, _LOSSLESS, colour=0.25),
    "speckle": Family(4, {sources.speckle: 1}, _GENERAL, _LOSSLESS, colour=0.3),
    "rician": Family(3, {sources.rician: 1}, _MOSTLY_ANATOMY, _LOSSLESS, colour=0),
    "camera": Family(13, {sources.camera: 1}, _CAMERA, _LOSSLESS, colour=0.85),
    "camera JPEG": Family(21, {sources.camera: 1}, _CAMERA, {codecs.jpeg: 1}, 0.85, resizing=0.1),
    "white JPEG": Family(4, {sources.white: 1}, _GENERAL, {codecs.jpeg: 1}),
    "film": Family(10, {sources.film: 1}, _GENERAL, _OFTEN_JPEG),
    "blotches": Family(3, {sources.blotches: 1}, _GENERAL, _OFTEN_JPEG, colour=1),
    "resized": Family(5, _PHOTO_SOURCES, _GENERAL, _OFTEN_JPEG, resizing=1),
    "WebP": Family(2, _PHOTO_SOURCES, _CAMERA, {codecs.webp: 1}, colour=0.9),
    "video": Family(3, _PHOTO_SOURCES, _CAMERA, {codecs.video: 1}),
    "varying": Family(
        8, {**_PHOTO_SOURCES, sources.white: 4}, _GENERAL, {None: 4, codecs.jpeg: 1}, 0.5, 0, 1
    ),
    "CT": Family(7, {medical.ct: 1}, _TISSUE, _LOSSLESS, colour=0),
    "MRI": Family(7, {medical.mri: 1}, _TISSUE, _LOSSLESS, colour=0),
    "smeared": Family(6, {sources.smeared: 1}, _OFTEN_STARS, _LOSSLESS, colour=0.25),
    "banded": Family(2, {sources.banded: 1}, _OFTEN_STARS, _LOSSLESS, colour=0.25),
    "hot pixels": Family(3, _DETECTORS, _OFTEN_STARS, _LOSSLESS, colour=0.2, outliers=1),
    "crowded stars": Family(6, {astronomy.crowded_stars: 1}, _SKY, _LOSSLESS, colour=0.1),
    "clean stars": Family(2, {astronomy.clean_stars: 1}, _SKY, _LOSSLESS, colour=0.1),
    "stacked": Family(
        3, {astronomy.stacked: 2, astronomy.sparse_stars: 1}, _SKY, _LOSSLESS, colour=0.15
    ),
    "render": Family(3, {sources.render: 1}, _GENERAL, _LOSSLESS, colour=0.6, outliers=0.5),
    "overwhelming": Family(2, {sources.overwhelming: 1}, _OFTEN_STARS, _LOSSLESS, colour=0.15),
    "linear raw": Family(7, {sources.linear_raw: 1}, _CAMERA, _LOSSLESS, colour=0.35),
    "raw mosaic": Family(8, {sources.raw_mosaic: 1}, _GENERAL, _LOSSLESS, colour=0),
    "night": Family(9, {sources.phone_at_night: 1}, _CAMERA, _LOSSLESS, colour=0.95),
    "confocal": Family(8, {sources.photomultiplier: 1}, _OFTEN_STARS, _LOSSLESS, colour=0.1),
}
CLEAN_FAMILIES = "clean", "clean stars"  # These have no noise.
MASKED_FRACTION = 0.12  # This fraction of the images has black bars, a mask or a saturated sky.
DRIFTING_FRACTION = 0.3  # In this fraction of the stacks, the noise differs between the planes.
VIDEO_FRAMES = 3


@dataclass(frozen=True)
class SimulatedImage:
    """A noisy image with its ground truth. All values are on the scale of `noisy`.

    Attributes
    ----------
    noisy, clean : (y, x, channels)
        The image as it would be stored, and the result that a perfect denoiser would give.
    residuals : list of (y, x, channels)
        Alternative measures of the noise. At each frequency, the weakest of them is the noise.
    field : (y, x) or None
        The factor on the noise's standard deviation, if it varies across the frame.
    masked : (y, x)
        This is true where there is neither scene nor noise.
    exposure
        The source of the noise, with its properties.
    is_patchy
        Whether edits have left the noise stronger in some places, in a way that `field` lacks.
    """

    noisy: np.ndarray
    clean: np.ndarray
    residuals: list[np.ndarray]
    field: np.ndarray | None
    masked: np.ndarray
    exposure: Exposure
    is_patchy: bool = False


def simulate_image(
    name: str, photo_set: PhotoSet, random: Random, side: int = 256, planes: int = 1
) -> SimulatedImage:
    """Simulate one image of side × side pixels from the family with the given name.

    With several `planes`, the result is a stack as the estimator samples it: the planes lie one
    below the other, so the image is `planes` times as high.
    """
    family = FAMILIES[name]
    channels = 3 if bernoulli(random, family.colour) else 1
    zoom = log_uniform(random, 0.6, 2.6) if bernoulli(random, family.resizing) else 1
    scene = scenes.scene(random, photo_set, 2 * round(side / zoom / 2), family.scenes)
    exposure = weighted_choice(random, family.sources)(random, scene, channels)
    if zoom != 1:
        exposure = _resize_exposure(random, exposure, side)
    if bernoulli(random, family.varying):
        exposure = _vary_exposure(exposure, _random_field(random, side))
    if bernoulli(random, family.outliers):
        exposure = _add_outliers(random, exposure)
    if exposure.masked is None:
        exposure = _mask_exposure(random, exposure)
    if planes > 1:
        exposure = _repeat_exposure(random, exposure, planes)
    clean, field, masked = exposure.clean, exposure.field, exposure.masked
    assert masked is not None

    def noise() -> np.ndarray:
        return exposure.noise() * ~masked[..., None]

    if (codec := weighted_choice(random, family.codecs)) is None:
        first = noise()
        # The difference of two draws has the noise's spectrum, but not its mean.
        residual = (first - noise()) / 2**0.5 if exposure.is_biased else first
        noisy, clean, scale = _store_losslessly(random, first, masked, exposure)
        residuals = [(residual * scale).astype(np.float32)]
        return SimulatedImage(noisy, clean, residuals, field, masked, exposure)
    frames = VIDEO_FRAMES if codec is codecs.video else 1
    compressed = _misalign_blocks(random, codec(random))
    noisy = compressed([_quantise(clean + noise(), np.uint8) for _ in range(frames)])
    # The codec's damage to the scene itself does not count as noise, since a denoiser cannot undo
    # it.
    without_noise = compressed([_quantise(clean, np.uint8)] * frames)
    residuals = [noisy - np.clip(clean, 0, 255), noisy - without_noise.astype(np.float32)]
    exposure = replace(
        exposure, kind="camera", is_white=False, is_signal_independent=False, channel_gains=1.0
    )
    truth = without_noise if name == "clean" else np.clip(clean, 0, 255)
    return SimulatedImage(noisy, truth.astype(np.float32), residuals, field, masked, exposure)


def _quantise(values: np.ndarray, dtype: type) -> np.ndarray:
    """Round and clip the values to an integer type."""
    return np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def _store_losslessly(
    random: Random, noise: np.ndarray, masked: np.ndarray, exposure: Exposure
) -> tuple[np.ndarray, np.ndarray, int]:
    """Store the image without compression, as 8 bits, 16 bits or floats.

    The result is the noisy image, the clean image, and the factor by which both were scaled.
    Integer types clip the noise, but the ground truth is the noise before clipping.
    """
    clean = exposure.clean
    if exposure.dtype:
        dtype, scale = exposure.dtype, 1
    elif exposure.is_display_referred:
        dtype = weighted_choice(random, {np.uint8: 6, np.uint16: 1, np.float32: 3})
        scale = 257 if dtype is np.uint16 else 1
    else:
        fits_a_byte = exposure.kind == "poisson" and clean.max() < 255
        dtype, scale = choice(random, (np.uint8 if fits_a_byte else np.uint16, np.float32)), 1
        if exposure.kind == "speckle" and clean[~masked].min() < 8:
            dtype = np.float32
    clean, noise = clean * scale, (noise * scale).astype(np.float32)
    if dtype is np.float32:
        noisy = (clean + noise).astype(np.float32)
        # This imitates an 8-bit file that was converted to floats.
        if exposure.is_display_referred and bernoulli(random, 0.3):
            noisy = np.rint(noisy)
    else:
        noisy = _quantise(clean + noise, dtype)
        clean = np.clip(clean, np.iinfo(dtype).min, np.iinfo(dtype).max)
    return noisy, clean if noise.any() else noisy, scale


def _misalign_blocks(random: Random, codec: codecs.Codec) -> codecs.Codec:
    """Sometimes shift the codec's block grid, as if the image was cropped after compression."""
    if bernoulli(random, 0.65):
        return codec
    block = 16
    top, left = random.integers(block, size=2)
    padding = (top, block - top), (left, block - left), (0, 0)

    def cropped(frames: list[np.ndarray]) -> np.ndarray:
        height, width, _ = frames[0].shape
        result = codec([np.pad(frame, padding, "symmetric") for frame in frames])
        return result[top : top + height, left : left + width]

    return cropped


def _resize_exposure(random: Random, exposure: Exposure, side: int) -> Exposure:
    """Resize an exposure and its noise to side × side, which correlates the noise."""
    method = choice(random, (cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4))
    return replace(
        exposure,
        clean=resized(exposure.clean, side, method),
        noise=lambda: resized(exposure.noise().astype(np.float32), side, method),
        kind="camera",
        is_white=False,
    )


def _vary_exposure(exposure: Exposure, field: np.ndarray) -> Exposure:
    """Multiply an exposure's noise by a (y, x) map of factors."""
    combined = field if exposure.field is None else field * exposure.field
    return replace(exposure, noise=lambda: exposure.noise() * field[..., None], field=combined)


def _repeat_exposure(random: Random, exposure: Exposure, planes: int) -> Exposure:
    """Repeat an exposure downwards, each time with new noise, whose level sometimes drifts."""

    def repeat(values: np.ndarray | None) -> Any:
        return None if values is None else np.concatenate([values] * planes)

    stack = replace(
        exposure,
        clean=repeat(exposure.clean),
        noise=lambda: np.concatenate([exposure.noise() for _ in range(planes)]),
        field=repeat(exposure.field),
        masked=repeat(exposure.masked),
    )
    if not bernoulli(random, DRIFTING_FRACTION):
        return stack
    dip = 1.0 * (np.arange(planes) == random.integers(planes))
    shape = choice(random, (np.linspace(0, 1, planes), random.random(planes), dip))
    drift = log_uniform(random, 1.5, 8) ** (choice(random, (shape, 1 - shape)) - 0.7)
    factors = np.kron(drift[:, None], np.ones(exposure.clean.shape[:2])).astype(np.float32)
    return _vary_exposure(stack, factors)


def _mask_exposure(random: Random, exposure: Exposure) -> Exposure:
    """Sometimes fill a part of the frame with black or white. The result always has a mask."""
    side = len(exposure.clean)
    if not bernoulli(random, MASKED_FRACTION):
        return replace(exposure, masked=np.zeros((side, side), bool))
    masked = _random_mask(random, side)
    fill_value = choice(random, (0, 0, 255 if exposure.is_display_referred else 0))
    clean = np.where(masked[..., None], np.float32(fill_value), exposure.clean)
    return replace(exposure, clean=clean, masked=masked)


def _add_outliers(random: Random, exposure: Exposure) -> Exposure:
    """Add hot pixels, or fireflies to multiplicative noise.

    They count as signal, since they must not change the estimate of the noise.
    """
    clean = exposure.clean.copy()
    is_hit = random.random(clean.shape[:2]) < log_uniform(random, 3e-4, 0.025)
    layers = choice(random, (1, clean.shape[2]))
    largest = log_uniform(random, 10, 1000)
    sizes = np.exp(random.uniform(np.log(4), np.log(largest), (is_hit.sum(), layers)))
    unit = clean[is_hit] / 4 if exposure.kind == "speckle" else exposure.noise().std()
    clean[is_hit] += sizes * unit
    return replace(exposure, clean=clean)


def _random_field(random: Random, side: int) -> np.ndarray:
    """Draw a (side, side) map of factors on the noise's standard deviation.

    It imitates vignetting, a gradient, lifted shadows, stitched panels, or the planes of a stack
    that are sampled one below the other.
    """
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    angle = choice(random, (0, np.pi / 2, random.uniform(0, np.pi)))
    slope = x * np.cos(angle) + y * np.sin(angle)
    panels = random.integers(2, 5)
    shapes = [
        x**2 + y**2,
        slope,
        smooth_field(random, side, random.integers(1, 4)),
        slope > random.uniform(-0.6, 0.6),
        resized(normal(random, (panels, panels)), side, cv2.INTER_NEAREST),
        resized(normal(random, (panels, 1)), side, cv2.INTER_NEAREST),
    ]
    shape = choice(random, shapes).astype(np.float32) * choice(random, (1, -1))
    # This is the ratio of the noisiest part to the quietest.
    ratio = log_uniform(random, 1.6, 6)
    return ratio ** ((shape - shape.min()) / np.ptp(shape) - 0.7)


def _random_mask(random: Random, side: int) -> np.ndarray:
    """Draw a (side, side) mask: black bars, a border, the outside of a circle, or a sky."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    distances = abs(y), np.maximum(abs(y), abs(x)), np.hypot(y, x), 0.5 - y + 0.1 * np.sin(9 * x)
    return choice(random, distances) > random.uniform(0.45, 0.9)
