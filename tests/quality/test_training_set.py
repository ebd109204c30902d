"""The estimator's training examples are repeatable, and their targets describe the true noise."""

import numpy as np
import pytest
from scenes import noisy, scene

from pnlm.noise.estimation.features import extract_features
from simulator import examples, truth
from simulator.families import FAMILIES, SimulatedImage
from simulator.photos import PhotoSet, fetch_wallpapers
from simulator.sources import Exposure

PHOTOS = PhotoSet.validation_images(None)
CLEAN = np.float32(scene(128, 128, 3))


def arrays_of(value):
    if isinstance(value, tuple):
        return [array for part in value for array in arrays_of(part)]
    return [value]


@pytest.mark.parametrize("family", ["clean", "camera JPEG", "speckle", "raw mosaic", "CT"])
@pytest.mark.parametrize("size", [(256, 1), (64, 8)])
def test_a_chunk_is_finite_and_its_key_decides_it(monkeypatch, family, size):
    monkeypatch.setattr(examples, "CHUNK", 2)
    first, again, other = (
        arrays_of(
            tuple(
                each[:2]
                for each in examples.make_chunk(PHOTOS, examples.ChunkKey(family, size, start))
            )
        )
        for start in (0, 0, 2)
    )
    assert first and all(np.isfinite(each).all() for each in first)
    assert all(map(np.array_equal, first, again)) and not np.array_equal(first[0], other[0])


def test_every_family_is_in_the_training_set():
    assert {key.family for key in examples.list_chunks()} == set(FAMILIES)


def targets_for(sigma, is_patchy):
    noise = np.float32(noisy(0 * CLEAN, sigma))
    exposure, unmasked = Exposure(CLEAN, None), np.zeros(CLEAN.shape[:2], bool)
    image = SimulatedImage(CLEAN + noise, CLEAN, [noise], None, unmasked, exposure, is_patchy)
    features = extract_features(examples.sample_of(image))
    outputs = truth.compute_targets(image, features).outputs
    return outputs, np.exp((outputs.log_variance[0] + features.reference_level) / 2)


def test_noise_that_follows_the_brightness_does_not_vary_across_the_frame():
    outputs, sigmas = targets_for(CLEAN.mean(2, keepdims=True) / 10, is_patchy=False)
    assert outputs.properties.signal_dependent and not outputs.properties.spatially_varying
    brightness = CLEAN.reshape(8, 16, 8, 16, 3).mean((1, 3, 4))
    assert sigmas.mean(-1) == pytest.approx(brightness / 10, rel=0.15)


def test_a_patchy_map_has_a_sharp_border_and_a_clean_part():
    outputs, sigmas = targets_for(10.0 * (np.arange(128) >= 72)[:, None], is_patchy=True)
    assert np.median(sigmas[:, 5:]) == pytest.approx(10, rel=0.08)
    assert outputs.presence[0, :, :4].max() < 0.01 and outputs.presence[0, :, 4, ::2].max() < 0.01
    assert outputs.presence[0, :, 4, 1::2].min() > 0.99


def test_a_package_that_cannot_be_fetched_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="cannot get this package"):
        fetch_wallpapers(tmp_path)
