"""Noise estimation and variance stabilisation."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scenes import as_bytes, best_blur_error, grainy, noisy, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.vst.transforms import Anscombe

ASTRONAUT, CAMERA = data.astronaut().astype(float), data.camera().astype(float)


@pytest.mark.parametrize("sigma", [15, 50])
@pytest.mark.parametrize("clean", [ASTRONAUT, ASTRONAUT.mean(2)], ids=["colour", "grey"])
def test_white_noise_even_when_clipped(clean, sigma):
    for image in noisy(clean, sigma), as_bytes(noisy(clean, sigma)), noisy(clean, sigma) + 1e9:
        model = pnlm.estimate_noise(image)
        assert (model.kind, model.sigma) == ("gaussian", pytest.approx(sigma, rel=0.03))


def test_noise_by_channel():
    image = noisy(ASTRONAUT, np.array([8, 16, 30]))
    assert np.sqrt(pnlm.estimate_noise(image).variance(100)) == pytest.approx([8, 16, 30], rel=0.08)


def test_a_channel_without_noise_is_left_alone():
    image = as_bytes(noisy(scene(128, 128, 3)))
    image[..., 2] = 7
    result = pnlm.denoise(image)
    assert (result[..., 2] == 7).all() and rms(result[..., 0], scene(128, 128, 3)[..., 0]) < 8


@pytest.mark.parametrize("add", [noisy, grainy], ids=["white", "grainy"])
@pytest.mark.parametrize("cover", ["bars", "border", "sky", "nan", "grey as RGB"])
def test_what_has_no_noise_does_not_move_the_estimate(add, cover):
    image = as_bytes(add(scene(400, 400) / 4 + 90, 10))
    expected, (y, x) = pnlm.estimate_noise(image).sigma, np.mgrid[:400, :400]
    covered = {
        "bars": np.where(abs(y - 200) > 101, 0, image),
        "border": np.where(np.maximum(abs(y - 200), abs(x - 200)) > 141, 255, image),
        "sky": np.where(y < 200 + 40 * np.sin(x / 30), 255, image),
        "nan": np.where(x > 203, np.nan, image),
        "grey as RGB": np.dstack([image] * 3),
    }[cover]
    assert pnlm.estimate_noise(covered).sigma == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("sigma", [None, 20])
def test_grey_saved_as_rgb_is_denoised_as_grey(sigma):
    grey = noisy(scene(128, 128))
    assert (
        rms(pnlm.denoise(np.dstack([grey] * 3), sigma), pnlm.denoise(grey, sigma)[..., None]) < 0.01
    )


def test_screenshots_and_line_art_are_left_as_they_are():
    page = Image.new("RGB", (480, 360), "white")
    pen = ImageDraw.Draw(page)
    pen.rectangle((0, 0, 480, 40), (30, 60, 120))
    for y in range(8, 350, 13):
        pen.text((5, y), "The quick brown fox jumps over 13 lazy dogs, again. " * 2, (20, 20, 20))
        pen.line((y, 360, 480, y), "red")
    for image in np.asarray(page), np.asarray(page.convert("L")), as_bytes(data.checkerboard()):
        assert (pnlm.denoise(image) == image).all()


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "grass", "gravel"])
def test_clean_photos_and_textures_are_hardly_touched(name):
    image = getattr(data, name)()
    assert pnlm.psnr(image, pnlm.denoise(image)) > 38


@pytest.mark.parametrize("name", ["gravel", "coins", "text"])
def test_a_soft_clean_scene_is_not_taken_for_coarse_grain(name):
    image = as_bytes(gaussian_filter(getattr(data, name)().astype(float), 2))
    assert rms(pnlm.denoise(image), image) < 0.5 * rms(gaussian_filter(image * 1.0, 1), image)


def test_a_clean_alpha_does_not_make_white_noise_look_coarse():
    image = np.dstack([noisy(ASTRONAUT), CAMERA])
    assert pnlm.estimate_noise(image).kind == "gaussian"


@pytest.mark.parametrize("peak", [0.3, 2, 100])
def test_photon_counts_however_sparse(peak):
    clean = CAMERA * peak / 255
    counts = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    model = pnlm.estimate_noise(counts)
    assert (model.kind, model.sigma) == ("poisson", pytest.approx(clean.mean() ** 0.5, rel=0.15))
    error = rms(pnlm.denoise(counts.astype(float)), clean)
    assert error < 0.5 * rms(counts, clean) and error < 0.97 * best_blur_error(counts, clean)


def test_poisson_gaussian_with_a_black_level():
    clean, random = CAMERA / 4 + 1, np.random.default_rng(0)
    image = 5 * random.poisson(clean) + random.normal(300, 6, clean.shape)
    model = pnlm.estimate_noise(image)
    assert model.kind == "poisson"
    assert model.variance([350, 550])[:, 0] == pytest.approx([286, 1286], rel=0.1)
    truth = 5 * clean + 300
    as_if_level = rms(pnlm.denoise(image, noise="gaussian"), truth)
    assert rms(pnlm.denoise(image), truth) < min(0.97 * as_if_level, 10.4)


@pytest.mark.parametrize("photons", [0.5, 2, 30])
def test_the_inverse_transform_is_unbiased(photons):
    x = 3.0 * np.random.default_rng(0).poisson(photons, (1, 1, 1, 400_000)) + 50
    transform = Anscombe(pnlm.NoiseModel("poisson", 1, (50, 51), ((0, 3),), ((1,) * 8,), False))
    mean = transform.inverse(transform.forward(x).mean(keepdims=True))
    assert (mean.item() - 50) / 3 == pytest.approx(photons, abs=0.03)


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize("blur", [0.8, 1.8])
def test_correlated_noise(blur, preset):
    clean = ASTRONAUT[:256, 100:420]
    image = grainy(clean, 12, blur)
    model = pnlm.estimate_noise(image)
    assert (model.kind, model.sigma) == ("camera", pytest.approx(12, rel=0.3))
    error = rms(pnlm.denoise(image, preset=preset), clean)
    assert error < 0.72 * 12 and error < 0.8 * best_blur_error(image, clean)


@pytest.mark.parametrize("level", [5, 20, 245])
def test_clipping_leaves_no_bias(level):
    image = as_bytes(noisy(np.full((200, 200), level), 30))
    assert abs(image.mean() - level) > 4
    assert pnlm.denoise(image, 30).mean() == pytest.approx(level, abs=1.5)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "best"}, {"method": "pjsnlm"}, {"method": "pnlem"}], ids=str
)
def test_a_sigma_map_with_zeros(options):
    clean, deviation = scene(48, 128), np.maximum(np.linspace(-10, 40, 128), 0) * np.ones((48, 1))
    image = noisy(clean, deviation)
    result = pnlm.denoise(image, deviation, **options)
    assert (result == image)[deviation == 0].all()
    assert rms(result, clean) < 0.85 * rms(pnlm.denoise(image, rms(deviation), **options), clean)
    assert (pnlm.denoise(image, 0 * deviation, **options) == image).all()


@pytest.mark.parametrize("sigma", [None, 10])
def test_impulses(sigma):
    clean, chance = CAMERA[:256, 128:384], np.random.default_rng(1).random((256, 256))
    plain = as_bytes(noisy(clean, 10))
    image = np.where(chance < 0.025, 0, np.where(chance > 0.975, 255, plain))
    floor = rms(pnlm.denoise(plain, sigma), clean)
    assert rms(pnlm.denoise(image, sigma, impulses=True), clean) < 1.6 * floor
    assert rms(pnlm.denoise(image, 10), clean) > 4 * floor  # off by default


VERSION_1 = """{"format": "pnlm-noise-profile", "version": 1, "kind": "poisson", "sigma": 10,
 "levels": [20, 220], "relative_variances": [[0.5, 2.5]], "spectra": [[1, 1, 1, 1, 1, 1, 1, 1]],
 "opponent": false}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_profiles_open(tmp_path, encoding):
    (tmp_path / "p.json").write_bytes(VERSION_1.replace("\n", "\r\n").encode(encoding))
    model = pnlm.NoiseModel.load(tmp_path / "p.json")
    assert (model.kind, model.sigma, model.variance(320)[0]) == ("poisson", 10, 350)


def test_a_saved_profile_gives_the_same_result(tmp_path):
    image = grainy(scene(128, 128, 3))
    pnlm.estimate_noise(image).save(tmp_path / "p.json")
    assert (pnlm.denoise(image, noise=tmp_path / "p.json") == pnlm.denoise(image)).all()


@pytest.mark.parametrize("field", [*json.loads(VERSION_1), "sigam"])
@pytest.mark.parametrize("value", [None, "x", -1, [[]], float("nan")], ids=str)
def test_a_wrong_profile_names_the_field(tmp_path, field, value):
    (tmp_path / "p.json").write_text(json.dumps(json.loads(VERSION_1) | {field: value}))
    with pytest.raises(ValueError, match=f'p.json: field "{field}"'):
        pnlm.NoiseModel.load(tmp_path / "p.json")


@pytest.mark.parametrize("shape", ["rectangle", "ellipse", "line"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_drawing_has_no_noise_until_some_is_added(shape, mode):
    random = np.random.default_rng(0)
    for size in random.integers(64, 300, (6, 2)):
        picture = Image.new("RGB", tuple(size), "grey")
        for _ in range(4):
            corners = np.sort(random.integers(0, size, (2, 2)), 0).ravel().tolist()
            colour = tuple(random.integers(30, 225, 3).tolist())
            getattr(ImageDraw.Draw(picture), shape)(corners, fill=colour)
        drawing = np.asarray(picture.convert(mode))
        assert pnlm.estimate_noise(drawing).sigma == 0
        # In the smallest pictures, nearly every patch holds an edge.
        expected = pytest.approx(2, rel=0.2 if size.prod() > 8000 else 0.45)
        assert pnlm.estimate_noise(as_bytes(noisy(drawing, 2))).sigma == expected
