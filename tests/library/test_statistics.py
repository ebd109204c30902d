"""Tests the distribution of patch distances, the noise power spectrum and the metrics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import grainy, noisy, scene
from scipy import stats
from skimage import metrics

import pnlm
from pnlm.methods.pyramid import halve
from pnlm.noise.psd import NoisePSD, dct_matrix
from pnlm.statistics import distance_moments
from pnlm.tiles.regions import Box, FloatPlanes

OFFSETS = st.tuples(st.integers(-9, 9), st.integers(1, 9))
PATCHES = st.sampled_from([1, 3, 7, 21])


def test_the_six_variances_of_the_papers_figure():
    offsets = [(y, x) for y in range(-3, 4) for x in range(-3, 4) if y or x]
    assert {pnlm.patch_distribution(k, 3).variance for k in offsets} == {18, 19, 20, 21, 22, 24}


@given(OFFSETS, PATCHES, st.floats(0.01, 0.99999))
def test_against_scipy(offset, patch, alpha):
    distribution = pnlm.patch_distribution(offset, patch)
    reference = stats.chi2(distribution.eta, scale=distribution.gamma)
    D = np.linspace(-1, 4 * patch**2, 50)
    assert (reference.mean(), reference.var()) == pytest.approx((patch**2, distribution.variance))
    assert distribution.pdf(D) == pytest.approx(reference.pdf(D))
    assert distribution.critical_values(alpha) == pytest.approx(reference.interval(alpha))
    assert distribution.critical_values(1) == (0, np.inf)


@given(st.tuples(st.integers(0, 4), st.integers(-9, 9), st.integers(1, 9)), st.sampled_from([3, 5]))
def test_general_moments_reduce_to_the_overlap_count(offset, patch):
    mean, variance = distance_moments(np.array([offset]), patch, patch, np.ones((1, 1, 1)))
    assert (mean[0], variance[0]) == (patch**3, pnlm.patch_distribution(offset, patch).variance)


@pytest.mark.parametrize("arguments", [((0, 0), 7), ((0, 1), 4), ((1,), 7), ((0.5, 1), 7)])
def test_wrong_arguments(arguments):
    with pytest.raises(ValueError, match=r"offset|patch_size"):
        pnlm.patch_distribution(*arguments)


def distances(field, dy, dx, patch):
    """Return the distances at one offset for non-overlapping patches of a (y, x) noise field."""
    squared_differences = ((field - np.roll(field, (dy, dx), (0, 1))) ** 2 / 2)[9:-9, 9:-9]
    n = len(squared_differences) // patch
    return squared_differences[: n * patch, : n * patch].reshape(n, patch, n, patch).sum((1, 3))


@pytest.mark.parametrize("offset", [(0, 1), (2, -1), (0, 5)])
def test_white_noise_by_simulation(offset):
    D = distances(noisy(np.zeros((1000, 1000)), 1), *offset, 5)
    distribution = pnlm.patch_distribution(offset, 5)
    low, high = distribution.critical_values(0.9)
    assert (D.mean(), D.var()) == pytest.approx((25, distribution.variance), rel=0.03)
    assert ((low < D) & (high > D)).mean() == pytest.approx(0.9, abs=0.01)


@pytest.fixture(scope="module")
def correlated_noise():
    """Return blurred noise of variance 1, and its exact power spectrum."""
    response = np.exp(-4 * np.pi**2 * 1.44 * np.fft.fftfreq(32) ** 2)
    psd = NoisePSD(np.outer(response, response)[None]).normalised()
    return grainy(np.zeros((1400, 1400)), 1, 1.2), psd


@pytest.mark.parametrize("offset", [(0, 1), (1, -2), (6, 3)])
def test_correlated_noise_by_simulation(correlated_noise, offset):
    field, psd = correlated_noise
    D = distances(field, *offset, 5)
    mean, variance = distance_moments(np.array([(0, *offset)]), 5, 1, psd.covariances())
    assert (D.mean(), D.var()) == pytest.approx((mean[0], variance[0]), rel=0.04)


def test_coefficient_and_pyramid_variances_by_simulation(correlated_noise):
    field, psd = correlated_noise
    dct = dct_matrix(8) @ field.reshape(175, 8, 175, 8).swapaxes(1, 2) @ dct_matrix(8).T
    assert dct.var((0, 1))[:4, :4] == pytest.approx(
        psd.coefficient_variances(dct_matrix(8))[0, :4, :4], rel=0.05
    )
    small = halve(
        FloatPlanes(field[None, None].astype("f4"), Box((0, 0, 0), (1, 1400, 1400))),
        Box((0, 0, 0), (1, 700, 700)),
    )
    assert small.pixels.std() == pytest.approx(psd.halved().deviations[0], rel=0.02)


@pytest.mark.parametrize("channels", [None, 3])
def test_metrics_against_scikit_image(channels):
    a = scene(600, 40, channels)
    b, axis = noisy(a), None if channels is None else -1
    expected = metrics.structural_similarity(
        a, b, data_range=255, gaussian_weights=True, use_sample_covariance=False, channel_axis=axis
    )
    assert pnlm.ssim(a, b, data_range=255) == pytest.approx(expected)
    assert pnlm.psnr(a, b, data_range=255) == pytest.approx(
        metrics.peak_signal_noise_ratio(a, b, data_range=255)
    )


def test_metrics_know_or_ask_for_the_range():
    a = np.zeros((4, 4), np.uint8)
    assert (pnlm.psnr(a, a), pnlm.psnr(a, a + 255), pnlm.ssim(a, a)) == (np.inf, 0, 1)
    with pytest.raises(ValueError, match="data_range"):
        pnlm.psnr(a + 9.0, a + 8.0)
