"""The estimate for raw data is right on sharp, bright scenes, and physics checks it."""

import json

import numpy as np
import pytest
import vendors
from scenes import noisy
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.mosaics import bayer
from pnlm.noise.estimation import sensor
from pnlm.noise.estimation.sample import PatchSample
from pnlm.noise.model import FLAT, NoiseModel, white
from pnlm.pipeline.noise import estimated_noise

GAIN, READ_NOISE, BLACK, WHITE = 0.15, 2, vendors.BLACK, 4095
NOISE_PROFILE = 51041
LEVELS = np.array([700, 1500])
TRUE_VARIANCES = GAIN * (LEVELS - BLACK) + READ_NOISE**2


def daylight(shift=0):
    """Return a well-exposed mosaic. Its scene is sharp, and has lost a photo's own noise."""
    scene = pnlm.denoise(data.astronaut() / 1, 4)[shift:, shift:]
    y, x = np.indices(scene.shape[:2])
    light = (
        3500
        * (gaussian_filter((scene / 255).clip(0) ** 2.2, (0.5, 0.5, 0)) * [0.5, 1, 0.6])[
            y, x, y % 2 + x % 2
        ]
    )
    return np.rint(noisy(BLACK + light, np.sqrt(GAIN * light + READ_NOISE**2))).astype("u2")


@pytest.mark.parametrize("shift", [0, 8, 26])
def test_a_sharp_and_bright_mosaic_gets_its_sensors_noise(shift):
    model = pnlm.estimate_noise(daylight(shift), mosaic=True)
    assert model.kind == "poisson"
    assert model.variance(LEVELS)[:, 0] == pytest.approx(TRUE_VARIANCES, rel=0.3)


def test_the_classical_measurement_is_unbiased_on_pure_noise():
    sample = PatchSample.of([noisy(np.full((512, 512, 1), 100.0), 3)], None)
    assert sensor.measure(sample.patches[0], None).variance.mean() == pytest.approx(9, rel=0.06)


def test_the_pattern_goes_and_the_noise_stays():
    mosaic = noisy(np.tile([[400.0, 900], [900, 500]], (64, 64)), 10)
    mosaic[0, 1] = WHITE
    patches = bayer.without_pattern(PatchSample.of([mosaic[..., None]], (0, WHITE))).patches
    assert np.argwhere(np.isnan(patches)).tolist() == [[0, 0, 0, 1]]
    assert (np.nanmean(patches), np.nanstd(patches)) == pytest.approx((675, 10), rel=0.02)


@pytest.mark.parametrize("wrong_sigma", [0, 0.2, 60])
def test_a_wrong_answer_of_the_network_is_corrected(monkeypatch, wrong_sigma):
    monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: white(wrong_sigma, 1))
    variances = pnlm.estimate_noise(daylight(), mosaic=True).variance(LEVELS)[:, 0]
    assert (abs(np.log(variances / TRUE_VARIANCES)) < np.log(3 if wrong_sigma > 1 else 1.5)).all()


@pytest.mark.parametrize(("stated", "expected"), [(None, 0.4), (1, 1), (50, 1), (-1, 0.4)])
def test_a_dngs_noise_profile_counts_as_far_as_the_samples_confirm_it(
    cli, monkeypatch, stated, expected
):
    image, span = daylight(), WHITE - BLACK
    right = pnlm.estimate_noise(image, mosaic=True)
    too_low = pnlm.NoiseModel(**vars(right) | {"sigma": right.sigma * 0.4**0.5})
    monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: too_low)
    numbers = np.array([GAIN / span, (READ_NOISE / span) ** 2]) * (stated or 0)
    tags = [(NOISE_PROFILE, "d", 2, tuple(numbers))] if stated else []
    vendors.write_dng("in.dng", image, [[0, 1], [1, 2]], tags)
    (found,) = json.loads(cli("estimate", "in.dng", "--json").out)["models"]
    variances = found["gain"][0] * LEVELS + found["intercept"][0]
    assert variances == pytest.approx(expected * TRUE_VARIANCES, rel=0.4)


def test_each_colour_of_a_plain_wall_gets_its_own_variance():
    clean = np.tile([[400.0, 1000], [1000, 100]], (128, 128))
    image = (10 * np.random.default_rng(0).poisson(clean / 10)).astype("u2")
    model = pnlm.estimate_noise(image, mosaic=True)
    assert model.variance([100, 1000])[:, 0] == pytest.approx([1000, 10000], rel=0.3)


def test_no_colour_is_too_dark_for_the_model():
    clean = np.tile([[0.1, 1], [1, 0.5]], (64, 64)) * np.linspace(3000, 9000, 128)
    sample = PatchSample.of([noisy(clean[..., None], 30)], None)
    steep = NoiseModel("poisson", 30, (2000, 6000), ((0.1, 1.9),), (FLAT,), False)
    model = sensor.follow_colours(
        steep, bayer.without_pattern(sample), bayer.sample_of_phases(sample)
    )
    assert steep.variance([300]) == 0 < model.variance([300])
    assert model.variance([4000]) == pytest.approx(steep.variance([4000]))
