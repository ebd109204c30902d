"""The shortcuts that make planning cheap agree with the obvious computations."""

import numpy as np
import pytest
from scipy import ndimage, stats

from pnlm.methods.weights import float_table
from pnlm.noise.estimation import frame_differences, outliers, patch_features, spectra
from pnlm.noise.estimation.sample import PatchSample, detail_power, patch_extremes, patch_means
from pnlm.statistics import chi2_critical_values


@pytest.fixture
def patches():
    return np.random.default_rng(0).normal(100, 10, (3, 50, 16, 16)).astype(np.float32)


@pytest.mark.parametrize("alpha", [0.5, 0.9999])
@pytest.mark.parametrize("ends", [(1, 3), (16, 16), (9, 200), (700, 3000)])
def test_interpolated_critical_values_are_the_quantiles(alpha, ends):
    eta = np.geomspace(*ends, 23)
    expected = stats.chi2.ppf([[(1 - alpha) / 2], [(1 + alpha) / 2]], eta)
    np.testing.assert_allclose(chi2_critical_values(eta, alpha), expected, rtol=1e-6)


def test_the_weight_is_negligible_at_the_ends_of_its_support():
    a, b = np.geomspace(0.5, 2000, 30), 0.3
    for end in float_table._support(a, b, 2.0**-15):
        relative = a * np.log(end / (a / b)) - b * end + a
        np.testing.assert_allclose(np.exp(relative), 2.0**-15, rtol=0.03)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f8"])
def test_patches_are_cut_in_raster_order(dtype):
    image = np.random.default_rng(0).integers(0, 256, (40, 50, 3)).astype(dtype)[:, ::-1]
    sample = PatchSample.of([image], None)
    assert np.array_equal(sample.patches[:, 4], image[16:32, 16:32].transpose(2, 0, 1))
    assert np.array_equal(sample.as_image(), image[:32, :48])


def test_statistics_of_patches_match_numpy(patches):
    patches[1, 2, 3, 4] = np.nan
    lows, highs = patch_extremes(patches)
    np.testing.assert_array_equal(lows, patches.min((2, 3)))
    np.testing.assert_array_equal(highs, patches.max((2, 3)))
    np.testing.assert_allclose(patch_means(patches), patches.mean((2, 3)), rtol=1e-5)
    mixed = np.diff(np.diff(patches, axis=2), axis=3)
    np.testing.assert_allclose(detail_power(patches), (mixed**2).mean((2, 3)), rtol=1e-5)


def test_group_means_cover_an_incomplete_block(patches):
    values = patches.reshape(3, 50, -1)
    expected = np.stack([values[..., band].mean(-1) for band in spectra.BAND_MEMBERS.T], -1)
    np.testing.assert_allclose(spectra.group_means(values, spectra.BAND_MEMBERS), expected, 1e-5)


def test_flatness_counts_equal_pixels_and_flat_cells(patches):
    patches[:, 1, 4:8, 8:12] = 7
    patches[0, 2] = 7  # One flat channel does not count.
    same = patch_features._equals_next(patches.reshape(3, 50, -1))
    assert same.sum(1)[:3].tolist() == [0, 12, 0]
    assert patch_features._flat_fraction(same)[:3].tolist() == [0, 1 / 16, 0]


def test_peaks_stand_out_from_their_four_neighbours(patches):
    patches += 80 * np.random.default_rng(1).choice([-1, 0, 1], patches.shape, p=[0.01, 0.98, 0.01])
    beside = [np.roll(patches, step, axis) for step in (-1, 1) for axis in (2, 3)]
    heights = np.maximum(patches - np.max(beside, 0), np.min(beside, 0) - patches)
    heights[..., [0, -1]] = heights[..., [0, -1], :] = 0
    typical = abs(np.diff(patches, axis=2)).mean((2, 3), keepdims=True)
    expected = np.flatnonzero(heights > outliers.PEAK_DIFFERENCES * typical)
    assert len(expected) > 100
    assert np.array_equal(outliers._find_peaks(patches), expected)


def test_gradients_are_those_of_the_box_sums(patches):
    sums = 9 * ndimage.uniform_filter(patches[0].astype(float), (1, 3, 3))[:, 1:-1, 1:-1]
    expected = np.reshape(np.gradient(sums, axis=(1, 2)), (2, 50, -1))
    gradients, variances = frame_differences._gradients(patches[0])
    np.testing.assert_allclose(gradients, expected.swapaxes(1, 2), atol=1e-3)
    np.testing.assert_allclose(variances, expected.var(2).T, rtol=1e-4)
