"""The stack mode "series" gives the same result from every kind of input, and in any axis order."""

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from scenes import noisy, rms
from scipy.ndimage import gaussian_filter

import pnlm

PARTS = gaussian_filter(noisy(np.zeros((2, 6, 32, 40)), 1), (0, 1, 1, 1)) > 0
CLEAN = 100 + np.tensordot(np.random.default_rng(1).uniform(10, 60, (10, 2)), PARTS, 1)
SERIES = noisy(CLEAN, 15, seed=2).astype("f4")


def together(image, sigma=None, **options):
    return pnlm.denoise(image, sigma, preset="fast", stack="series", **options)


@pytest.fixture(scope="module")
def expected():
    result = together(SERIES)
    assert rms(result, CLEAN) < 0.8 * rms(
        pnlm.denoise(SERIES, preset="fast", stack="volume"), CLEAN
    )
    return result


@pytest.mark.parametrize("axes", ["YXZT", "ZTYX", "YXTZ"])
def test_the_order_of_the_axes_does_not_matter(expected, axes):
    order = ["TZYX".index(letter) for letter in axes]
    assert np.array_equal(together(SERIES.transpose(order), axes=axes), expected.transpose(order))


def test_each_channel_is_a_series(expected):
    other = noisy(CLEAN[::-1], 5, seed=3).astype("f4")
    result = together(np.stack([SERIES, other], -1))
    assert np.array_equal(result, np.stack([expected, together(other)], -1))


@pytest.mark.parametrize("sigma", [None, 15])
def test_a_dask_array(sigma):
    lazy = together(da.from_array(SERIES, (3, 4, 20, 20)), sigma)
    assert lazy.chunksize == (3, 4, 20, 20) and np.array_equal(lazy, together(SERIES, sigma))


FILES = {
    "npy": (np.save, np.load),
    "tif": (
        lambda name, data: tifffile.imwrite(name, data, imagej=True, metadata={"axes": "TZYX"}),
        tifffile.imread,
    ),
    "zarr": (
        lambda name, data: zarr.create_array(name, data=data, chunks=(2, 3, 16, 16)),
        zarr.load,
    ),
    "nii": (
        lambda name, data: nibabel.Nifti1Image(data.T, np.eye(4)).to_filename(name),
        lambda name: nibabel.load(name).get_fdata().T,
    ),
}


@pytest.mark.parametrize("extension", FILES)
def test_a_file_of_any_format(cli, expected, extension):
    write, read = FILES[extension]
    write(source := f"in.{extension}", SERIES)
    said = cli("denoise", source, f"out.{extension}", "--preset", "fast", "--stack", "series").err
    assert "10 volumes together" in said and np.array_equal(read(f"out.{extension}"), expected)
    by_default = cli("denoise", source, f"default.{extension}", "--preset", "fast").err
    assert ("together" in by_default) == (extension == "nii")


def test_a_stated_spacing_leaves_niftis_default_alone(cli):
    FILES["nii"][0]("in.nii", SERIES)
    (line,) = cli("denoise", "in.nii", "out.nii", "--preset", "fast", "--spacing", "1,1,1").lines
    assert "together" in line


def test_one_volume_is_denoised_as_a_volume_with_a_warning():
    with pytest.warns(pnlm.DenoiseWarning, match="one volume"):
        result = together(SERIES[0])
    assert np.array_equal(result, pnlm.denoise(SERIES[0], preset="fast", stack="volume"))


def test_the_paper_has_no_such_mode():
    with pytest.raises(ValueError, match="use volume"):
        pnlm.denoise(SERIES, preset="paper", stack="series")
