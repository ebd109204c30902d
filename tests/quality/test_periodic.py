"""A periodic pattern over a picture is found and removed, and one in the scene is kept."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scenes import as_bytes, best_blur_error, noisy, rms
from skimage import data

import pnlm

CAT = data.chelsea().astype(float)
PROFILE = json.loads((Path(__file__).parents[1] / "stored" / "profile-4.json").read_text())


def screen(period, angle, count=2, shape=CAT.shape[:2]):
    """Return the sum of sinusoids of amplitude 1 at equal angles, as (y, x, 1)."""
    y, x = np.indices(shape) * 2 * np.pi / period
    angles = angle + np.pi * np.arange(count) / count
    return sum(np.cos(x * np.cos(a) + y * np.sin(a) + a) for a in angles)[..., None]


@pytest.mark.parametrize(
    ("period", "angle", "count"), [(3.1, 0.8, 2), (5.6, 0, 2), (4.4, 0.4, 3), (6, 1.2, 1)]
)
def test_a_pattern_is_measured_named_and_removed(period, angle, count):
    image = as_bytes(noisy(CAT + 7 * screen(period, angle, count), 5))
    with pytest.warns(pnlm.DenoiseWarning, match=f"period of {period:.2g} pixels"):
        down, across, amplitudes = np.transpose(pnlm.estimate_noise(image).sinusoids)
    assert 1 / np.hypot(down, across) == pytest.approx([period] * count, rel=0.02)
    assert amplitudes == pytest.approx(7, rel=0.15)
    error = rms(pnlm.denoise(image), CAT)
    assert error < 1.25 * rms(pnlm.denoise(as_bytes(noisy(CAT, 5))), CAT)
    assert error < 0.9 * best_blur_error(image, CAT)


@pytest.mark.parametrize("name", ["lattice", "a part", "bricks", "modulated"])
def test_a_pattern_in_the_scene_is_kept(name):
    grey, waves = CAT.mean(2), screen(6.5, 0.3)[..., 0]
    clean = {
        "lattice": grey / 4 + 20 * waves,
        "a part": grey + 8 * waves * (np.arange(grey.shape[1]) < 250),
        "bricks": data.brick() / 1,
        "modulated": (data.camera()[:300, :451] / 16) ** 2 * (1 + 0.2 * waves),
    }[name]
    assert not pnlm.estimate_noise(noisy(clean, 5)).sinusoids


def test_the_result_is_the_same_in_chunks_and_from_a_profile(tmp_path):
    image = as_bytes(noisy(CAT + 8 * screen(7, 0.5), 5))
    pnlm.estimate_noise(image).save(profile := tmp_path / "noise.json")
    assert json.loads(profile.read_text())["version"] == 4
    lazy = pnlm.denoise(da.from_array(image, (130, 170, 3)), noise=profile)
    assert np.array_equal(lazy.compute(), pnlm.denoise(image, threads=3))


@pytest.mark.parametrize(
    "sinusoids",
    [None, [], [[0.1, 0.1]], [[0, 0, 1]], [[0.6, 0, 1]], [[0.1, 0, 0]], [[0.1, 0, 1]] * 13],
    ids=str,
)
def test_wrong_sinusoids_are_named(tmp_path, sinusoids):
    (tmp_path / "p.json").write_text(json.dumps(PROFILE | {"sinusoids": sinusoids}))
    with pytest.raises(ValueError, match='field "sinusoids"'):
        pnlm.NoiseModel.load(tmp_path / "p.json")
