"""The stages that act on chroma alone."""

import numpy as np
import pytest
from scenes import as_bytes, noisy, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm
from pnlm.noise.model import NoiseModel
from pnlm.presets import build

LUMA, CHROMA = (8, 6, 4, 2, 1, 0.6, 0.3, 0.2), (40, 6, 2, 0.5, 0.1, 0.05, 0.02, 0.02)
BLOTCHY = NoiseModel("camera", 6, (0,), ((1,),) * 3, (LUMA, CHROMA, CHROMA), True)


def red_less_blue(image):
    return image[..., 0] - image[..., 2]


def test_blotches_fade_and_a_small_coloured_object_stays(monkeypatch):
    clean = np.full((256, 256, 3), 120.0)
    clean[100:110, 100:110] += 30, 0, -30
    image = clean + gaussian_filter(noisy(0 * clean, 60), (4, 4, 0)) + noisy(0 * clean[..., :1], 3)
    smoothed = pnlm.denoise(image, noise=BLOTCHY)
    monkeypatch.setattr("pnlm.presets.constants.BLOTCH_HALVINGS", range(1, 1))
    build.clear_stage_cache()
    plain = pnlm.denoise(image, noise=BLOTCHY)
    build.clear_stage_cache()
    assert red_less_blue(smoothed)[140:].std() < 0.9 * red_less_blue(plain)[140:].std()
    assert red_less_blue(smoothed)[101:109, 101:109].mean() > 0.9 * 60
    assert rms(smoothed.sum(-1), plain.sum(-1)) < 0.1


@pytest.mark.parametrize("options", [{"noise": BLOTCHY}, {"sigma": 6}], ids=["blotchy", "white"])
@pytest.mark.parametrize("chroma", [0.5, 1, 3])
def test_tiles_leave_no_seam_in_colour(monkeypatch, options, chroma):
    image = noisy(scene(301, 523, 3), 6)
    whole = pnlm.denoise(image, chroma=chroma, threads=1, **options)
    monkeypatch.setattr("pnlm.tiles.tiling.SMALLEST_SIDE", 32)
    assert (pnlm.denoise(image, chroma=chroma, threads=8, **options) == whole).all()


def test_thin_coloured_lines_keep_their_colour_under_coarse_noise():
    clean = np.full((256, 256, 3), 110.0)
    clean[10:240:24, 120:140] = 170, 80, 80
    noise = gaussian_filter(noisy(0 * clean, 1), (1, 1, 0))
    result = pnlm.denoise(as_bytes(clean + 5 * noise / noise.std())).astype(float)
    red, _, blue = result[10:240:24, 120:140].mean((0, 1))
    assert red - blue > 0.85 * 90 and rms(result, clean) < 2.5
