"""The estimator's training set: simulated images, edited copies of them, and their targets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pnlm.noise.estimation.features import Inputs, extract_features
from pnlm.noise.estimation.sample import PatchSample

from .chains import MOST_EDITS
from .edits import EDITS, Pair, collage
from .families import CLEAN_FAMILIES, FAMILIES, SimulatedImage, simulate_image
from .photos import PhotoSet
from .random_utils import Random, bernoulli, choice
from .scenes import sharp_photo, soft_photo
from .sources import Exposure
from .truth import Targets, compute_targets

Size = tuple[int, int]  # This is a side in pixels, and a number of planes.

SEED = 11  # The benchmarks use other seeds.
# This many images of each size are simulated. Those of the first size are also edited.
IMAGE_COUNTS = {(256, 1): 32_000, (128, 1): 32_000, (64, 1): 6_000, (128, 4): 5_000, (64, 8): 5_000}
EDITED_COPIES = 2
CROP_STEP = 64  # An edited image is cropped to a multiple of this, so that there are few sizes.
# Among the stacks, these families are this many times as frequent as among single images.
STACK_EMPHASIS = {"CT": 3, "MRI": 5, "varying": 3, "poisson": 2, "white": 2}
CHUNK = 25  # This many images of one family are simulated and cached together.
# These edits make the noise stronger in some places than in others.
LOCAL_EDITS = {
    "collage",
    "caption",
    "merged exposures",
    "partly denoised",
    "false colour",
    "palette",
}
# Only these make a clean picture noisy. JPEG alone does not, since such photos should not change.
NOISY_EDITS = {"collage", "palette", "brightened"}
# These fractions of the images have their masked pixels marked as missing, have single pixels
# missing, and lack the features at half the size, as the patches of a large volume do.
MARKED_FRACTION, HOLED_FRACTION, UNBLOCKED_FRACTION = 0.6, 0.03, 0.1


class Example(NamedTuple):
    """One image's inputs and targets as float16, and the edits that it has been through."""

    inputs: Inputs
    targets: Targets
    edits: tuple[str, ...]


class ChunkKey(NamedTuple):
    """Names the images of one family and size, from the one with the number `first` on."""

    family: str
    size: Size
    first: int


def list_chunks(fraction: float = 1) -> list[ChunkKey]:
    """Share this fraction of `IMAGE_COUNTS` among the families."""
    keys = []
    for size, count in IMAGE_COUNTS.items():
        emphasis = STACK_EMPHASIS if size[1] > 1 else {}
        weights = {name: family.weight * emphasis.get(name, 1) for name, family in FAMILIES.items()}
        for name, weight in weights.items():
            share = round(fraction * count * weight / sum(weights.values()))
            keys += [ChunkKey(name, size, first) for first in range(0, share, CHUNK)]
    return keys


def make_chunk(photos: PhotoSet, key: ChunkKey) -> Iterator[Example]:
    """Simulate the examples of one chunk. They depend only on its key and on the photos."""
    (side, planes), pictures = key.size, []
    random = np.random.default_rng([SEED, *key.family.encode(), side, planes, key.first])
    for _ in range(CHUNK):
        image = simulate_image(key.family, photos, random, side, planes)
        yield from _as_example(random, image, planes)
        if key.size == next(iter(IMAGE_COUNTS)) and (picture := _as_picture(image, key.family)):
            pictures.append(picture)
    for picture in pictures * EDITED_COPIES:
        image, edits = _edit(random, picture, pictures, photos)
        yield from _as_example(random, image, 1, edits)


def _as_picture(image: SimulatedImage, family: str) -> Pair | None:
    """Return the image as an 8-bit picture, or None unless it is one that a user would edit."""
    is_picture = image.exposure.is_display_referred or image.noisy.dtype == np.uint8
    if not is_picture or image.masked.any() or image.field is not None:
        return None
    scale = 257 if image.noisy.dtype == np.uint16 else 1
    pair = Pair(image.clean / np.float32(scale), image.noisy / np.float32(scale)).stored()
    return replace(pair, clean=pair.noisy) if family in CLEAN_FAMILIES else pair


def _edit(
    random: Random, pair: Pair, others: list[Pair], photos: PhotoSet
) -> tuple[SimulatedImage, tuple[str, ...]]:
    """Take a picture through a chain of edits. A collage adds a photo, or one of `others`."""
    count = choice(random, (1, *range(1, MOST_EDITS + 1)))
    names = tuple(random.permutation([*EDITS, "collage", "collage", "enlarged"])[:count].tolist())
    for name in names:
        was_clean = np.array_equal(pair.clean, pair.noisy)
        if name == "collage":
            other = choice(random, others)
            if bernoulli(random, 0.65):
                photo = choice(random, (sharp_photo, sharp_photo, soft_photo))(
                    random, photos, other.side
                )
                other = Pair(*[np.rint(photo)] * 2).stored()
            pair = collage(random, pair, other).stored()
        else:
            pair = EDITS[name](random, pair).stored()
        if was_clean and name not in NOISY_EDITS:
            pair = replace(pair, clean=pair.noisy)

    side = pair.side // CROP_STEP * CROP_STEP
    top, left = random.integers(pair.side - side + 1, size=2)
    pair = pair.map(lambda image: image[top : top + side, left : left + side])
    if (pair.noisy == pair.noisy[..., :1]).all():  # The estimator takes this as grey too.
        pair = pair.map(lambda image: image.mean(2, keepdims=True))
    error = pair.noisy - pair.clean
    # Detail that an edit has lost is error too, but there is no more noise than the picture shows.
    image = SimulatedImage(
        pair.noisy.astype(np.uint8),
        pair.clean,
        residuals=[error, pair.noisy],
        field=None,
        masked=np.zeros((side, side), bool),
        exposure=Exposure(pair.clean, lambda: error),
        is_patchy=not LOCAL_EDITS.isdisjoint(names),
    )
    return image, names


def sample_of(
    image: SimulatedImage, planes: int = 1, missing: np.ndarray | None = None
) -> PatchSample:
    """Return all of an image's patches, with NaN for the pixels (y, x) that are `missing`."""
    pixels = image.noisy
    if missing is not None:
        pixels = np.where(missing[..., None], np.float32("nan"), pixels)
    sample = PatchSample.of(np.split(pixels, planes), None)
    return replace(sample, is_sensor_data=image.exposure.is_sensor_data)


def _as_example(
    random: Random, image: SimulatedImage, planes: int, edits: tuple[str, ...] = ()
) -> Iterator[Example]:
    """Yield the image's example, or nothing if it has too few usable patches."""
    missing = image.masked & bernoulli(random, MARKED_FRACTION)
    if bernoulli(random, HOLED_FRACTION):
        missing |= random.random(missing.shape) < random.uniform(0, 0.1)
    sample = sample_of(image, planes, missing)
    if bernoulli(random, UNBLOCKED_FRACTION):
        sample = replace(sample, has_blocks=False)
    with np.errstate(all="ignore"):
        if image.masked.mean() > 0.9 or (features := extract_features(sample)) is None:
            return
        inputs, targets = _as_float16(features.inputs), compute_targets(image, features)
    yield Example(inputs, _as_float16(targets), edits)


def _as_float16(values: Any) -> Any:
    """Convert an array, or those in nested named tuples."""
    if isinstance(values, tuple):
        return type(values)(*map(_as_float16, values))
    return np.asarray(values, np.float16)
