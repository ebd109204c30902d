"""The recursive average in time, which denoises a video stream that is longer than a segment."""

import numpy as np
import pytest
from scenes import as_bytes, noisy, rms
from scipy.ndimage import shift
from skimage import data

import pnlm
from pnlm.options import Options
from pnlm.pipeline import VideoPipeline
from pnlm.pipeline.source.image import ImageInfo

FRAMES, SIGMA = 24, 15
CAMERA, BRICK = (30 + 0.75 * image for image in (data.camera()[60:220, 160:352], data.brick()))
STILL = np.stack([CAMERA] * FRAMES)
presets = pytest.mark.parametrize("preset", ["fast", "balanced"])


def stream(image, is_recursive=True, **options):
    """Denoise grey frames as the command denoises a video."""
    info = ImageInfo(shape=(*image.shape[1:], 1), dtype=image.dtype, axes="YXC")
    video = VideoPipeline([info], Options(stack="time", **options))
    result = np.stack([planes[0] for planes in video.denoise(zip(image[..., None]))])
    assert any("recursive" in stage.name for stage in video.stages) == is_recursive
    return result[..., 0].astype(float)


def decibels(worse, better, clean):
    return 20 * np.log10(rms(worse, clean) / rms(better, clean))


def by_plane(frames, preset):
    return pnlm.denoise(frames, SIGMA, stack="planes", preset=preset)


@presets
@pytest.mark.parametrize("step", [(0, 0), (0.3, -0.45), (2, 5)], ids=str)
def test_every_frame_of_a_pan_gains_over_single_frames(preset, step):
    scene = 30 + 0.75 * data.camera()
    moves = np.multiply.outer(range(FRAMES), step)
    clean = np.stack([shift(scene, move)[60:220, 160:352] for move in moves])
    image = as_bytes(noisy(clean, SIGMA))
    result = stream(image, sigma=SIGMA, preset=preset)
    gains = list(map(decibels, by_plane(image, preset), result, clean))
    assert np.mean(gains) > 1.5 and min(gains) > 0.7


@presets
def test_a_cut_leaves_no_trail(preset):
    clean = STILL.copy()
    clean[10:] = BRICK[:160, :192]
    image = as_bytes(noisy(clean, SIGMA))
    result = stream(image, sigma=SIGMA, preset=preset)
    ghost = (ghost := clean[9] - clean[10]) - ghost.mean()
    for t in 9, 10, 11:
        (alone,) = pnlm.denoise(image[t : t + 1], SIGMA, stack="time", preset=preset)
        share = np.vdot(result[t] - alone, ghost) / np.vdot(ghost, ghost)
        assert abs(share) < 0.02 and decibels(alone, result[t], clean[t]) > -0.2


@presets
@pytest.mark.parametrize("contrast", [20, 60])
def test_a_moving_object_leaves_no_trail(preset, contrast):
    clean = STILL.copy()
    for t, frame in enumerate(clean):
        frame[10:26, 7 * t : 7 * t + 16] -= contrast
    change = STILL - stream(as_bytes(noisy(clean, SIGMA)), sigma=SIGMA, preset=preset)
    inside, behind = (
        np.mean([change[t, 12:24, 7 * t + x : 7 * t + x + 4] for t in range(2, FRAMES)])
        for x in (6, -6)
    )
    assert inside > 0.85 * contrast and abs(behind) < 3


@presets
def test_events_of_one_frame_stay_in_that_frame(preset):
    clean = STILL.copy()
    clean[7] *= 1.05
    clean[[12, 16], 20:23, 20:23] -= 70
    clean[20, 10:22, 160:172] -= 20
    result = stream(as_bytes(noisy(clean, SIGMA)), sigma=SIGMA, preset=preset)
    assert result.mean((1, 2)) == pytest.approx(clean.mean((1, 2)), abs=0.5)
    spot = (STILL - result)[:, 20:23, 20:23].mean((1, 2))
    assert spot[[12, 16]].min() > 40 and abs(spot[[11, 13, 15, 17]]).max() < 12
    patch = (STILL - result)[:, 10:22, 160:172].mean((1, 2))
    assert patch[20] > 14 and abs(patch[[19, 21]]).max() < 3


@presets
def test_noise_that_never_changes_is_left_to_the_spatial_filter(preset):
    image = as_bytes(np.stack([noisy(CAMERA, SIGMA)] * FRAMES))
    result = stream(image, sigma=SIGMA, preset=preset)
    assert decibels(by_plane(image, preset), result, STILL) > -0.6


def test_the_average_carries_over_to_a_segment_with_other_noise():
    image = as_bytes(np.concatenate([noisy(STILL[:16], 10), noisy(STILL[16:], 14, 1)]))
    errors = [rms(frame, CAMERA) for frame in stream(image, preset="fast")]
    assert errors[16] < 1.1 * min(errors[17:])


@presets
def test_the_result_does_not_depend_on_the_threads(preset):
    image = as_bytes(noisy(STILL[:, :70, :90], SIGMA))
    one, three = (stream(image, preset=preset, threads=threads) for threads in (1, 3))
    assert (one == three).all() and rms(one, STILL[:, :70, :90]) < SIGMA / 2


def test_a_stated_window_gives_the_bytes_of_an_array():
    image, options = as_bytes(noisy(STILL[:, :70, :90], SIGMA)), {"sigma": SIGMA, "frames": 3}
    result = stream(image, is_recursive=False, **options)
    assert (result == pnlm.denoise(image, stack="time", **options)).all()
