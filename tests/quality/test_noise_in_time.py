"""Time series whose noise is shared between frames, changes with time, or hides in one frame."""

from pathlib import Path

import numpy as np
import pytest
from scenes import as_bytes, noisy, rms
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from skimage import data
from test_time import decibels, luma, y4m

import pnlm
from pnlm.options import Options
from pnlm.pipeline import Pipeline
from pnlm.pipeline.source.image import ArraySource, ImageInfo

CAMERA = data.camera().astype(float)


def pan(count, step, image=CAMERA, top=120):
    return np.stack([image[top : top + 128, 100 + step * t :][:, :160] for t in range(count)])


def model_in_time(series):
    source = ArraySource(series, ImageInfo(series.shape, series.dtype, "TYX"))
    return Pipeline([source], Options(stack="time")).models[0]


def shared_noise(kind, shape):
    """Return noise with a σ of 12, and the least gain in dB that `time` must have over `planes`."""
    fresh, fixed = noisy(np.zeros(shape), 12), noisy(np.zeros(shape[1:]), 12, 1)
    carried = lfilter([0.6], [1, -0.8], np.concatenate([fresh[::-1, ::-1], fresh]), 0)[len(fresh) :]
    return {
        "repeated": (fresh[::3].repeat(3, 0), 0.8),
        "half fixed": ((fresh + fixed) / np.sqrt(2), 0.3),
        "all fixed": (0 * fresh + fixed, -0.1),
        "carried over": (carried, 0),
        "columns": (0.9 * fresh + 0.44 * fixed[0], 0),
    }[kind]


@pytest.mark.parametrize("kind", ["repeated", "half fixed", "all fixed", "carried over", "columns"])
def test_time_is_no_worse_than_planes_where_frames_share_their_noise(kind):
    clean = pan(9, 0)
    noise, least_gain = shared_noise(kind, clean.shape)
    alone, together = (pnlm.denoise(clean + noise, 12, stack=s) for s in ("planes", "time"))
    assert decibels(alone, together, clean) > least_gain
    assert decibels(clean + noise, together, clean) > 4


def test_texture_that_overstates_sigma_is_not_taken_for_shared_noise():
    clean = pan(7, 3, data.grass().astype(float))
    image = noisy(clean, 10)
    right, high = (pnlm.denoise(image, sigma, stack="time") for sigma in (10, 11))
    assert decibels(high, right, clean) < 0.3 < decibels(image, high, clean) - 5


def test_a_short_fade_in_a_long_series_is_followed():
    light = np.clip(abs(np.arange(48) - 20.5) / 3, 0.15, 1)[:, None, None]
    clean = pan(48, 1)[:, :64, :96]
    image = light * noisy(clean, 12)
    model = model_in_time(image)
    sigmas = model.sigma * np.sqrt(model.drift)
    assert sigmas[[20, 21]].max() < 4 and 10 < sigmas[[0, 16, 25, 47]].min() < 14


def test_a_pan_into_texture_is_not_taken_for_a_fade_or_for_noise():
    frames = pan(10, 9, np.hstack([CAMERA[:, :256], data.gravel()]), top=200)
    frames[:, -24:] = np.where(data.text()[:24, :160] > 90, 235, 16)  # This is a caption.
    image = as_bytes(noisy(frames, 6))
    model, single = model_in_time(image), pnlm.estimate_noise(image)
    assert model.sigma < 1.05 * single.sigma and min(model.drift or [1]) > 0.6


def test_differences_show_the_coarse_noise_of_a_still_scene():
    grain = gaussian_filter(noisy(np.zeros((4, 256, 256)), 1), (0, 2, 2))
    clean = np.stack([data.brick()[:256, :256]] * 4).astype(float)
    image = noisy(clean + 5 * grain / grain.std(), 5)
    assert pnlm.estimate_noise(image).sigma < 6.3
    assert model_in_time(image).sigma == pytest.approx(rms(image, clean), rel=0.1)


def test_a_faint_flash_over_a_cell_survives():
    y, x = np.mgrid[:96, :96] % 32 - 16
    cells = np.hypot(y, x) < 6
    clean = np.stack([60 + 60.0 * cells] * 9)
    clean[4] += 6 * cells  # This is 0.6 σ in a pixel, and 6 σ in a cell's mean.
    image = noisy(clean, 10)
    result = pnlm.denoise(image, 10, stack="time")
    flashes = (result - clean[0])[:, cells].mean(1)
    assert flashes[4] > 0.75 * 6 and abs(np.delete(flashes, 4)).max() < 1
    assert decibels(pnlm.denoise(image, 10), result, clean) > 2


def test_interlaced_video_is_denoised_field_by_field(cli):
    moments = pan(10, 4)[:, :63]
    clean = moments[::2].copy()
    clean[:, 1::2] = moments[1::2, 1::2]
    image = as_bytes(noisy(clean, 10))
    Path("in.y4m").write_bytes(y4m([image]).replace(b" Ip ", b" It "))
    assert "interlaced" not in cli("denoise", "in.y4m", "out.y4m", "--sigma", 10).err
    result = luma(Path("out.y4m").read_bytes())
    for first in 0, 1:
        assert (result[:, first::2] == pnlm.denoise(image[:, first::2], 10, stack="time")).all()
    assert decibels(image, result, clean) > 6
