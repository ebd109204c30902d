"""Tests of the estimator on the noise of particular fields, and of noise with a direction.

The images are made here, independently of the simulator on which the estimator was trained.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import best_blur_error, noisy, rms, scene
from scipy.ndimage import binary_erosion, gaussian_filter
from scipy.signal import lfilter
from skimage import data
from skimage.transform import iradon, radon

import pnlm
from pnlm.noise.psd import NoisePSD

CAT = data.chelsea().mean(2)[:256, :256]
PROFILE = json.loads((Path(__file__).parents[1] / "stored" / "profile-3.json").read_text())


def smeared(axis, correlation=0.6):
    """Return noise of σ 15 whose neighbours along one axis have the given correlation."""
    noise = lfilter([1], [1, -correlation], noisy(0 * CAT, 1), axis)
    return 15 * noise / noise.std()


@pytest.mark.parametrize("axis", [0, 1])
def test_smeared_noise_is_measured_with_its_direction(axis):
    model = pnlm.estimate_noise(CAT + smeared(axis))
    (covariance,) = model.psd().covariances()
    centre = len(covariance) // 2
    neighbours = covariance[centre + 1, centre], covariance[centre, centre + 1]
    assert model.sigma == pytest.approx(15, rel=0.12)
    # The true correlation is 0.6. One ratio per band, fitted to the noise itself, gives 0.49.
    assert neighbours[axis] == pytest.approx(0.49, abs=0.06)
    assert neighbours[1 - axis] == pytest.approx(0, abs=0.12)


def test_the_direction_improves_the_result_and_survives_a_profile(tmp_path):
    clean = gaussian_filter(CAT, 2)
    image = clean + smeared(0, 0.75)
    model = pnlm.estimate_noise(image)
    model.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["version"] == 3
    assert pnlm.NoiseModel.load(tmp_path / "p.json") == model
    isotropic = pnlm.denoise(image, noise=replace(model, anisotropy=()))
    assert rms(pnlm.denoise(image, noise=model), clean) < 0.97 * rms(isotropic, clean)


def test_stripes_in_the_scene_give_the_noise_no_direction():
    assert not pnlm.estimate_noise(noisy(data.brick()[:256, :256].astype(float), 10)).anisotropy


def test_anisotropy_is_the_log_ratio_of_the_axes_and_keeps_the_variance():
    psd = NoisePSD.from_radial(np.ones((1, 8)), [2.0] * 8)
    assert np.log(psd.power[0, 0, 1:] / psd.power[0, 1:, 0]) == pytest.approx(2)
    assert psd.deviations == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"anisotropy": None},
        {"anisotropy": [1] * 7},
        {"anisotropy": [11] * 8},
        {"anisotropy": [-11] * 8},
        {"anisotropy": [float("nan")] * 8},
    ],
    ids=str,
)
def test_a_wrong_anisotropy_is_named(tmp_path, change):
    (tmp_path / "p.json").write_text(json.dumps(PROFILE | change))
    with pytest.raises(ValueError, match='field "anisotropy"'):
        pnlm.NoiseModel.load(tmp_path / "p.json")


@pytest.mark.parametrize("kernel", ["ramp", "hann"])
def test_ct_after_filtered_back_projection(kernel):
    y, x = np.mgrid[-1:1:160j, -1:1:160j]
    body = np.hypot(x / 0.9, y / 0.7) < 1
    density = body + 0.8 * (np.hypot(x - 0.4, y) < 0.12) + 0.05 * (np.hypot(x + 0.3, y) < 0.2)
    expected = 1e5 * np.exp(-0.03 * radon(density))
    counts = np.random.default_rng(0).poisson(expected)
    clean, image = (
        1000 * iradon(-np.log(each / 1e5) / 0.03, filter_name=kernel) - 1000
        for each in (expected, counts)
    )
    result, inside = pnlm.denoise(np.rint(image).astype("i2")), binary_erosion(body, iterations=3)
    error = rms(result[inside], clean[inside])
    assert error < 0.65 * rms(image[inside], clean[inside])
    assert error < 0.9 * best_blur_error(image, clean, inside)


@pytest.mark.parametrize("sigma", [0, 1])
def test_crowded_stars_are_not_taken_for_noise(sigma):
    random = np.random.default_rng(0)
    stars = (random.random((256, 256)) < 0.2) * 30 * (1 + random.pareto(1.2, (256, 256)))
    image = noisy(100 + gaussian_filter(stars, 0.6), sigma)
    # The faintest stars have a peak of 13.
    assert pnlm.estimate_noise(image).variance(np.median(image)) < 2**2


def test_masked_mri_that_is_noisier_in_the_middle():
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    brain, clean = np.hypot(y, x) < 0.85, 300 + 2 * gaussian_filter(CAT, 1.5)
    sigma = 10 + 25 * np.exp(-(x * x + y * y) / 0.3)
    real, imaginary = np.random.default_rng(0).normal(0, sigma, (2, 256, 256))
    image = (np.hypot(clean + real, imaginary) * brain).astype("i2")
    informed = pnlm.denoise(image, sigma * brain)
    error = rms(pnlm.denoise(image)[brain], clean[brain])
    assert error < 1.15 * rms(informed[brain], clean[brain])
    assert error < 0.6 * best_blur_error(image, clean, brain)


def test_a_flat_field_has_no_variance_function():
    model = pnlm.estimate_noise(np.random.default_rng(0).poisson(40, (256, 256)).astype("f4"))
    assert (model.kind, model.sigma) == ("gaussian", pytest.approx(40**0.5, rel=0.04))


def test_a_bright_scatterer_in_speckle_is_not_brightened():
    image = np.random.default_rng(0).gamma(3, 1 / 3, (128, 128)) * scene(128, 128)
    image[60:63, 60:63] = 50_000
    result = pnlm.denoise(image, noise="speckle")
    assert result[60:63, 60:63] == pytest.approx(50_000, rel=0.02)
