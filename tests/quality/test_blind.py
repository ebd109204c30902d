"""Noise that nobody describes: the simulator, the estimator on it, and what pnlm then says."""

import io
import json
from functools import partial

import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image
from scenes import BLUR_WIDTHS, as_bytes, best_blur_error, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.noise.estimation import network
from simulator.families import CLEAN_FAMILIES, FAMILIES, simulate_image
from simulator.photos import PhotoSet

ALBUM = PhotoSet.validation_images(None)
CAT = data.chelsea().astype(float)
# Blotches resemble the scene, and a crowded field of stars is left nearly as it is. These are the
# least gains in dB, over the best blur and over the input.
LITTLE_TO_GAIN = {"blotches": (1, 1.5), "crowded stars": (0.2, 0.2)}


def made(family, number, side=128):
    return simulate_image(family, ALBUM, np.random.default_rng([7, number]), side)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_simulator_is_seeded(family):
    first, again, other = (made(family, number, 64).noisy for number in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


# A raw mosaic must be named as one, and test_sensor.py does that.
@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {*CLEAN_FAMILIES, "raw mosaic"}))
def test_every_family_gains(family):
    trials = [made(family, number) for number in range(6)]

    def mean_gain(denoise):
        ratios = [rms(t.noisy, t.clean) / rms(denoise(t.noisy), t.clean) for t in trials]
        return 20 * np.log10(ratios).mean()

    blur = partial(gaussian_filter, output=float, axes=(0, 1))
    best_blur = max(mean_gain(partial(blur, sigma=width)) for width in BLUR_WIDTHS)
    margin, least = LITTLE_TO_GAIN.get(family, (1, 2.5))
    assert mean_gain(partial(pnlm.denoise, dtype="f4")) > max(best_blur + margin, least)


def test_the_coefficients_are_small():
    assert network.FILE.stat().st_size < 400_000


@pytest.mark.parametrize(("kind", "quality"), [("JPEG", 70), ("JPEG", 95), ("WEBP", 85)])
def test_compressed_noise(kind, quality):
    Image.fromarray(as_bytes(noisy(CAT, 15))).save(file := io.BytesIO(), kind, quality=quality)
    image = np.asarray(Image.open(file))
    error = rms(pnlm.denoise(image), CAT)
    assert error < 0.65 * rms(image, CAT) and error < 0.92 * best_blur_error(image, CAT)


def test_the_estimate_has_no_cliff():
    grain = noisy(np.zeros((*CAT.shape[:2], 1)), 1)
    found = [pnlm.estimate_noise(CAT + sigma * grain).sigma for sigma in np.linspace(4, 12, 41)]
    assert (np.diff(found) > 0).all() and np.diff(found).max() < 1


def test_noise_that_varies_across_the_frame_and_through_a_stack():
    clean, deviation = CAT.mean(2), np.linspace(4, 28, CAT.shape[1])
    image = noisy(clean, deviation)
    informed = pnlm.denoise(image, deviation * np.ones_like(clean))
    error = rms(pnlm.denoise(image), clean)
    assert error < 1.05 * rms(informed, clean) and error < 0.92 * best_blur_error(image, clean)

    stack = noisy(np.stack([clean] * 6), np.linspace(5, 25, 6)[:, None, None])
    for plane, result in zip(stack, pnlm.denoise(stack), strict=True):
        assert rms(result, clean) < 1.08 * rms(pnlm.denoise(plane), clean)


def test_even_noise_gets_one_model_and_a_version_1_profile(tmp_path):
    pnlm.estimate_noise(noisy(np.stack([CAT.mean(2)] * 6), 15)).save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["version"] == 1


def test_finding_nothing_is_said(cli, tmp_path):
    (tmp_path / "in").mkdir()
    iio.imwrite("in/clean.png", as_bytes(data.checkerboard()))
    iio.imwrite("in/noisy.png", photo())
    (line,) = cli("denoise", "in/clean.png", "out.png", "-q").lines
    assert "found no noise" in line and "--strength" in line
    assert "no noise was found in 1" in cli("batch", "in", "out").lines[-1]


def test_a_sigma_above_the_measured_one_is_not_talked_down(cli):
    iio.imwrite("in.png", as_bytes(noisy(scene(128, 128), 3)))
    assert len(cli("denoise", "in.png", "out.png", "--sigma", 15).lines) == 1


def test_strength_acts_even_where_no_noise_was_found():
    image = data.coins()
    removed = [rms(pnlm.denoise(image, strength=strength), image) for strength in (1, 2, 4)]
    assert removed[0] < removed[1] < removed[2]


@pytest.mark.parametrize("shift", [0, 1])
def test_a_mosaic_is_found_and_denoised_by_phase(shift):
    light = (CAT / 255) ** 2.2 * [300, 700, 400]
    y, x = np.indices(light.shape[:2])
    clean = light[y, x, y % 2 + (x + shift) % 2]
    image = np.random.default_rng(0).poisson(clean).astype("u2")
    result = pnlm.denoise(image)
    assert rms(result, clean) < 0.75 * rms(image, clean)
    assert (result == pnlm.denoise(image, mosaic=True, threads=5)).all()
    assert (result != pnlm.denoise(image, mosaic=False)).any()


def test_stripes_and_slopes_are_no_mosaic():
    y, x = np.indices((128, 128))
    for image in noisy(scene(128, 128) + 30 * (y % 2), 5), noisy(9.0 * (x + y), 0.1):
        assert (pnlm.denoise(image, 5) == pnlm.denoise(image, 5, mosaic=False)).all()
