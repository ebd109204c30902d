"""What `pnlm.denoise` promises, whatever the method."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import grainy, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm

PRESETS = ["balanced", "fast", "best", "paper"]
SETTINGS = [{"preset": preset} for preset in PRESETS] + [
    {"method": method, "search_size": 7} for method in ("nlm", "pjsnlm", "pnlem")
]
every_setting = pytest.mark.parametrize("options", SETTINGS, ids=lambda o: next(iter(o.values())))


@every_setting
@pytest.mark.parametrize("channels", [None, 3])
def test_it_beats_any_blur(options, channels):
    clean = scene(96, 96, channels)
    image = noisy(clean)
    blurred = min(rms(gaussian_filter(image, s, axes=(0, 1)), clean) for s in (0.5, 0.7, 1, 1.4))
    assert rms(pnlm.denoise(image, 20, **options | {"search_size": None}), clean) < 0.9 * blurred


@every_setting
def test_threads_and_tiles_leave_no_trace(options):
    image = noisy(scene(330, 90))
    results = [pnlm.denoise(image, 20, threads=n, **options).tobytes() for n in (1, 2, 5)]
    assert len(set(results)) == 1


@pytest.mark.parametrize("preset", PRESETS)
def test_no_seam_between_columns_of_tiles_with_a_pyramid(preset):
    image = grainy(scene(48, 900, 3), 8, 1.5)
    one, many = (pnlm.denoise(image, preset=preset, noise="camera", threads=n) for n in (1, 32))
    assert (one == many).all() and (one != image).any()


@given(
    st.sampled_from(SETTINGS), st.integers(1, 12), st.integers(1, 20), st.sampled_from([None, 20])
)
def test_tiny_images(options, height, width, sigma):
    image = noisy(scene(height, width))
    result = pnlm.denoise(image, sigma, **options)
    assert result.shape == image.shape and abs(result - image).max() < 100


@given(
    st.sampled_from(PRESETS),
    st.sampled_from([1e-30, 1e-4, 257, 1e20]),
    st.sampled_from([0, -3, 6e4, 1e9]),
)
def test_scale_and_offset(preset, scale, offset):
    image = noisy(scene())
    moved = pnlm.denoise((image + offset) * scale, 20 * scale, preset=preset) / scale - offset
    # In `best`, rounding can tip a threshold or a group's last place.
    assert abs(moved - pnlm.denoise(image, 20, preset=preset)).max() < (
        1 if preset == "best" else 0.02
    )


@every_setting
@pytest.mark.parametrize("bad", [2e5, 1e38, np.nan, -np.inf])
def test_a_bad_pixel_stays_within_its_reach(options, bad):
    image = noisy(scene(40, 330)).astype("f4")
    expected = pnlm.denoise(image, 20, **options)
    image[20, 10] = bad
    result = pnlm.denoise(image, 20, **options)
    reach = {"best": 270, "paper": 13}.get(options.get("preset"), 35)
    assert (result[:, 11 + reach :] == expected[:, 11 + reach :]).all()
    assert np.array_equal(np.isfinite(result), np.isfinite(image))
    assert result[20, 10] == pytest.approx(bad, rel=0.01, nan_ok=True)
    if not np.isfinite(bad):  # its neighbours are still denoised
        assert rms(result[17:20, 7:14], expected[17:20, 7:14]) < 5


@every_setting
@pytest.mark.parametrize(
    "value", [np.uint8(0), np.uint8(9), np.uint8(255), np.float32(0.37), 1e9 / 7]
)
def test_constant_images_are_unchanged(options, value):
    image = np.full((20, 33, 3), value)
    for sigma in None, 0.01, 30:
        assert (pnlm.denoise(image, sigma, **options) == image).all()


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i2", "u4", "i8", "u8", "f2", ">f4", "f8"])
def test_dtypes(dtype):
    image = (photo(None) // 2).astype(dtype)
    image.flags.writeable = False
    result = pnlm.denoise(image, 10)
    assert result.dtype == image.dtype
    assert rms(result, pnlm.denoise(image.astype(float), 10)) < 0.4
    assert (pnlm.denoise(image, 0) == image).all() and (
        pnlm.denoise(image, strength=0) == image
    ).all()


def test_axes():
    image = noisy(scene(30, 40, 3))
    expected = pnlm.denoise(image, 20)
    assert (
        pnlm.denoise(np.moveaxis(image, -1, 0), 20, channel_axis=0) == np.moveaxis(expected, -1, 0)
    ).all()
    assert (pnlm.denoise(np.asfortranarray(image[None, None]), 20)[0, 0] == expected).all()
    bands = noisy(scene(30, 40, 6))
    assert (
        pnlm.denoise(bands, 20, channel_axis=-1)[..., 4] == pnlm.denoise(bands[..., 4], 20)
    ).all()
    planes = pnlm.denoise(image, 20, channel_axis=None, preset="paper")
    assert (planes[7] == pnlm.denoise(image[7], 20, preset="paper")).all()
    assert pnlm.denoise(np.zeros((0, 5)), 1).shape == (0, 5)


def test_percentages_are_of_the_dtypes_range():
    image = photo().astype("u2") * 257
    assert (pnlm.denoise(image, "10%") == pnlm.denoise(image, 6553.5)).all()


@pytest.mark.parametrize("preset", ["balanced", "fast"])
@pytest.mark.parametrize("channels", [None, 3])
def test_more_sigma_or_strength_is_never_noisier(preset, channels):
    image = noisy(scene(96, 128, channels) * 1.4, 15)

    def roughness(**options):
        return np.abs(np.diff(pnlm.denoise(image, preset=preset, **options), axis=0)).mean()

    by_sigma = [roughness(sigma=sigma) for sigma in np.geomspace(3, 120, 24)]
    by_strength = [roughness(sigma=15, strength=s) for s in (0, 0.01, 0.5, 1, 1.5, 2, 4)]
    for series in by_sigma, by_strength:
        assert all(b <= a * 1.005 for a, b in pairwise(series)), series


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_chroma_acts_on_colour_alone(preset):
    image = noisy(scene(channels=3))
    results = [pnlm.denoise(image, 20, chroma=c, preset=preset) for c in (0, 0.5, 1, 2)]
    colours = [result[..., 0] - result[..., 2] for result in results]
    assert rms(colours[0], image[..., 0] - image[..., 2]) < 1e-4
    assert all(rms(result.sum(-1), results[2].sum(-1)) < 1e-3 for result in results)
    assert all(rms(np.diff(b)) < rms(np.diff(a)) for a, b in pairwise(colours))


def test_from_several_threads_and_after_fork():
    image = photo()
    expected = pnlm.denoise(image, 20)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(pnlm.denoise, [image] * 8, [20] * 8))
    with multiprocessing.get_context("spawn" if os.name == "nt" else "fork").Pool(2) as pool:
        results += pool.starmap_async(pnlm.denoise, [(image, 20)] * 2).get(60)
    assert all((result == expected).all() for result in results)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": -1}, {"sigma": np.nan}, {"sigma": "loud"}, {"sigma": np.ones((3, 3))},
        {"sigma": -np.ones((64, 80))}, {"preset": "x"}, {"method": "x"}, {"patch_size": 4},
        {"search_size": 7.0}, {"alpha": 0}, {"rho": np.inf}, {"h": 0}, {"strength": -1},
        {"threads": 0}, {"frames": 3}, {"stack": "volume", "method": "nlem"},
        {"dtype": "bool"}, {"axes": "YY"}, {"axes": "YX"}, {"spacing": (1, 0, 1)}, {"mosaic": True},
        {"channel_axis": 5}, {"noise": "poisson", "sigma": 3}, {"noise": "nowhere"},
    ],
    ids=str,
)  # fmt: skip
def test_wrong_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pnlm.denoise(photo(), **options)


@pytest.mark.parametrize("image", [np.zeros(9), np.zeros((9, 9), bool), np.zeros((9, 9), complex)])
def test_what_is_not_an_image(image):
    with pytest.raises((TypeError, ValueError), match="image"):
        pnlm.denoise(image, 1)


def test_tapered_tiles_give_the_same_bytes():
    image = photo(None, size=(801, 999))
    assert (pnlm.denoise(image, 20, threads=2) == pnlm.denoise(image, 20, threads=1)).all()


def test_volume_and_time_gain_over_planes_and_a_cut_leaves_no_ghost():
    texture = gaussian_filter(noisy(np.zeros((64, 110)), 150, 5), 1.2) + 128
    clean = np.stack([texture[:, 2 * t : 2 * t + 80] for t in range(7)])
    frames = noisy(clean, 25)
    alone = rms(pnlm.denoise(frames, 25), clean)
    assert 20 * np.log10(alone / rms(pnlm.denoise(frames, 25, stack="time"), clean)) > 1.5

    clean[4:] = scene()
    error = pnlm.denoise(noisy(clean, 25), 25, stack="time")[4] - clean[4]
    assert abs(np.corrcoef(error.ravel(), clean[3].ravel())[0, 1]) < 0.1

    clean = gaussian_filter(noisy(np.zeros((20, 48, 48)), 700, 5), 2.5)
    volume = noisy(clean, 25)
    assert rms(pnlm.denoise(volume, 25, stack="volume"), clean) < 0.89 * rms(
        pnlm.denoise(volume, 25), clean
    )
