"""Night photos keep their brightness in linear light, and very strong noise gets coarser scales."""

from dataclasses import replace
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
from scenes import as_bytes, grainy, noisy, rms, scene
from scipy.ndimage import convolve, gaussian_filter

import pnlm
from pnlm.tiles.regions import Box
from pnlm.vst import packed, tone_curve

GAINS = np.array([1.9, 1.0, 1.7])  # This is the white balance.


def encode(light):
    light = np.clip(light, 0, 1)
    return 255 * np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def expose(light, shot_gain=8e-3, seed=0):
    """Return linear RGB from a Bayer sensor with shot noise and read noise, after demosaicing."""
    y, x = np.indices(light.shape[:2])
    masks = np.eye(3)[y % 2 + x % 2]
    gains = masks @ GAINS
    mosaic = (light * masks).sum(2) / gains
    mosaic = gains * noisy(mosaic, np.sqrt(shot_gain * mosaic + shot_gain**2), seed)
    row = np.array([[-1, 2, 2, 2, -1]]) / 8
    across, down = (convolve(mosaic, kernel, mode="mirror") for kernel in (row, row.T))
    green = np.where(masks[..., 1], mosaic, across + down)
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., None] / 4
    return green[..., None] + convolve((mosaic - green)[..., None] * masks, tent, mode="mirror")


LIGHT = gaussian_filter((scene(192, 240, 3) / 300) ** 3 * [0.5, 0.4, 0.25], (2, 2, 0))
CLEAN, NIGHT = encode(LIGHT), as_bytes(encode(expose(LIGHT)))


@pytest.fixture(scope="module")
def model():
    return pnlm.estimate_noise(NIGHT)


def bias(image, clean=CLEAN):
    return (image - clean).mean((0, 1))


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_a_night_photo_is_as_bright_as_its_light(preset):
    result = pnlm.denoise(NIGHT, preset=preset)
    assert bias(NIGHT).max() < -2
    # Blue is often clipped at black here, and up to a level of its bias remains.
    assert (abs(bias(result)) < [0.4, 0.4, 1.1]).all()
    blurs = (gaussian_filter(NIGHT / 1, (s, s, 0)) for s in (1, 1.5, 2, 3, 4))
    assert rms(result, CLEAN) < 0.9 * min(rms(blurred, CLEAN) for blurred in blurs)


@pytest.mark.parametrize(
    ("scale", "dtype"), [(257, "u2"), (16, "u2"), (1 / 255, "f4"), (1, "f8"), (4095 / 255, "f4")]
)
def test_a_deeper_copy_is_corrected_too(scale, dtype):
    result = pnlm.denoise((NIGHT * float(scale)).astype(dtype))
    assert bias(result / scale) == pytest.approx(bias(pnlm.denoise(NIGHT)), abs=0.1)


def test_a_picture_without_levels_is_corrected_alike_in_any_units():
    image = encode(expose(LIGHT))
    results = [pnlm.denoise(image * white / 255) * 255 / white for white in (1, 255, 4095, 3e7)]
    assert max(rms(result, results[0]) for result in results) < 0.05
    assert abs(bias(results[0])).mean() < 0.5 * abs(bias(image)).mean()


def test_a_nearly_black_photo_is_corrected_although_its_variance_rises():
    light = LIGHT / 10
    image = as_bytes(encode(expose(light, 1e-2)))
    clipped = np.mean([expose(light, 1e-2, seed).clip(0) for seed in range(1, 40)], axis=0)
    expected = encode(light + tone_curve.CLIPPED_SHARE * (clipped - light))
    assert abs(bias(pnlm.denoise(image), expected).mean()) < 0.8


def test_a_grey_copy_keeps_its_mean():
    grey = as_bytes(NIGHT.mean(2))
    for image in grey, np.dstack([grey] * 3):
        assert pnlm.denoise(image).mean() == pytest.approx(grey.mean(), abs=0.3)


@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_demosaiced_linear_data_keeps_its_mean(dtype):
    light = 3 * LIGHT + 0.05
    image = (expose(light, 2e-2).clip(0, 1) * 65535).astype(dtype)
    found = pnlm.estimate_noise(image)
    assert found.sigma > tone_curve.STRONG_SIGMA[1] * 65535
    assert tone_curve.recognise(found, lambda: 65535) is None
    assert pnlm.denoise(image).mean() == pytest.approx(image.mean(), rel=0.01)


def test_added_noise_and_weak_noise_get_no_correction():
    weak = encode(expose(LIGHT, 2e-4))
    for image in grainy(CLEAN, 15, 0.8), noisy(CLEAN, 25), weak:
        assert tone_curve.recognise(pnlm.estimate_noise(as_bytes(image)), lambda: 255) is None


def test_a_stated_sigma_and_the_paper_do_not_brighten(model):
    for options in {"sigma": model.sigma}, {"preset": "paper", "noise": model, "search_size": 7}:
        assert pnlm.denoise(NIGHT, **options).mean() < NIGHT.mean() + 0.3


def test_the_correction_fades_in(model):
    curves = [
        tone_curve.recognise(replace(model, sigma=s), lambda: 255) for s in np.arange(4, 14, 0.1)
    ]
    weights = [curve.weight if curve else 0 for curve in curves]
    assert (weights[0], weights[-1]) == (0, 1) and abs(np.diff(weights)).max() < 0.05
    assert rms(pnlm.denoise(NIGHT, noise=model, strength=0.01), NIGHT) < 0.3


@pytest.mark.parametrize("sigma", [0.003, 0.015, 0.04])
@pytest.mark.parametrize("light", [0.004, 0.03, 0.2, 0.95])
def test_the_mean_of_encoded_noise_is_taken_back_to_its_light(light, sigma):
    samples = noisy(np.full((1, 1, 400, 400), light), sigma)
    values = encode(samples).astype(np.float32)
    light += tone_curve.CLIPPED_SHARE * (samples.clip(0).mean() - light)
    # Every pixel has the whole population's mean and standard deviation.
    mean, std = (np.full((1, 1, 4, 4), each) for each in (values.mean(), values.std()))
    box = Box((0, 0, 0), (1, 4, 4))
    corrected = tone_curve.ToneCurve(1, 255).correct(mean, std, box, box)
    assert corrected == pytest.approx(encode(light), abs=0.3 + float(values.std()) / 30)


def test_chunks_profiles_and_the_general_path_give_the_same_bits(model, tmp_path, monkeypatch):
    for each in model, replace(model, sigma=9.0):  # The second gets a part of the correction.
        expected = pnlm.denoise(NIGHT, noise=each, preset="fast")
        each.save(tmp_path / "noise.json")
        loaded = pnlm.NoiseModel.load(tmp_path / "noise.json")
        lazy = pnlm.denoise(da.from_array(NIGHT, (67, 81, 3)), noise=loaded, preset="fast")
        assert (lazy.compute() == expected).all()
        with monkeypatch.context() as patch:
            patch.setattr(packed, "supports", lambda samples: False)
            assert (pnlm.denoise(NIGHT, noise=each, preset="fast") == expected).all()


def test_missing_samples_stay_missing_and_do_not_spread(model):
    image = NIGHT.astype(np.float32)
    image[50:60, 70:75] = np.nan
    assert (np.isnan(pnlm.denoise(image, noise=model)) == np.isnan(image)).all()


def test_a_plain_wall_is_left_without_blotches():
    light = np.full((192, 192, 3), [0.06, 0.05, 0.04])
    image = as_bytes(encode(expose(light, 1e-2)))
    assert pnlm.denoise(image).std((0, 1)).max() < image.std((0, 1)).max() / 12


def test_the_coarser_scales_leave_faint_stars_most_of_their_flux():
    points = np.zeros((512, 512))
    points[12::24, 12::24] = 1
    stars = gaussian_filter(points, 0.9)
    stars *= 5 / stars.max()
    result, is_star = pnlm.denoise(noisy(stars, 1), 1), stars > 0.01
    assert (result[is_star] - result[~is_star].mean()).sum() > 0.67 * stars.sum()


def faint_blobs(amplitude):
    blobs = gaussian_filter(noisy(np.zeros((320, 320)), 1, seed=1), 10)
    return 100 + amplitude * blobs / blobs.std()


def test_white_noise_far_above_the_signal_is_averaged_widely():
    clean = faint_blobs(1)
    assert rms(pnlm.denoise(noisy(clean, 10), 10), clean) < 0.66  # One scale leaves 0.76.


@pytest.mark.filterwarnings("ignore::pnlm.DenoiseWarning")  # The stated σ is wrong on purpose.
def test_the_coarser_scales_fade_in():
    image = noisy(faint_blobs(5), 5)[:128, :128]
    results = [pnlm.denoise(image, sigma) for sigma in np.geomspace(6, 18, 40)]
    steps = [rms(a, b) for a, b in pairwise(results)]
    assert max(steps) < 0.1 * rms(results[0], results[-1])


def test_dask_finds_the_halo_of_the_coarser_scales():
    image = noisy(faint_blobs(1), 10)
    assert (pnlm.denoise(da.from_array(image, 110), 10).compute() == pnlm.denoise(image, 10)).all()
