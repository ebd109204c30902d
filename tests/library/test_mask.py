"""The user's mask, in Python. `tests/cli/test_mask_files.py` has the command's side."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import best_blur_error, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm

CLEAN = scene(96, 128)
INSIDE = np.broadcast_to(np.arange(128) < 80, (96, 128))
RAMP = np.broadcast_to(np.linspace(-0.5, 1.5, 128).clip(0, 1), (96, 128))


@pytest.mark.parametrize("sigma", [None, 10])
def test_what_lies_outside_is_copied_and_affects_nothing(sigma):
    calm, wild = (np.where(INSIDE, noisy(CLEAN, 10), noisy(CLEAN, s, seed=1)) for s in (1, 80))
    results = [pnlm.denoise(image, sigma, mask=INSIDE) for image in (calm, wild)]
    assert np.array_equal(results[0][INSIDE], results[1][INSIDE])
    assert np.array_equal(results[1][~INSIDE], wild[~INSIDE]) and type(results[1]) is np.ndarray
    assert rms(results[1][INSIDE], CLEAN[INSIDE]) < 0.8 * best_blur_error(calm, CLEAN, INSIDE)


def test_a_full_mask_changes_nothing_and_greys_blend():
    image = noisy(scene(96, 128, 3))
    whole = pnlm.denoise(image)
    assert np.array_equal(pnlm.denoise(image, mask=np.ones((96, 128), bool)), whole)
    fractions = np.maximum(RAMP, 0.1)
    expected = image + fractions[..., None] * (whole - image)
    assert np.allclose(pnlm.denoise(image, mask=fractions), expected, atol=1e-4)


@pytest.mark.parametrize(
    "mask",
    [INSIDE * 1.0, INSIDE * 1, INSIDE * np.uint8(255), INSIDE * np.uint16(65535), INSIDE.tolist()],
)
def test_full_scale_follows_the_type_and_zeros_and_ones_are_binary(mask):
    image = photo(size=(96, 128))
    assert np.array_equal(pnlm.denoise(image, 20, mask=mask), pnlm.denoise(image, 20, mask=INSIDE))


@pytest.mark.parametrize("mask", [0 * RAMP, INSIDE * np.int64(255)])
@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_a_mask_that_lets_next_to_nothing_through_is_reported(mask, wrap):
    with pytest.warns(pnlm.DenoiseWarning, match="greatest value of mask"):
        np.asarray(pnlm.denoise(wrap(noisy(CLEAN)), 20, mask=wrap(mask)))


@pytest.mark.parametrize(
    "mask", [RAMP * 255, -RAMP, RAMP * np.nan, INSIDE.T, INSIDE[0], True, "all", np.ones((0, 0))]
)
@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_a_wrong_mask_is_refused(mask, wrap):
    with pytest.raises(ValueError, match=r"^mask .*; "):
        pnlm.denoise(wrap(noisy(CLEAN)), 20, mask=mask)


@pytest.mark.parametrize("axes", ["TZYX", "XYZT", "ZCYX"])
def test_a_volumes_mask_serves_every_volume_and_channel(axes):
    lengths = {"T": 2, "C": 2, "Z": 2, "Y": 24, "X": 24}
    image = noisy(np.full([lengths[letter] for letter in axes], 100.0))
    mask = noisy(np.zeros([lengths[letter] for letter in axes if letter in "ZYX"])) > -20
    is_changed = pnlm.denoise(image, 20, axes=axes, stack="volume", mask=mask) != image
    spread = np.expand_dims(mask, [n for n, letter in enumerate(axes) if letter in "TC"])
    assert np.array_equal(is_changed, np.broadcast_to(spread, image.shape))


def test_a_masked_array_keeps_its_own_mask_and_nan_stays():
    image = np.ma.masked_greater(noisy(CLEAN), 200)
    image[5, 60] = np.nan
    result = pnlm.denoise(image, 20, mask=RAMP)
    assert np.array_equal(result.mask, image.mask) and np.isnan(result.data).sum() == 1
    assert np.array_equal(result.data[image.mask], image.data[image.mask])


@given(st.integers(30, 128), st.integers(20, 128), st.sampled_from([None, 20]), st.booleans())
def test_a_lazy_image_gives_the_same_bytes(side, mask_side, sigma, is_lazy_mask):
    image = np.stack([photo(size=(96, 128))] * 2)
    mask = da.from_array(RAMP, mask_side) if is_lazy_mask else RAMP
    lazy = pnlm.denoise(da.from_array(image, (1, side, side, 3)), sigma, preset="fast", mask=mask)
    result = lazy.compute()
    assert type(result) is np.ndarray
    assert np.array_equal(result, pnlm.denoise(image, sigma, preset="fast", mask=RAMP))


def test_a_lazy_mask_is_not_computed_before_the_result():
    def fail(block):
        raise RuntimeError("computed")

    mask = da.from_array(RAMP, 40).map_blocks(fail, meta=np.empty((0, 0)))
    result = pnlm.denoise(da.from_array(noisy(CLEAN), 64), 20, mask=mask)
    with pytest.raises(RuntimeError, match="computed"):
        result.compute()


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("value", [0, -1024])
def test_padding_is_kept_and_reported_whether_or_not_sigma_is_given(sigma, value):
    image = np.where(INSIDE, noisy(CLEAN, 10), value)
    with pytest.warns(pnlm.DenoiseWarning, match=f"areas of {value} for padding"):
        result = pnlm.denoise(image, sigma)
    assert (result[~INSIDE] == value).all() and abs(np.mean(result - CLEAN, 0)[79]) < 3


@given(st.integers(30, 90), st.sampled_from([None, 20]))
def test_padding_that_the_data_also_takes_leaves_no_seams(side, sigma):
    is_tissue = gaussian_filter(noisy(np.zeros((128, 160)), seed=4), 6) > -0.3
    image = is_tissue * noisy(np.full(is_tissue.shape, 40.0)).clip(0).round()
    whole = pnlm.denoise(image, sigma, preset="fast")
    assert np.mean(whole[~is_tissue] == 0) > 0.95 and np.mean(whole[is_tissue] == 0) < 0.01
    assert np.array_equal(pnlm.denoise(da.from_array(image, side), sigma, preset="fast"), whole)


@pytest.mark.parametrize("rows", [slice(0), slice(40, 45)])
def test_a_mask_too_thin_to_measure_in_asks_for_sigma(rows):
    mask, image = np.zeros(CLEAN.shape, bool), noisy(CLEAN)
    mask[rows] = True
    with pytest.warns(pnlm.DenoiseWarning, match="masked or missing.*give sigma"):
        assert np.array_equal(pnlm.denoise(image, mask=mask), image)
    assert np.array_equal(pnlm.denoise(image, 20, mask=mask) != image, mask)
