"""The noise is measured in the featureless area that the user points at."""

import json
import warnings

import imageio.v3 as iio
import numpy as np
import pytest
import vendors
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from scenes import as_bytes, noisy, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm
from pnlm.noise.estimation import network
from pnlm.noise.estimation.flat_area import measure_area

AREA = np.s_[8:88, 100:180]


def with_flat_area(channels=None):
    clean = scene(192, 192, channels) if channels else scene(192, 192)
    ramp = 90 + np.add.outer(np.arange(80) / 3, np.arange(80) / 2)
    clean[AREA] = ramp[..., None] if channels else ramp
    return clean


def grain(shape, blur, seed=0):
    values = gaussian_filter(noisy(np.zeros(shape), 1, seed), blur)
    return values / values.std()


def measured(image, region=AREA, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        model = pnlm.estimate_noise(image, noise_region=region, **options)
    return model, " ".join(str(each.message) for each in heard)


@given(st.floats(1e-3, 1e3), st.floats(-50, 50), st.floats(-2, 2), st.integers(0, 9))
def test_white_noise_on_any_gradient_has_its_sigma(sigma, slope, curvature, seed):
    y, x = np.indices((64, 64))
    surface = sigma * (slope * x + curvature * (y - 20) ** 2)
    model, said = measured(noisy(surface, sigma, seed), np.s_[:, :])
    assert (model.kind, said) == ("gaussian", "") and model.sigma == pytest.approx(sigma, rel=0.04)


@pytest.mark.parametrize("blur", [(0, 0, 0), (1, 1, 0), (2.5, 2.5, 1), (0, 2, 0)])
def test_an_area_is_nearly_as_good_as_all_the_true_noise(monkeypatch, blur):
    clean = with_flat_area(3)
    image = clean + (noise := 10 * grain(clean.shape, blur))
    with monkeypatch.context() as patched:
        patched.setattr(network, "evaluate", None)
        error = rms(pnlm.denoise(image, noise_region=AREA), clean)
    ideal = rms(pnlm.denoise(image, noise=measure_area([noise]).model), clean)
    blurred = min(rms(gaussian_filter(image, (s, s, 0)), clean) for s in (0.5, 1, 2))
    assert error < min(1.08 * ideal, 0.85 * blurred)


def test_the_correlation_of_the_channels_is_measured():
    model, _ = measured(
        100 + noisy(np.zeros((192, 192, 1)), 10) + noisy(np.zeros((192, 192, 3)), 2, 1)
    )
    assert np.square(model.sigma * model.psd().deviations) == pytest.approx([304, 4, 4], rel=0.1)


def test_an_unfit_area_is_named():
    image = noisy(with_flat_area(), 5)
    assert "too small" in measured(image, np.s_[8:28, 100:120])[1]
    assert "clipped" in measured(as_bytes(image + 120))[1]
    y, x = np.indices(image.shape)
    for feature in 25 * (x - y > 95), 40 * (y == 50), 80 * (np.hypot(y - 40, x - 130) < 2):
        assert "an edge, a line or a spot" in measured(image + feature)[1]
    image[AREA] = 7
    assert "holds no noise" in measured(image)[1]


@pytest.mark.parametrize(
    "options",
    [
        {"noise_region": np.s_[8:88, 100:200]},
        {"noise_region": np.s_[8:8, :]},
        {"noise_region": np.s_[8:10, :]},
        {"noise_region": np.s_[::2, :]},
        {"noise_region": (1, 2, 3, 4)},
        {"noise_region": AREA, "sigma": 5},
        {"noise_region": AREA, "noise": "poisson"},
    ],
)
def test_a_wrong_area_is_refused(options):
    with pytest.raises(ValueError, match="noise_region"):
        pnlm.denoise(noisy(with_flat_area()), **options)


def test_the_busy_planes_of_a_stack_do_not_count():
    stack = noisy(np.stack([with_flat_area()] * 3 + [scene(192, 192)] * 3), 5)
    model, said = measured(stack)
    assert model.sigma == pytest.approx(5, rel=0.03) and not said


@pytest.mark.parametrize("turn", range(1, 9))
def test_the_flag_counts_in_the_picture_as_it_is_shown(cli, turn):
    (exif := Image.Exif())[274] = turn
    y, x = np.indices((120, 160))
    Image.fromarray(as_bytes(noisy(128 + 0 * y, 3 + y / 12 + x / 8))).save("in.png", exif=exif)
    shown = np.asarray(ImageOps.exif_transpose(Image.open("in.png")))
    facts = json.loads(cli("estimate", "in.png", "--noise-region", "4,10,40,50", "--json").out)
    assert facts["sigma"] == pytest.approx(shown[10:60, 4:44].std(), rel=0.01)
    assert (
        "reaches beyond" in cli("estimate", "in.png", "--noise-region", "130,130,40,40", code=1).err
    )


def test_a_saved_area_is_a_profile(cli):
    iio.imwrite("in.png", as_bytes(with_flat_area(3) + 8 * grain((192, 192, 3), (1.5, 1.5, 0))))
    cli("estimate", "in.png", "--noise-region", "100,8,80,80", "--save", "p.json")
    cli("denoise", "in.png", "a.png", "--noise-region", "100,8,80,80")
    cli("denoise", "in.png", "b.png", "--noise", "p.json")
    assert np.array_equal(iio.imread("a.png"), iio.imread("b.png"))
    cli("denoise", "in.png", "c.png", "--noise-region", "100,8,80", code=2)


def test_a_raw_file_keeps_its_dependence_on_brightness(cli):
    light = np.kron([[100, 1600], [400, 3000]], np.ones((96, 96)))
    vendors.write_dng(
        "in.dng", (vendors.BLACK + np.random.default_rng(0).poisson(light)).astype("u2")
    )
    (model,) = json.loads(cli("estimate", "in.dng", "--noise-region", "8,8,70,70", "--json").out)[
        "models"
    ]
    assert model["gain"] == pytest.approx([1], rel=0.15)


def test_a_videos_chroma_is_measured_in_the_same_place(cli):
    luma, chroma = (
        128 + np.pad(noisy(np.zeros((n, n)), s), (0, n)) for n, s in ((64, 12), (32, 5))
    )
    frame = b"FRAME\n" + b"".join(as_bytes(each).tobytes() for each in (luma, chroma, chroma))
    with open("in.y4m", "wb") as file:
        file.write(b"YUV4MPEG2 W128 H128 F25:1 It C420\n" + frame * 2)
    cli(
        "denoise",
        "in.y4m",
        "out.y4m",
        "--noise-region",
        "0,0,64,64",
        "--report",
        "r.json",
        "--preset",
        "fast",
    )
    with open("r.json") as report:
        assert [each["sigma"] for each in json.load(report)["noise"]] == pytest.approx(
            [12, 5, 5], rel=0.1
        )
