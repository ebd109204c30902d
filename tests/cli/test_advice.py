"""Each piece of advice that pnlm can give is followed, and must improve the result."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import tifffile
from scenes import as_bytes, grainy, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm import api
from pnlm.diagnostics import Kind
from pnlm.noise.estimation.sample import PatchSample
from pnlm.noise.model import as_profile, white
from pnlm.pipeline.noise import estimated_noise
from pnlm.pipeline.noise.second_opinion import lower_if_implausible

CAMERA = data.camera()[::2, ::2].astype(float)
SCENE = scene(96, 112)
# These kinds only say what happened. They suggest nothing that could improve the result.
WITHOUT_ADVICE = {
    Kind.CONSTANT_IMAGE,
    Kind.ASSUMED_NOISE,
    Kind.MODEL_LOWERED,
    Kind.DENSE_PEAKS,
    Kind.IGNORED_BY_METHOD,
    Kind.IGNORED_WITHOUT_COLOUR,
    Kind.SINGLE_PLANE,
    Kind.SINGLE_VOLUME,
    Kind.PADDING,
    Kind.VOLUMES_ALONE,
    Kind.BILEVEL,
    Kind.IGNORED_WIDTH,
    Kind.NOT_AS_PUBLISHED,
}


class Situation(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    options: dict | None = None
    estimate: pnlm.NoiseModel | None = None  # This stands in for a wrong answer of the network.


def star_field(density, seed=0):
    random = np.random.default_rng(seed)
    fluxes = 25 * np.minimum(random.pareto(1.1, (192, 192)) + 1, 3000)
    return 100 + gaussian_filter((random.random(fluxes.shape) < density) * fluxes, 0.55)


def unnoticed_noise():
    clean = 4 * SCENE  # These are 10 bits in a 16-bit file.
    clean[:32, :32] = 300  # This area is featureless.
    return Situation(noisy(clean, 8).round().astype("u2"), clean, estimate=white(0, 1))


def sparse_counts():
    return Situation(np.random.default_rng(0).poisson(CAMERA / 600).astype("u1"), CAMERA / 600)


def fine_weave():
    """This print on woven cloth alternates as a mosaic does, but has strokes of one pixel."""
    y, x = np.indices((128, 256))
    clean = data.page()[:128, :256] + 28.0 * ((y + x) % 2)
    return Situation(noisy(clean, 12), clean)


def skewed_noise():
    """It is real noise, but as one-sided as a field of faint stars."""
    noise = np.random.default_rng(0).gamma(0.7, size=SCENE.shape) - 0.7
    ramp = np.indices(SCENE.shape).sum(0)
    return Situation(ramp + 3 * noise, ramp, estimate=white(2.5, 1))


def hot_pixels():
    is_hot = np.random.default_rng(1).random(SCENE.shape) < 0.01
    return Situation(noisy(SCENE) + 1000 * is_hot, SCENE)


def channels_first():
    clean = np.moveaxis(scene(96, 112, 3), -1, 0)
    return Situation(noisy(clean), clean)


def thick_slices():
    clean = gaussian_filter(noisy(np.zeros((10, 64, 64)), 350, 5), (2, 2.5, 2.5))
    return Situation(noisy(clean, 15), clean, {"sigma": 15, "spacing": (2, 1, 1)})


def two_models():
    with open("two.json", "w") as file:
        file.write(as_profile([white(8, 1), white(20, 1)]))
    return Situation(noisy(SCENE), SCENE, {"noise": "two.json"})


def woven_picture():
    y, x = np.indices(CAMERA.shape)
    clean = CAMERA + 9 * np.sin(0.9 * x + 0.3 * y)
    return Situation(noisy(clean, 6), clean)


def among_stars(density, sigma, estimate=8):
    stars = star_field(density)
    return Situation(noisy(stars, sigma), stars, estimate=white(estimate, 1))


SITUATIONS = {
    Kind.NO_NOISE: unnoticed_noise,
    Kind.EMPTY_PROFILE: lambda: Situation(noisy(SCENE), SCENE, {"noise": white(0, 1)}),
    Kind.PROFILE_UNITS: lambda: Situation(noisy(SCENE), SCENE, {"noise": white(0.1, 1)}),
    Kind.SIGMA_UNITS: lambda: Situation(noisy(SCENE) / 255, SCENE / 255, {"sigma": 20}),
    Kind.LITTLE_REMOVED: lambda: Situation(noisy(SCENE), SCENE, estimate=white(6, 1)),
    Kind.MODEL_REJECTED: skewed_noise,
    Kind.PERIODIC_PATTERN: woven_picture,
    Kind.CLIPPED_NOISE: lambda: Situation(
        as_bytes(noisy(CAMERA, 80)), CAMERA, {"sigma": 80, "preset": "paper"}
    ),
    Kind.OUT_OF_RANGE: lambda: Situation(noisy(4 * SCENE), 4 * SCENE, {"dtype": "uint8"}),
    Kind.FEW_LEVELS: lambda: Situation(noisy(SCENE) / 255, SCENE / 255, {"dtype": "uint8"}),
    Kind.NEGATIVE_MAGNITUDES: lambda: Situation(
        noisy(SCENE - 120), SCENE - 120, {"noise": "rician"}
    ),
    Kind.OUTLIERS: hot_pixels,
    Kind.ROUNDING: sparse_counts,
    Kind.GUESSED_MOSAIC: fine_weave,
    Kind.DOUBTFUL_AXES: channels_first,
    Kind.IGNORED_WITHOUT: thick_slices,
    Kind.ALL_GRAIN_KEPT: lambda: Situation(noisy(SCENE), SCENE, {"keep_grain": 1}),
    Kind.IGNORED_MODELS: two_models,
    Kind.FAINT_MASK: lambda: Situation(noisy(SCENE), SCENE, {"mask": np.full(SCENE.shape, 255)}),
}


def denoise_and_listen(monkeypatch, image, **options):
    heard = []
    monkeypatch.setattr(api, "warn", heard.extend)
    return pnlm.denoise(image, **options), {each.kind: each for each in heard}


def test_every_kind_of_advice_has_a_situation():
    tested_apart = Kind.IGNORED_DRIFT, Kind.TOO_LITTLE_UNMASKED, Kind.UNSURE
    of_areas = Kind.BLANK_AREA, Kind.SMALL_AREA, Kind.CLIPPED_AREA, Kind.AREA_WITH_EDGE
    assert set(Kind) == {*SITUATIONS, *WITHOUT_ADVICE, *tested_apart, *of_areas}


@pytest.mark.parametrize("kind", SITUATIONS, ids=lambda kind: kind.name)
def test_following_the_advice_improves_the_result(kind, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    image, clean, options, estimate = SITUATIONS[kind]()
    options = options or {}
    if estimate:
        monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: estimate)
    first, heard = denoise_and_listen(monkeypatch, image, **options)
    names_the_cause_first = (
        Kind.IGNORED_WITHOUT,
        Kind.ALL_GRAIN_KEPT,
        Kind.OUT_OF_RANGE,
        Kind.FEW_LEVELS,
    )
    suggestions = heard[kind].options[kind in names_the_cause_first :]
    assert suggestions
    for name, value in suggestions:  # An option without a value is one to leave out.
        value = np.s_[:32, :32] if name == "noise_region" else value
        advised = {key: each for key, each in (options | {name: value}).items() if each is not None}
        second, _ = denoise_and_listen(monkeypatch, image, **advised)
        assert rms(second, clean) < 0.97 * rms(first, clean), name


@pytest.mark.parametrize(("estimated", "advice"), [(8, 0), (32, 1)], ids=["too low", "too high"])
def test_one_of_the_strengths_for_an_unsure_estimate_helps(monkeypatch, estimated, advice):
    image, model = noisy(CAMERA, 16), white(estimated, 1)
    doubtful = replace(model, interval=(estimated / 1.8, estimated * 1.8))
    monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: doubtful)
    first, heard = denoise_and_listen(monkeypatch, image)
    second, then = denoise_and_listen(
        monkeypatch, image, **dict([heard[Kind.UNSURE].options[advice]])
    )
    assert rms(second, CAMERA) < 0.9 * rms(first, CAMERA) and Kind.UNSURE not in then


def test_more_strength_is_not_advised_where_it_would_erase_stars(monkeypatch):
    clean = star_field(0.25)
    image = noisy(clean, 8)
    monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: white(8, 1))
    first, heard = denoise_and_listen(monkeypatch, image)
    assert list(heard) == [Kind.DENSE_PEAKS] and not heard[Kind.DENSE_PEAKS].options
    assert rms(denoise_and_listen(monkeypatch, image, strength=2)[0], clean) > rms(first, clean)


def test_a_stream_is_better_without_a_profile_that_drifts(cli):
    clean = np.stack([scene(48, 64)] * 20)
    clip = as_bytes(noisy(clean, np.linspace(6, 30, 20)[:, None, None]))
    frames = b"".join(b"FRAME\n" + frame.tobytes() for frame in clip)
    with open("in.y4m", "wb") as file:
        file.write(b"YUV4MPEG2 W64 H48 F25:1 Ip Cmono\n" + frames)
    cli("estimate", "in.y4m", "--save", "p.json")
    assert "leave --noise out" in cli("denoise", "in.y4m", "a.y4m", "--noise", "p.json").err
    cli("denoise", "in.y4m", "b.y4m")
    last_frames = (np.fromfile(name, "u1")[-48 * 64 :] for name in ("a.y4m", "b.y4m"))
    with_profile, without = (rms(frame, clean[-1].ravel()) for frame in last_frames)
    assert without < 0.9 * with_profile


@pytest.mark.parametrize("name", ["grass", "text", "checkerboard", "coffee"])
@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("u2", 4), ("f4", 1e-5)])
def test_strength_2_is_visible_and_a_suggested_sigma_is_harmless(monkeypatch, name, dtype, scale):
    image = (getattr(data, name)()[:160, :192] * float(scale)).astype(dtype)
    monkeypatch.setattr(
        estimated_noise, "estimate", lambda sample, *_, **__: white(0, sample.channels)
    )
    _, heard = denoise_and_listen(monkeypatch, image)
    sigma = dict(heard[Kind.NO_NOISE].options)["sigma"]
    assert 0 < rms(pnlm.denoise(image, sigma), image) < 0.02 * np.ptp(image)
    result, heard = denoise_and_listen(monkeypatch, image, strength=2)
    assert Kind.ASSUMED_NOISE in heard and 0.25 * scale < rms(result, image) < 20 * scale


@pytest.mark.parametrize("strength", [1, 2])
def test_a_constant_image_gets_no_advice(strength):
    with pytest.warns(pnlm.DenoiseWarning, match="since the image is constant$"):
        pnlm.denoise(np.full((40, 40), 3.0), strength=strength)


@pytest.mark.parametrize("seed", range(3))
def test_the_second_opinion_refuses_to_erase_stars(seed):
    sample = PatchSample.of([noisy(star_field(0.1, seed), 1)[..., None]], None)
    assert lower_if_implausible(white(30, 1), sample).sigma < 2


def test_a_lowered_model_is_reported_and_still_removes_noise(monkeypatch):
    image, clean, _, estimate = among_stars(0.01, 1.3)
    monkeypatch.setattr(estimated_noise, "estimate", lambda *_, **__: estimate)
    result, heard = denoise_and_listen(monkeypatch, image)
    assert heard[Kind.MODEL_LOWERED].figures["lowered"] == pytest.approx(1.3, rel=0.4)
    assert rms(result, clean) < 0.5 * min(rms(image, clean), rms(pnlm.denoise(image, 8), clean))


@pytest.mark.parametrize("kind", ["white", "grainy", "photons", "speckle", "rician"])
def test_the_second_opinion_accepts_real_noise_however_skewed(kind):
    random = np.random.default_rng(0)
    image = {
        "white": noisy(CAMERA),
        "grainy": grainy(CAMERA),
        "photons": random.poisson(CAMERA / 200) * 7.0 + noisy(0 * CAMERA, 1),
        "speckle": (CAMERA + 5) * random.exponential(size=CAMERA.shape),
        "rician": np.hypot(noisy(CAMERA / 8), noisy(0 * CAMERA, seed=1)),
    }[kind]
    with warnings.catch_warnings(action="error"):
        model = pnlm.estimate_noise(image)
    sample = PatchSample.of([image[..., None]], None)
    assert model.sigma > 0 and lower_if_implausible(model, sample) == model


def test_messages_use_the_users_terms(cli):
    tifffile.imwrite("scan.tif", (grainy(CAMERA, 8) + 1000).astype("u2"))
    said = cli("denoise", "scan.tif", "out.tif").err + cli("estimate", "scan.tif").out
    assert "correlated noise" in said and "camera" not in said and "%" not in said
    tifffile.imwrite("photo.tif", photo())
    assert "% of full scale" in cli("estimate", "photo.tif").out
