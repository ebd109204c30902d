"""`--mask`, with each kind of input and each kind of mask file."""

import json
import os
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import zarr
from astropy.io import fits
from pages import facts_of
from PIL import Image, ImageOps
from scenes import as_bytes, noisy, photo, scene

import pnlm

IMAGE = photo()
MASK = np.zeros((64, 80), "u1")
MASK[:40, :30], MASK[:40, 30:50] = 255, 128
QUICK = "--sigma", 20, "--preset", "fast"


def expected(image, mask=MASK, **options):
    return pnlm.denoise(image, 20, preset="fast", mask=mask, **options)


@pytest.fixture(autouse=True)
def files(cli):
    iio.imwrite("in.png", IMAGE)
    iio.imwrite("mask.png", MASK)


@pytest.mark.parametrize(
    ("name", "values", "meaning"),
    [
        ("grey.png", MASK, MASK),
        ("rgb.png", np.dstack([MASK] * 3), MASK),
        ("alpha.png", np.dstack([np.full_like(MASK, 255), MASK]), MASK),
        ("deep.tif", MASK * np.uint16(257), MASK),
        ("bilevel.png", MASK > 0, MASK > 0),
        ("bilevel.tif", MASK > 0, MASK > 0),
        ("boolean.npy", MASK > 0, MASK > 0),
    ],
)
def test_a_mask_means_what_it_looks_like(cli, name, values, meaning):
    np.save(name, values) if name.endswith("npy") else Image.fromarray(values).save(name)
    cli("denoise", "in.png", "out.png", "--mask", name, *QUICK)
    assert np.array_equal(iio.imread("out.png"), expected(IMAGE, meaning))


@pytest.mark.parametrize("turn", range(2, 9))
def test_a_mask_is_painted_on_the_upright_picture(cli, turn):
    exif = Image.Exif()
    exif[274] = turn
    for name, pixels in ("in.png", IMAGE), ("stored.png", MASK):
        Image.fromarray(pixels).save(name, exif=exif)
    ImageOps.exif_transpose(Image.open("stored.png")).save("upright.png")
    for name in "upright.png", "stored.png":
        cli("denoise", "in.png", "out.png", "--mask", name, *QUICK)
        assert np.array_equal(np.asarray(Image.open("out.png")), expected(IMAGE))


def test_fits_has_its_first_row_at_the_bottom(cli):
    fits.writeto("in.fits", image := noisy(scene()))
    cli("denoise", "in.fits", "out.fits", "--mask", "mask.png", *QUICK)
    assert np.array_equal(fits.getdata("out.fits"), expected(image, MASK[::-1]))


def test_a_brain_mask_of_zeros_and_ones_serves_a_series(cli):
    series = noisy(np.stack([[scene(32, 40)] * 4] * 8)).astype("f4")
    mask = np.zeros((4, 32, 40), "u1")
    mask[1:, 4:, :30] = 1
    for name, values in ("in.nii", series), ("mask.nii.gz", mask):
        nibabel.Nifti1Image(values.T, np.eye(4)).to_filename(name)
    done = cli("denoise", "in.nii", "o.nii", "--mask", "mask.nii.gz", *QUICK)
    assert "8 volumes together" in done.err
    result = nibabel.load("o.nii").get_fdata().T
    assert np.array_equal(result, expected(series, mask, stack="series"))
    nibabel.Nifti1Image(mask.T[::-1], np.diag([-1, 1, 1, 1])).to_filename("flipped.nii")
    flipped = cli("denoise", "in.nii", "f.nii", "--mask", "flipped.nii", *QUICK)
    assert "another affine" in flipped.err and "affine" not in done.err
    is_changed = result != series
    assert not is_changed[:, mask == 0].any() and is_changed[:, mask == 1].mean() > 0.95


@pytest.mark.parametrize("name", ["mask.png", "mask.zarr"])
def test_every_level_of_a_zarr_pyramid_is_masked(cli, name):
    pyramid = {"multiscales": [{"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": "1"}]}]}
    group = zarr.create_group("in.zarr", attributes=pyramid)
    full, half = noisy(scene()), noisy(scene(32, 40))
    group.create_array("0", data=full, chunks=(32, 40))
    group.create_array("1", data=half)
    iio.imwrite("mask.png", MASK > 0)
    zarr.create_array("mask.zarr", data=MASK > 0, chunks=(20, 20))
    cli("denoise", "in.zarr", "out.zarr", "--mask", name, *QUICK)
    out = zarr.open_group("out.zarr", mode="r")
    assert np.array_equal(out["0"][:], expected(full, MASK > 0))
    assert np.array_equal(out["1"][:] != half, MASK[::2, ::2] > 0)


@pytest.mark.parametrize("interlacing", [b"Ip", b"It"])
def test_a_videos_chroma_and_fields_are_masked_too(cli, interlacing):
    header = b"YUV4MPEG2 W80 H64 F25:1 %s C420\n" % interlacing
    frames = as_bytes(noisy(np.full((4, 64 * 80 * 3 // 2), 128.0)))
    Path("in.y4m").write_bytes(header + b"".join(b"FRAME\n" + each.tobytes() for each in frames))
    cli("denoise", "in.y4m", "out.y4m", "--mask", "mask.png", *QUICK)
    np.save("frames.npy", np.stack([MASK] * 5))
    assert "give one" in cli("denoise", "in.y4m", "o.y4m", "--mask", "frames.npy", code=1).err
    last = np.frombuffer(Path("out.y4m").read_bytes()[-frames.shape[1] :], "u1")
    mask = np.concatenate([MASK.ravel(), *[MASK[::2, ::2].ravel()] * 2])
    is_changed = last != frames[-1]
    assert not is_changed[mask == 0].any() and is_changed[mask == 255].mean() > 0.9


def test_estimate_preview_and_batch_take_it(cli):
    image = np.where(MASK > 0, noisy(scene(), 5), noisy(scene(), 30))
    os.mkdir("in")
    np.save("in/a.npy", image)
    assert json.loads(cli("estimate", "in/a.npy", "--json", "--mask", "mask.png").out)["sigma"] < 7
    cli("preview", "in/a.npy", "page.html", "--mask", "mask.png")
    assert "--mask mask.png" in facts_of("page.html")["command"]
    cli("batch", "in", "out", "--mask", "mask.png", "--report", "r.jsonl", *QUICK)
    assert np.array_equal(np.load("out/a.npy"), expected(image))
    assert json.loads(Path("r.jsonl").read_text())["settings"]["mask"] == "mask.png"


def test_refusals(cli):
    iio.imwrite("small.png", MASK[1:])
    np.save("large.npy", MASK * 1.0)
    for target, mask, words in (
        ("out.png", "small.png", "in.png: --mask has the shape 63 × 80"),
        ("out.png", "large.npy", "large.npy: the mask runs from 0 to 255"),
        ("out.png", "in.png", "in.png: has colours"),
        ("out.png", "absent.png", "absent.png: cannot read"),
        ("mask.png", "mask.png", "another file of this run"),
    ):
        (line,) = cli("denoise", "in.png", target, "--mask", mask, code=1).lines
        assert words in line and not os.path.exists("out.png")
