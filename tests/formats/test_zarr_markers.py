"""Test that a Zarr array's missing samples, and no others, are missing under `--dtype`."""

import numpy as np
import pytest
import zarr
from scenes import noisy, rms, scene

CLEAN = scene(32, 40)
HOLES = np.random.default_rng(1).random(CLEAN.shape) < 0.1


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("stored", "fill", "dtype", "expected"),
    [
        ("i2", -9999, "float32", -9999),
        ("u1", 255, "uint16", 255),
        ("f8", np.nan, "float32", np.nan),
        ("i2", -9999, "uint8", 255),
        ("f4", np.nan, "uint16", 65535),
        ("f8", -1e300, "float32", np.nan),
    ],
)
def test_the_fill_value_marks_the_same_samples(cli, version, stored, fill, dtype, expected):
    values = noisy(CLEAN).clip(0, 254)
    values[:, -8:] = 254 if stored == "u1" else 400  # As uint8, these clip to the fill value.
    data = np.where(HOLES, fill, values).astype(stored)
    attributes = {"missing_value": str(fill) if np.isnan(fill) else fill, "units": "K"}
    zarr.create_array(
        "in.zarr", data=data, fill_value=fill, zarr_format=version, attributes=attributes
    )
    said = cli("denoise", "in.zarr", "out.zarr", "--sigma", 20, "--dtype", dtype).err
    out = zarr.open_array("out.zarr")
    np.testing.assert_equal([out.fill_value, float(out.attrs["missing_value"])], [expected] * 2)
    assert out.dtype == dtype and out.attrs["units"] == "K"
    assert (np.isclose(out[:], expected, 0, 0, equal_nan=True) == HOLES).all()
    assert ("cannot hold" in said) == (str(fill) != str(expected))


def test_a_fill_value_is_missing_beside_another_marker(cli):
    data = np.where(HOLES, -1, noisy(CLEAN).clip(0)).astype("i2")
    data[:4] = -9999
    zarr.create_array("in.zarr", data=data, fill_value=-1, attributes={"nodata": -9999})
    cli("denoise", "in.zarr", "out.zarr", "--sigma", 20)
    out, valid = zarr.open_array("out.zarr")[:], data >= 0
    assert (out[~valid] == data[~valid]).all() and rms(out[valid], CLEAN[valid]) < 12
