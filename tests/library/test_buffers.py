"""Results must not depend on what lies in uncleared buffers, or on how chroma is resampled."""

import numpy as np
import pytest
from scenes import as_bytes, noisy, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm
from pnlm.noise.model import NoiseModel
from pnlm.presets import build
from pnlm.tiles.buffers import BufferLayout

LUMA, CHROMA = (8, 6, 4, 2, 1, 0.6, 0.3, 0.2), (12, 6, 2, 0.5, 0.1, 0.05, 0.02, 0.02)
CAMERA = NoiseModel("camera", 5, (0, 255), ((0.7, 1.3),) * 3, (LUMA, CHROMA, CHROMA), True)


@pytest.mark.parametrize(
    "options",
    [{"preset": preset} for preset in ("paper", "fast", "balanced", "best")]
    + [{"stack": "time"}, {"stack": "time", "preset": "best"}, {"stack": "volume"}],
    ids=str,
)
def test_uncleared_memory_reaches_no_result(monkeypatch, options):
    image, empty, results = noisy(np.stack([scene(37, 75, 3)] * 2), 5), BufferLayout.empty, []
    monkeypatch.setattr("pnlm.tiles.tiling.SMALLEST_SIDE", 32)
    for filler in 0, np.nan:

        def filled(layout, channels, filler=filler):
            buffer = empty(layout, channels)
            buffer.base.fill(filler)
            return buffer

        monkeypatch.setattr(BufferLayout, "empty", filled)
        results.append(pnlm.denoise(image, noise=CAMERA, threads=1, **options))
    assert (results[0] == results[1]).all() and (results[0] != image).mean() > 0.1


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_chroma_at_half_the_size_keeps_small_coloured_details(monkeypatch, preset):
    clean = np.full((96, 128, 3), 120.0)
    clean[20:22, 20:22] += 40, 0, -40  # Neither the dot nor the line differs in brightness.
    clean[50, 10:110] += -20, 40, -20
    grain = gaussian_filter(noisy(0 * clean, 35), (2.5, 2.5, 0))
    image = as_bytes(clean + grain + noisy(np.zeros((96, 128, 1)), 2, 1))
    # In a large image, so few details would not count as fine colour.
    monkeypatch.setattr("pnlm.presets.context.FINE_COLOUR_SIGMAS", np.inf)
    half = pnlm.denoise(image, noise=CAMERA, preset=preset).astype(float)
    monkeypatch.setattr("pnlm.presets.scales._has_coarse_chroma", lambda context: False)
    build.clear_stage_cache()
    full = pnlm.denoise(image, noise=CAMERA, preset=preset).astype(float)
    build.clear_stage_cache()
    dot, line = half[20:22, 20:22].mean((0, 1)), half[50, 14:106].mean(0)
    assert dot[0] - dot[2] > 0.85 * 80 and line[1] - line[0] > 0.85 * 60
    assert (half != full).any() and rms(half, clean) < min(
        1.1 * rms(full, clean), 0.7 * rms(image, clean)
    )
