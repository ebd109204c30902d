"""Everyday files: noise in a part of the frame, very wide noise, other units, and doubtful cases.

The images are made here, independently of the simulator on which the estimator was trained.
"""

import io
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scenes import as_bytes, best_blur_error, grainy, noisy, rms
from scipy.ndimage import gaussian_filter, zoom
from skimage import data

import pnlm
from pnlm.noise.estimation.sample import BLOCK, SIDE, patch_grid

CAT = data.chelsea().astype(float)
COFFEE = data.coffee()[:300].astype(float)


def decibels(image, clean, where=..., **options):
    result = pnlm.denoise(image, **options)
    return 20 * np.log10(rms(image[where], clean[where]) / rms(result[where], clean[where]))


def screenshot(height, width):
    """Return a page with lines of black, grey and very pale text."""
    page = Image.new("RGB", (width, height), (250, 250, 250))
    font = ImageFont.load_default(14)
    for line, top in enumerate(range(4, height, 19)):
        words = "Pack my box with five dozen liquor jugs, " * 9
        ImageDraw.Draw(page).text((-7 * line, top), words, ((30, 140, 230)[line % 3],) * 3, font)
    return np.asarray(page, float)


@pytest.mark.parametrize("size", [(400, 500), (1100, 1700)], ids=["small", "sampled twice"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_screenshot_stays_as_it_is_around_a_noisy_photo(size, dtype):
    clean, photo = screenshot(*size), np.s_[70:330, 90:390]
    clean[photo] = CAT[:260, :300]
    image = clean.copy()
    image[photo] = grainy(clean[photo], 12, 0.7)
    image = as_bytes(image).astype(dtype)
    result, is_far = pnlm.denoise(image), np.ones(size, bool)
    is_far[46:354, 66:414] = False
    change = abs(result[is_far] - image[is_far].astype(float))
    assert np.mean(change > 0.5) < 0.001 and change.max() < 2
    assert rms(result[photo], clean[photo]) < 0.95 * best_blur_error(image, clean, photo)


def test_each_half_of_a_collage_gets_its_own_level():
    clean = np.hstack([CAT[:, :200], COFFEE[:, :200]])
    sigma = np.where(np.arange(400) < 200, 25.0, 6.0) * np.ones((300, 1))
    image = noisy(clean, sigma[..., None])
    for half in np.s_[:, :200], np.s_[:, 200:]:
        assert decibels(image, clean, half) > decibels(image, clean, half, sigma=sigma) - 1
    assert rms(pnlm.denoise(image), clean) < 0.8 * best_blur_error(image, clean)


@pytest.mark.parametrize("factor", [3, 4])
def test_the_noise_of_an_enlarged_photo_is_found(factor):
    small = COFFEE[60:180, 200:320]
    clean, image = (zoom(each, (factor, factor, 1)) for each in (small, noisy(small, 12)))
    model = pnlm.estimate_noise(image := as_bytes(image))
    assert model.sigma == pytest.approx(rms(image, clean), rel=0.25)
    assert rms(pnlm.denoise(image), clean) < 0.8 * best_blur_error(image, clean)


def test_broad_blotches_of_colour_go_and_luma_stays():
    blotches = grainy(0 * CAT, 7, 5)
    image = as_bytes(CAT + blotches - blotches.mean(2, keepdims=True) + noisy(0 * CAT[..., :1], 2))
    assert decibels(image, CAT) > 1.5
    assert rms(pnlm.denoise(image).mean(2), CAT.mean(2)) < 2


def test_a_brightened_jpeg_is_denoised():
    Image.fromarray(as_bytes(noisy(COFFEE, 10) / 5)).save(file := io.BytesIO(), "JPEG", quality=92)
    image = as_bytes(5.0 * np.asarray(Image.open(file)))
    assert rms(pnlm.denoise(image), COFFEE) < min(
        0.9 * rms(image, COFFEE), best_blur_error(image, COFFEE)
    )


@pytest.mark.parametrize(("scale", "offset"), [(4095 / 255, 0), (1e-7, 0), (1e9, 0), (3, -1000)])
def test_the_estimate_does_not_depend_on_the_units(scale, offset):
    image = as_bytes(grainy(CAT, 25, 0.8))
    expected, found = map(pnlm.estimate_noise, (image, image * float(scale) + offset))
    assert (found.kind, found.sigma / scale) == (expected.kind, pytest.approx(expected.sigma, 0.01))


@pytest.mark.parametrize(
    ("clean", "width"), [(CAT, 0.6), (data.grass()[:300, :451] / 1, 0)], ids=["cat", "grass"]
)
def test_the_estimate_does_not_jump_when_the_crop_moves(clean, width):
    image = as_bytes(grainy(clean, 14, width))
    found = [pnlm.estimate_noise(image[n : n + 256, n : n + 384]).sigma for n in range(0, 24, 3)]
    assert max(found) < 1.1 * min(found) and np.mean(found) == pytest.approx(14, rel=0.2)


@pytest.mark.parametrize("looks", [1, 4, 30])
def test_speckle_over_sixty_decibels_is_speckle(looks):
    heights = gaussian_filter(data.camera()[::2, ::2] / 255, 1)
    clean = 10 ** (6 * heights)
    image = clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)
    assert pnlm.estimate_noise(image).kind == "speckle"
    assert rms(np.log(pnlm.denoise(image).clip(0.1) / clean)) < 0.8 * rms(np.log(image / clean))


@pytest.mark.parametrize("density", [0.02, 0.1])
@pytest.mark.parametrize("slope", [1.0, 2.0, 4.0])
def test_stars_of_one_pixel_are_not_erased_in_silence(density, slope):
    random = np.random.default_rng(1)
    stars = (random.random((256, 256)) < density) * 20 * (1 + random.pareto(slope, (256, 256)))
    image = noisy(100 + stars, 1)
    with warnings.catch_warnings(record=True, action="always") as said:
        result = pnlm.denoise(image)
    is_faint = (stars > 0) & (stars < 40)
    kept = (result - 100)[is_faint].sum() / stars[is_faint].sum()
    assert kept > 0.9 or any("if detail is lost" in str(each.message) for each in said)


@given(st.integers(1, 9000), st.integers(1, 9000), st.integers(1, 50_000))
def test_the_sampled_lines_rise_within_the_frame_in_whole_blocks(height, width, patches):
    rows, columns, *_ = patch_grid(height, width, patches)
    assert (len(rows) // SIDE) * (len(columns) // SIDE) <= max(2 * patches, 4)
    for lines, size in (np.array(rows), height), (np.array(columns), width):
        assert lines[0] >= 0 and lines[-1] < size and (np.diff(lines) > 0).all()
        gaps = np.flatnonzero(np.diff(lines) > 1) + 1
        assert not (gaps % BLOCK).any() and not (lines[::BLOCK] % 2).any()
