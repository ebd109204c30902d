"""Tests of every kernel against the naive version of its equations."""

import naive
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scenes import grainy, noisy, rms, scene
from scipy.ndimage import gaussian_filter, shift, uniform_filter

import pnlm
from pnlm.methods import collaborative, pyramid
from pnlm.methods.estimators.mean import Mean
from pnlm.methods.residual import Restore
from pnlm.methods.weights import chi2, float_table, form
from pnlm.methods.wiener import Wiener, WienerParameters
from pnlm.methods.window import Window
from pnlm.noise.psd import NoisePSD, dct_matrix
from pnlm.presets import constants
from pnlm.statistics import distance_moments
from pnlm.tiles.arithmetic import combine, local_mean
from pnlm.tiles.buffers import BufferLayout, padded_view
from pnlm.tiles.regions import Box, FloatPlanes, Halo
from pnlm.vst import packed
from pnlm_kernels.conversions.local_mean_arguments import LocalMeanArguments
from pnlm_kernels.filters.merge_arguments import MergeArguments, merge_scratch
from pnlm_kernels.filters.motion_arguments import MATCH_STATISTICS, TAPS, MotionArguments
from pnlm_kernels.filters.restore_arguments import RING_ROWS
from pnlm_kernels.runtime.arguments import aligned
from pnlm_kernels.runtime.loader import kernel

SIGMA = 20


def paper(image, **options):
    return pnlm.denoise(image, SIGMA, preset="paper", channel_axis=-1, **({"alpha": 1} | options))


def run(stage, image, pilot=None, variance=None):
    """Run a stage on a whole image (y, x) or (y, x, channels), and return the same shape."""

    def planes(pixels):
        return np.moveaxis(np.atleast_3d(pixels), -1, 0)[:, None].astype("f4")

    box = Box((0, 0, 0), (1, *image.shape[:2]))
    block = FloatPlanes(planes(image), box, None if variance is None else planes(variance))
    pilot = block if pilot is None else block.with_pixels(planes(pilot))
    return np.moveaxis(stage(block, pilot, box, lambda: None).pixels[:, 0], 0, -1).reshape(
        image.shape
    )


def correlated_psd(channels=1):
    return NoisePSD.from_radial(np.tile(np.linspace(2, 0.5, 8), (channels, 1))).normalised()


@given(st.integers(1, 24), st.integers(1, 40), st.integers(0, 99))
@example(1, 1, 0)
@example(1, 2, 0)
@example(40, 70, 0)
def test_paper_agrees_with_its_equations_at_any_size(height, width, seed):
    image = noisy(scene(height, width, 1), SIGMA, seed)
    assert abs(paper(image) - naive.denoise(image, SIGMA)).max() < 0.002 * SIGMA


@pytest.mark.parametrize(
    ("channels", "patch", "search", "rho"),
    [(3, 7, 9, 1), (2, 3, 5, 1), (1, 3, 41, 1.3), (1, 5, 3, 0.8), (1, 35, 5, 1), (1, 7, 1, 1)],
)
def test_any_window_and_channels(channels, patch, search, rho):
    image = noisy(scene(30, 37, channels))
    got = paper(image, patch_size=patch, search_size=search, rho=rho)
    assert (
        abs(got - naive.denoise(image, SIGMA, "pnlm", patch, search, rho=rho)).max() < 0.002 * SIGMA
    )


def test_rejection_drops_the_pairs_beyond_the_critical_values():
    image = noisy(scene(30, 37, 1))
    expected = naive.denoise(image, SIGMA, search=9, alpha=0.9)
    # A pair that lies on a critical value may fall either way.
    error = abs(paper(image, search_size=9, alpha=0.9) - expected)
    assert np.quantile(error, 0.98) < 0.002 * SIGMA and error.max() < 0.05 * SIGMA
    assert rms(expected, naive.denoise(image, SIGMA, search=9)) > 0.02 * SIGMA


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("method", ["nlm", "jsnlm", "pjsnlm", "nlem", "pnlem"])
def test_the_other_five_methods(method, channels):
    image, h = noisy(scene(22, 35, channels) / 2), 60 * channels * SIGMA**2
    error = abs(
        paper(image, method=method, search_size=9, h=h)
        - naive.denoise(image, SIGMA, method, 7, 9, h)
    )
    # A near tie at the median weight swaps one neighbour.
    assert np.quantile(error, 0.98) < 0.005 * SIGMA
    assert error.max() < (0.1 if method.endswith("nlem") else 0.005) * SIGMA


def test_patches_of_one_pixel():
    image = noisy(scene(12, 20, 1))
    got = paper(image, method="nlm", patch_size=1, search_size=5)
    assert abs(got - naive.denoise(image, SIGMA, "nlm", 1, 5)).max() < 0.002 * SIGMA


def test_a_sigma_map_divides_each_squared_difference():
    deviation = np.linspace(5, 30, 37) * np.ones((30, 1))
    image = noisy(scene(30, 37, 1), deviation[..., None])
    got = pnlm.denoise(image, deviation, preset="paper", alpha=1, search_size=9)
    assert abs(got - naive.denoise(image, 1, search=9, variance=deviation**2)).max() < 0.002 * SIGMA


def test_volumes_count_the_overlap_in_three_dimensions():
    image = noisy(np.stack([scene(14, 19, 1) + 3 * z for z in range(6)]))
    got = paper(image, stack="volume", patch_size=3, search_size=5)
    assert abs(got - naive.denoise(image, SIGMA, patch=3, search=5)).max() < 0.002 * SIGMA


def test_frames_share_no_noise():
    frames = noisy(np.stack([scene(14, 19, 1)] * 4))
    around = [naive.patches(frame, 7, 5) for frame in frames]
    sums, totals = np.zeros_like(frames), np.zeros_like(frames)
    for t, u in ((t, u) for t in range(4) for u in range(4) if abs(t - u) <= 1):
        for k, other in around[u].items():
            D = ((other - around[t][0, 0]) ** 2).sum((3, 4)) / (2 * SIGMA**2)
            w = naive.paper_weight(D, k if t == u else (99, 99), 7, 1)
            sums[t], totals[t] = sums[t] + w * other[..., 3, 3], totals[t] + w
    got = paper(frames, stack="time", frames=3, search_size=5)
    assert abs(got - sums / totals).max() < 0.002 * SIGMA


@pytest.mark.parametrize(
    ("channels", "patch", "aggregation_size"), [(1, 5, 3), (1, 7, 5), (3, 3, 3)]
)
def test_aggregated_weights_with_a_guide(channels, patch, aggregation_size):
    clean = scene(25, 41, channels) / SIGMA
    image, pilot, window = noisy(clean, 1), noisy(clean, 0.3, 1), Window(patch, 7)
    moments = distance_moments(window.forward_offsets(), patch, 1, np.ones((channels, 1, 1)))
    clamped = form.clamp_below_mode(chi2.probabilistic(*moments, 1, 0.5, 1), 0.4, 0.3)
    got = run(Mean(window, clamped, aggregation_size, None, 0.25, 0.5), image, pilot)
    guide, data = (pilot + fraction * (image - pilot) for fraction in (0.25, 0.5))
    assert (
        abs(
            got - naive.aggregated_pass(guide, data, patch, 7, aggregation_size, 0.5, 0.4, 0.3)
        ).max()
        < 0.002
    )


@pytest.mark.parametrize(("channels", "rho", "radius"), [(1, 1.0, 9), (1, 3.0, 5), (3, 3.0, 9)])
def test_collaborative_filtering(channels, rho, radius):
    clean, round_, psd = (
        scene(30, 44, channels) / SIGMA,
        constants.ROUND.base,
        correlated_psd(channels),
    )
    image, pilot = noisy(clean, 1), noisy(clean, 0.3, 1)
    acceptance = collaborative.chi2_acceptance(
        correlated_psd(), collaborative.Search(radius), rho, 0.999
    )
    deviations = np.sqrt(psd.coefficient_variances(dct_matrix(8)))
    deviations[1:] *= round_.chroma
    expected = naive.collaborate(image, pilot, round_, deviations, acceptance)
    error = abs(
        run(collaborative.Collaborative(round_, acceptance, psd, 1, 1.0), image, pilot) - expected
    )
    assert np.quantile(error, 0.8) < 1e-3 and error.max() < 0.05  # a near tie can change a group
    assert rms(expected, clean) < 0.7


def test_a_flat_pilot_gets_no_groups():
    pilot = np.add.outer(np.arange(30) / 9, np.arange(60) / 7)[..., None]
    pilot[:, 40:] = noisy(pilot[:, 40:], 0.5, 1)
    image, round_, psd = noisy(pilot, 1), constants.ROUND.base, correlated_psd()
    acceptance = collaborative.chi2_acceptance(psd, collaborative.Search(5), 3, 0.999)
    deviations = np.sqrt(psd.coefficient_variances(dct_matrix(8)))
    got = run(collaborative.Collaborative(round_, acceptance, psd, 1, 1.0), image, pilot)
    error = abs(got - naive.collaborate(image, pilot, round_, deviations, acceptance))
    assert np.quantile(error, 0.9) < 1e-3 and error.max() < 0.05
    assert abs(got - pilot)[:, :24].max() < 1e-5 < 0.1 < abs(got - pilot)[:, 40:].max()


def as_planes(*shape, seed=0):
    return FloatPlanes(noisy(np.zeros(shape), 1, seed).astype("f4"), Box((0, 0, 0), shape[1:]))


@given(st.integers(1, 12), st.integers(1, 40), st.integers(0, 1))
def test_halving_and_doubling(height, width, start):
    a, b = (as_planes(2, 2, height, width, seed=seed) for seed in (0, 1))
    difference, gains = (a.pixels - b.pixels).astype(float), [0.5, 3]
    halved = pyramid.halve(a, a.box.halved(), less=b, gain=gains).pixels
    fine = Box((0, start, start), a.box.doubled().stop)
    layout = BufferLayout(fine, Halo(0, 0))
    out = layout.inner(layout.zeros(2))
    out += 7
    pyramid.double(out, a, fine, less=b, gain=gains, base=out)
    for c, z in np.ndindex(2, 2):
        assert halved[c, z] == pytest.approx(gains[c] * naive.halve(difference[c, z]), abs=1e-5)
        doubled = 7 + gains[c] * naive.double(difference[c, z])[start:, start:]
        assert out[c, z] == pytest.approx(doubled, abs=1e-5)


@given(st.integers(1, 9), st.integers(1, 40))
def test_combining_planes(height, width):
    images = [as_planes(3, 2, height, width, seed=seed) for seed in range(4)]
    a, b, divisor, base = (padded_view(each, each.box) for each in images)
    expected = 2 * base + 0.5 * (a - b) / (divisor[:1] + 9)
    combine(a, a, b, gain=0.5, base=base, base_gain=2, divisor=divisor[:1], bias=9)
    assert a == pytest.approx(expected, abs=1e-5)


@given(st.integers(1, 30), st.integers(1, 40), st.sampled_from([1, 5, 21]))
def test_local_means_and_their_table(height, width, side):
    image = as_planes(2, 1, height, width)
    image.pixels[...] = 6 * image.pixels + 3
    means = local_mean(image, image.box, side).pixels
    expected = uniform_filter(image.pixels.astype(float), (1, 1, side, side), mode="reflect")
    assert means == pytest.approx(expected, abs=1e-4)
    table = np.arange(8, dtype="f4") ** 2
    looked_up = local_mean(image, image.box, side, table).pixels
    assert (looked_up == table[np.clip(means, 0, 7).astype(int)]).all()


@pytest.mark.parametrize("step", [2, 4])
@given(st.integers(1, 20), st.integers(1, 40), st.booleans())
def test_the_wiener_filter(step, height, width, varies):
    clean, psd, gains = (
        scene(height, width) / SIGMA,
        correlated_psd(),
        WienerParameters(0.6, 0.1, blend=0.8, dc_blend=0.3, pilot_shrinkage=0.7, step=step),
    )
    image, pilot = noisy(clean, 1), noisy(clean, 0.3, 1)
    variance = clean / 5 if varies else np.ones_like(clean)
    expected = naive.wiener(image, pilot, gains, psd.coefficient_variances(naive.DCT)[0], variance)
    got = run(Wiener(gains, psd, 1), image, pilot, variance if varies else None)
    assert abs(got - expected).max() < 1e-3


@given(st.integers(12, 30), st.integers(12, 50), st.booleans())
@example(5 * RING_ROWS + 3, 150, True)
def test_restoring_detail_from_the_residual(height, width, varies):
    result = scene(height, width) / SIGMA
    image = noisy(result, 1)
    image[5:7, 8:10] += 4
    image[-4:, -6:] -= 1.8
    variance = result / 5 if varies else np.ones_like(result)
    stage = Restore(constants.RESIDUAL.base, NoisePSD(np.ones((1, 32, 32))), 1)
    expected = naive.restore(image, result, constants.RESIDUAL.base, variance)
    assert abs(run(stage, image, result, variance if varies else None) - expected).max() < 1e-3
    assert abs(expected - result).max() > 1


def test_detail_is_restored_at_every_position_within_the_vectors_and_the_rings():
    """The kernel skips the vectors that no mask reaches, so each star lies at another offset."""
    pilot = np.zeros((40 * RING_ROWS, 200), np.float32)
    image = pilot.copy()
    for n in range(RING_ROWS):
        image[10 + 37 * n, 20 + 9 * n] = 3000
    image = gaussian_filter(image, 3) + noisy(pilot, 0.5)
    stage = Restore(constants.RESIDUAL.base, NoisePSD(np.ones((1, 32, 32))), 1)
    expected = naive.restore(image, pilot, constants.RESIDUAL.base, np.ones_like(pilot))
    assert abs(run(stage, image, pilot, None) - expected).max() < 1e-3
    assert 0.05 < np.mean(expected != 0) < 0.5


@pytest.mark.parametrize("side", [16, 32])
def test_block_motion(side):
    own = 3 * uniform_filter(noisy(np.zeros((80, 112)), 4), 3).astype("f4")
    other = noisy(shift(own, (2.3, -3.4)) + 5, 1, 1).astype("f4")
    vectors = np.zeros((2, 3, 2), "i4")
    statistics, taps = (np.zeros((2, 3, size), "f4") for size in (MATCH_STATISTICS, TAPS))
    is_small = side == 16
    args = MotionArguments(
        own=own[8:, 8:],
        other=other[8:, 8:],
        top=-8,
        bottom=72,
        left=-8,
        right=104,
        row_stride=112,
        side=side,
        rows=2,
        columns=3,
        candidates=0 * vectors,
        candidate_count=1,
        radius=4,
        stride=1,
        steps=1,
        early_exits=np.zeros((2, 3), "f4"),
        move_ratio=1,
        vectors=vectors,
        statistics=statistics if is_small else None,
        taps=taps if is_small else None,
    )
    kernel("motion")(args)
    for i, j in np.ndindex(2, 3):
        corner = 8 + side * i, 8 + side * j
        vector = naive.match_block(own, other, *corner, side, 4)
        assert tuple(vectors[i, j]) == vector
        if is_small:
            expected, expected_taps = naive.describe_match(own, other, *corner, *vector)
            assert statistics[i, j] == pytest.approx(expected, abs=1e-3)
            assert taps[i, j] == pytest.approx(expected_taps, abs=1e-4)
    if is_small:
        found = vectors + taps.reshape(2, 3, 2, 3) @ (-1, 0, 1)
        assert found.mean((0, 1)) == pytest.approx((2.3, -3.4), abs=0.15)


@pytest.mark.parametrize(("radius", "stride", "steps"), [(1, 1, 5), (6, 2, 2)])
def test_a_descent_finds_what_the_full_search_does(radius, stride, steps):
    own = uniform_filter(noisy(np.zeros((64, 96)), 20), 7).astype("f4")
    other = noisy(np.roll(own, (3, -5), (0, 1)), 0.1, 1).astype("f4")
    vectors = np.zeros((2, 4, 2), "i4")
    args = MotionArguments(
        *(own[16:, 16:], other[16:, 16:], -16, 48, -16, 80),
        *(96, 16, 2, 4, 0 * vectors + np.int32([1, -2]), 1),
        *(radius, stride, steps, np.zeros((2, 4), "f4"), 1, vectors, None, None),
    )
    kernel("motion")(args)
    for i, j in np.ndindex(2, 4):
        assert tuple(vectors[i, j]) == naive.match_block(
            own, other, 16 + 16 * i, 16 + 16 * j, 16, 7
        )


def test_motion_never_leaves_the_other_frame():
    frame = noisy(np.zeros((40, 48)), 1).astype("f4")
    candidates, vectors = np.int32([[[-99, -99], [99, 99]]]), np.zeros((1, 2, 2), "i4")
    args = MotionArguments(
        *(frame[8:, 8:], frame[8:, 8:], -8, 32, -8, 40, 48, 16, 1, 2, candidates, 1),
        *(2, 1, 1, np.zeros((1, 2), "f4"), 0, vectors, None, None),
    )
    kernel("motion")(args)
    assert vectors.tolist() == [[[-7, -7], [15, 7]]]


@pytest.mark.parametrize(("channels", "varies"), [(1, False), (3, True)])
def test_merging_a_moved_frame(channels, varies):
    random = np.random.default_rng(0)
    own, other = random.normal(size=(2, channels, 64, 96)).astype("f4")
    variance = random.uniform(0.7, 1.4, (64, 96)).astype("f4") if varies else None
    vectors = random.integers(-4, 5, (3, 5, 2), "i4")
    terms = random.uniform((0.9, -0.3, 0.7, 0, 0), (1.1, 0.3, 1.2, 2, 1), (3, 5, 5)).astype("f4")
    moments = distance_moments(np.array([(1, 0, 0)]), 9, 1, np.ones((channels, 1, 1)))
    clamped = form.clamp_below_mode(chi2.probabilistic(*moments, 1, 1, 1), 0.64)
    table, sums = float_table.tabulate(clamped, 81, 2**20 / 49), aligned(channels + 2, 48, 80)
    taps = (random.uniform(-0.1, 0.1, (3, 5, 6)) + (0, 1, 0) * 2).astype("f4")
    sums[...] = 2**20 * (earlier := random.uniform(0, 1, sums.shape))
    mean, left, counts = aligned(channels, 48, 80), aligned(48, 80), aligned(3, 5)
    args = MergeArguments(
        own=own[0, 8:, 8:],
        other=other[0, 8:, 8:],
        variance=variance[8:, 8:] if varies else None,
        earlier_sums=sums,
        sums=sums,
        mean=mean,
        mean_variance=left,
        counts=counts,
        channels=channels,
        rows=3,
        columns=5,
        row_stride=96,
        channel_stride=64 * 96,
        mean_row_stride=80,
        mean_channel_stride=48 * 80,
        vectors=vectors,
        taps=taps,
        terms=terms,
        centre=0.8 * 2**20,
        count_gain=1.5,
        weight_table=table.rows.view("u1"),
        scratch=aligned(merge_scratch(channels, 5, 16)),
        ring_rows=16,
        rounding_bias=table.rounding_bias,
        term_cap=table.term_cap,
    )
    kernel("merge", channels, 9, 7, varies, table.needs_exact)(args)
    variance = variance if varies else 1 + 0 * own[0]
    expected = earlier + naive.merge(own, other, variance, vectors, taps, terms, 8)
    (*changes, totals, shared), inside = expected, (..., slice(7, -7), slice(7, -7))
    assert abs(sums / 2**20 - expected)[inside].max() < 0.03 < (totals - earlier[-2]).std()
    assert abs(mean - own[:, 8:56, 8:88] - changes / (0.8 + totals))[inside].max() < 0.03
    expected_left = variance[8:56, 8:88] * (0.8 + 1.5 * shared) / (0.8 + 1.5 * totals)
    assert abs(left - expected_left)[inside].max() < 0.03
    expected_counts = 1 + totals[8::16].reshape(3, 5, 16).mean(-1) / 0.8
    assert abs(counts - expected_counts)[:, 1:-1].max() < 0.03


@pytest.mark.parametrize(
    "wrong",
    [
        np.zeros(64),
        np.zeros(40, "f4"),
        np.zeros(128, "f4")[::2],
        np.frombuffer(bytes(256), "f4"),
        None,
    ],
    ids=["type", "size", "stride", "read-only", "none"],
)
def test_a_wrong_array_is_an_exception(wrong):
    args = LocalMeanArguments(aligned(64), 64, wrong, 64, 1, 64, 1, None, 0, aligned(96))
    with pytest.raises((TypeError, ValueError), match=r"LocalMeanArguments\.out"):
        kernel("local_mean")(args)


@pytest.mark.parametrize("add", [noisy, grainy], ids=["white", "grainy"])
@pytest.mark.parametrize("layout", ["grey", "colour", "grey as RGB"])
@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
def test_packed_samples_give_the_bits_that_numpy_does(monkeypatch, dtype, white, layout, add):
    values = add(2 * scene(70, 91, 3 if layout == "colour" else 1) - 120, 25) / 255
    image = (white * np.clip(values, 0, 1)).astype(dtype)
    image = (image.repeat(3, 2) if layout == "grey as RGB" else image)[::-1, 1:]
    assert packed.supports(image[None])
    result = pnlm.denoise(image, preset="fast")
    monkeypatch.setattr(packed, "supports", lambda samples: False)
    assert (result == pnlm.denoise(image, preset="fast")).all() and (result != image).any()
