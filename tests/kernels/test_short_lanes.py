"""Tests of non-local means in 16-bit lanes, against its equations and the float32 kernel."""

import naive
import numpy as np
import pytest
from scenes import noisy, rms, scene

from pnlm.methods.estimators.mean import Mean
from pnlm.methods.weights import chi2, form
from pnlm.methods.weights.short_table import tabulate_shorts
from pnlm.methods.window import Window
from pnlm.statistics import distance_moments
from pnlm.tiles.regions import Box, FloatPlanes


def tuned(window, channels, rho):
    covariances = np.ones((channels, 1, 1))
    moments = distance_moments(window.forward_offsets(), window.patch, window.depth, covariances)
    return form.clamp_below_mode(chi2.probabilistic(*moments, 1, rho, 1), 0.4, 0.3)


def planes(image, variance=None):
    """Return an image (y, x, channels) or (z, y, x, channels) as `FloatPlanes`."""
    pixels = np.moveaxis(image.reshape(-1, *image.shape[-3:]), -1, 0).astype("f4")
    return FloatPlanes(pixels, Box((0, 0, 0), pixels.shape[1:]), variance)


@pytest.mark.parametrize(
    ("channels", "patch", "aggregation_size"), [(1, 7, 5), (1, 3, 1), (3, 5, 3)]
)
def test_short_lanes_agree_with_the_equations(channels, patch, aggregation_size):
    clean = scene(25, 110, channels) / 20
    image, pilot, window = noisy(clean, 1), noisy(clean, 0.3, 1), Window(patch, 7)
    stage = Mean(window, tuned(window, channels, 0.5), aggregation_size, None, 0.25, 0.5, True)
    got = stage(planes(image), planes(pilot), planes(image).box, lambda: None).pixels
    guide, data = (pilot + fraction * (image - pilot) for fraction in (0.25, 0.5))
    expected = naive.aggregated_pass(guide, data, patch, 7, aggregation_size, 0.5, 0.4, 0.3)
    error = got - planes(expected).pixels
    assert stage.short
    assert abs(error).max() < 0.02
    assert rms(error, 0) < 0.002


def test_a_volume_with_a_variance_map_and_hot_pixels_in_any_tile():
    random, depth = np.random.default_rng(0), 3
    image = noisy(np.stack([scene(30, 70, 1) / 20] * depth), 1)
    # The squares of these differences overflow 16 bits, 32 bits and the range of a float32.
    image[0, 10, 10:70:20, 0] = 300, 1e6, 1e25
    block = planes(image, random.uniform(0.5, 2, (1, depth, 30, 70)).astype("f4"))
    window = Window(3, 5, depth, depth)
    short, precise = (Mean(window, tuned(window, 1, 1), 3, short=flag) for flag in (True, False))
    whole = short(block, block, block.box, lambda: None).pixels
    assert abs(whole - precise(block, block, block.box, lambda: None).pixels).max() < 0.02
    tile = short(block, block, Box((0, 7, 13), (depth, 22, 64)), lambda: None).pixels
    assert (tile == whole[..., 7:22, 13:64]).all()


@pytest.mark.parametrize("alpha", [0.5, 0.9999, 1])
@pytest.mark.parametrize("rho", [1e-3, 0.3, 1, 50])
def test_the_fixed_point_polynomial_fits_every_distribution(alpha, rho):
    for eta in np.geomspace(1, 3000, 30):
        density = chi2.probabilistic(np.array([eta]), np.array([2 * eta]), 1, rho, alpha)
        clamped = form.clamp_below_mode(density, 0.3)
        table = tabulate_shorts(clamped, 1)
        (row,) = table.rows
        quanta = np.arange(row["clamp"], row["stop"])
        x, root = quanta * row["scale"] + row["shift"], 0
        for coefficient in row["polynomial"][::-1]:
            root = np.round(root * x / 2**15) + coefficient
            assert max(abs(root).max(), abs(x).max()) < 2**15
        distances = np.maximum(quanta * table.rounding_bias / 2**24, clamped.clamp + 1e-300)
        expected = np.exp(clamped.a * np.log(distances) - clamped.b * distances + clamped.c)
        assert abs((root / 2**15) ** 8 * 2**15 / table.peak - expected).max() < 0.025
