"""Outliers never mislead the estimate, are named, and go with `impulses` while the scene stays."""

import warnings

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import pnlm
from pnlm.noise.estimation.outliers import find_outliers
from pnlm.noise.estimation.sample import PatchSample
from pnlm.vst.impulses import IMPULSE_HALO, Outliers, local_medians, remove_impulses

CAMERA = data.camera()[64:320, 128:384].astype(float)
SHAPE = CAMERA.shape
COLOUR_GAINS = np.tile([[0.4, 1], [1, 0.6]], (128, 128))
rng = np.random.default_rng


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def as_bytes(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def stars(blur, count=200):
    """Draw stars at fractional positions, with a Gaussian blur of this many pixels."""
    fine = np.zeros((1024, 1024))
    fine[tuple(rng(3).integers(16, 1008, (2, count)))] = 10 ** rng(4).uniform(2, 4.5, count)
    return ndimage.gaussian_filter(fine, 4 * blur).reshape(256, 4, 256, 4).sum((1, 3))


def text():
    page = Image.new("L", SHAPE, 230)
    for y in range(0, 256, 13):
        words = f"The quick. brown; fox, i.e. {y} jumps: in mid-july... it."
        ImageDraw.Draw(page).text((2, y), words, 20, ImageFont.load_default_imagefont())
    return np.asarray(page, float)


def with_outliers(kind):
    """Return a clean image, a noisy one, and the noisy one with outliers."""
    chance = rng(1).random(SHAPE)
    if kind == "salt and pepper":
        noisy = as_bytes(rng(0).normal(CAMERA, 20))
        return (
            CAMERA,
            noisy,
            as_bytes(np.select([chance < 0.05, chance > 0.95], [0, 255], 1.0 * noisy)),
        )
    if kind == "fireflies":
        clean = (data.astronaut()[:256, 128:384] / 255) ** 2.2 + 0.01
        noisy = clean * rng(0).gamma(16, 1 / 16, clean.shape)
        return clean, noisy, noisy + 17 * clean * (chance < 0.003)[..., None]
    if kind == "hot counts":
        noisy = rng(0).poisson(CAMERA / 10).astype(float)
        return CAMERA / 10, noisy, noisy + 500 * (chance < 0.005)
    clean = 1000 + stars(1.5) + CAMERA
    noisy = rng(0).normal(clean, 20)
    spoilt = {
        "hot": noisy + (chance < 0.02) * 10 ** rng(2).uniform(2.5, 4.5, SHAPE),
        "dead": noisy * (chance > 0.005),
        "giant": noisy + 1e7 * (chance == chance.max()),
    }
    return clean, noisy, spoilt[kind]


@pytest.mark.parametrize(
    "kind", ["hot", "dead", "giant", "salt and pepper", "fireflies", "hot counts"]
)
def test_outliers_are_named_and_the_advice_works(kind):
    clean, noisy, spoilt = with_outliers(kind)
    with pytest.warns(pnlm.DenoiseWarning, match="impulses=True"):
        sigma = pnlm.estimate_noise(spoilt).sigma
    assert sigma == pytest.approx(pnlm.estimate_noise(noisy).sigma, rel=0.1)

    with pytest.warns(pnlm.DenoiseWarning, match="impulses=True"):
        kept = pnlm.denoise(spoilt)
    with warnings.catch_warnings(action="error"):
        removed, floor = pnlm.denoise(spoilt, impulses=True), rms(pnlm.denoise(noisy) - clean)
    assert rms(removed - clean) < 0.5 * rms(kept - clean)
    # On the flank of a bright star, a hot pixel that is fainter than the star may stay.
    assert rms((removed - clean)[clean < 1300]) < 1.35 * floor
    assert rms((kept - clean)[spoilt == noisy]) < 1.35 * floor  # They spoil no neighbour.


def test_outliers_are_named_when_sigma_is_stated():
    with pytest.warns(pnlm.DenoiseWarning, match="impulses=True"):
        pnlm.denoise(with_outliers("hot")[2], 20)


def test_salt_and_pepper_go_from_an_image_without_noise():
    spoilt = as_bytes(np.where(rng(0).random(SHAPE) < 0.02, 255, CAMERA))
    assert rms(pnlm.denoise(spoilt, impulses=True) - CAMERA) < 0.2 * rms(spoilt - CAMERA)


WITHOUT_OUTLIERS = {
    "photo": lambda: CAMERA,
    "clipped noise": lambda: as_bytes(rng(0).normal(CAMERA, 60)),
    "sparse counts": lambda: rng(0).poisson(CAMERA / 5000),
    "counts with read noise": lambda: rng(1).normal(20 * rng(0).poisson(CAMERA / 2000), 1),
    "speckle": lambda: CAMERA * rng(0).exponential(size=SHAPE),
    "clipped speckle": lambda: as_bytes(CAMERA * rng(0).exponential(0.5, SHAPE)),
    "narrow stars": lambda: rng(0).normal(stars(0.5, 1500), 3),
    "text": text,
    "noisy text": lambda: rng(0).normal(text(), 4),
    "dither": lambda: np.asarray(Image.fromarray(as_bytes(CAMERA)).convert("1")),
}


@pytest.mark.parametrize("name", WITHOUT_OUTLIERS)
def test_heavy_tails_and_fine_detail_are_no_outliers(name):
    assert find_outliers(PatchSample.of([WITHOUT_OUTLIERS[name]()[..., None]], None)) is None


def repaired(image, outliers):
    return remove_impulses(image[None, None], lambda _: np.array(3.0), outliers)[0, 0]


@pytest.mark.parametrize("blur", [0.6, 1, 2])
def test_stars_and_lines_stay(blur):
    scene = stars(blur)
    scene[40] += 500
    scene[np.arange(256), np.arange(256)] += 500
    noisy = rng(0).normal(scene, 3)
    assert rms(repaired(noisy, Outliers()) - noisy) < 0.5


@pytest.mark.parametrize("outliers", [None, Outliers()])
def test_hot_pixels_go_where_they_touch_and_on_slopes_and_stars(outliers):
    y, x = np.indices((64, 64))
    scene = 20 * x + 2000 * np.exp(-((y - 48) ** 2 + (x - 48) ** 2) / 8)
    hot = np.zeros(scene.shape)
    hot[8, 8] = hot[8, 30:32] = hot[30, 8:10] = hot[31, 8] = 800
    hot[28:30, 28:30] = hot[47, 49] = 8000
    assert (abs(repaired(rng(0).normal(scene + hot, 3), outliers) - scene) <= 15 + hot / 10).all()


def test_a_mosaic_keeps_its_stars_and_loses_its_hot_pixels():
    clean = (500 + stars(0.7)) * COLOUR_GAINS
    noisy, is_hot = rng(0).normal(clean, 10), rng(1).random(SHAPE) < 0.002
    floor = rms(pnlm.denoise(noisy, 10, mosaic=True) - clean)
    error = pnlm.denoise(noisy + 9000 * is_hot, 10, mosaic=True, impulses=True) - clean
    assert rms(error[~is_hot]) < 1.15 * floor
    assert abs(error[is_hot]).mean() < 100
    assert find_outliers(PatchSample.of([noisy[..., None]], None), is_mosaic=True) is None


@pytest.mark.parametrize("outliers", [None, Outliers((0, 255))])
def test_the_repair_needs_only_its_halo(outliers):
    image, inner = with_outliers("salt and pepper")[2].astype(float), slice(IMPULSE_HALO, None)
    whole = repaired(image, outliers)
    for start in range(10, 200, 23):
        part = repaired(image[start:, start:], outliers)
        assert (part[inner, inner] == whole[start:, start:][inner, inner]).all()


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (17, 12)])
def test_local_medians(shape):
    values = rng(0).normal(size=shape)
    assert (local_medians(values) == ndimage.median_filter(values, 3, mode="mirror")).all()


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 3), (7, 9), (13, 15)])
@pytest.mark.parametrize("mosaic", [False, True])
def test_tiny_images(shape, mosaic):
    image = rng(0).normal(100, 5, shape)
    assert abs(pnlm.denoise(image, 5, impulses=True, mosaic=mosaic) - 100).max() < 20
