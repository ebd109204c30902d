"""Test the specialist formats. Each format's own library writes the input and reads the result."""

import os
import struct
import subprocess
import sys
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import rawpy
import tifffile
import vendors
from astropy.io import fits
from PIL import Image, ImageCms, ImageOps
from scenes import noisy, photo, rms, scene

import pnlm
from pnlm_cli.messages import shell

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CLEAN = scene(64, 80)
COUNTS = np.rint(noisy(200 * CLEAN, 2000)).astype("u2")


def fits_hdus():
    blank = fits.ImageHDU(
        np.where(CLEAN > 180, -99, photo(None).astype("i2")).astype("i2"), name="SCI"
    )
    blank.header.update(BSCALE=0.25, BZERO=7.5, BLANK=-99)
    floats = np.where(CLEAN > 180, np.nan, noisy(CLEAN)).astype("f4")
    return [
        fits.PrimaryHDU(COUNTS, fits.Header({"OBJECT": "M13"})),
        blank,
        fits.CompImageHDU(COUNTS, name="PACKED"),
        fits.ImageHDU(floats, name="FLOATS"),
        fits.ImageHDU(photo(None), name="DQ"),
        fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])]),
    ]


@pytest.mark.parametrize("extension", ["fits", "fits.gz"])
def test_fits_keeps_every_hdu(cli, extension):
    source, same, clean = (f"{name}.{extension}" for name in ("in", "same", "clean"))
    fits.HDUList(fits_hdus()).writeto(source, checksum=True)
    cli("denoise", source, same, "--strength", 0)
    assert "DQ is copied" in cli("denoise", source, clean).err
    with (
        fits.open(same, do_not_scale_image_data=True) as out,
        fits.open(source, do_not_scale_image_data=True) as original,
    ):
        for hdu in out:
            hdu.header.remove("HISTORY", ignore_missing=True, remove_all=True)
        difference = fits.FITSDiff(original, out, ignore_keywords=["CHECKSUM", "DATASUM"])
    assert difference.identical, difference.report()
    with fits.open(clean, checksum=True) as out, fits.open(source) as original:
        assert all(hdu.verify_checksum() == 1 for hdu in (out[0], out["FLOATS"]))
        assert "pnlm" in str(out[0].header["HISTORY"]) and out[0].header["OBJECT"] == "M13"
        assert isinstance(out["PACKED"], fits.CompImageHDU)
        assert (out[0].data == pnlm.denoise(COUNTS)).all() and (
            out["PACKED"].data == out[0].data
        ).all()
        assert (np.isnan(out["SCI"].data) == (CLEAN > 180)).all()
        assert (out["SCI"].data != original["SCI"].data).mean() > 0.9
        assert (out["DQ"].data == photo(None)).all()


def test_fits_names_its_mosaic(cli):
    fits.PrimaryHDU(COUNTS, fits.Header({"BAYERPAT": "RGGB"})).writeto("in.fits")
    cli("denoise", "in.fits", "out.fits", "--dtype", "float32")
    assert (fits.getdata("out.fits") == pnlm.denoise(COUNTS, mosaic=True, dtype="f4")).all()


@pytest.mark.parametrize(
    ("kind", "name"), [(nibabel.Nifti1Image, "nii.gz"), (nibabel.Nifti2Image, "nii")]
)
def test_nifti_goes_volume_by_volume(cli, kind, name):
    volumes = noisy(np.broadcast_to(scene(32, 40), (2, 7, 32, 40)))
    image = kind(volumes.T, np.diag([1, 1, 3, 1]), dtype=np.int16)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(f"in.{name}")
    cli("denoise", f"in.{name}", f"same.{name}", "--strength", 0)
    cli("denoise", f"in.{name}", f"out.{name}", "--sigma", 20, "--stack", "volume")
    before, same, after = (nibabel.load(f"{stem}.{name}") for stem in ("in", "same", "out"))
    assert (
        after.header == before.header
        and after.header.extensions[:-1] == before.header.extensions[:]
    )
    assert (same.get_fdata() == before.get_fdata()).all()
    expected = pnlm.denoise(before.get_fdata().T, 20, stack="volume", spacing=(3, 1, 1))
    assert abs(after.get_fdata().T - expected).max() < before.dataobj.slope


@pytest.mark.parametrize("extension", ["avif", "jxl"])
def test_alpha_profile_and_orientation_are_carried_over(cli, extension):
    exif, image = Image.Exif(), np.dstack([photo(sigma=0), np.full((64, 80), 200, "u1")])
    exif[274], exif[271] = 6, "Maker"
    Image.fromarray(image).save("in.png", icc_profile=ICC, exif=exif)
    cli("denoise", "in.png", f"a.{extension}", "--strength", 0)
    cli("denoise", f"a.{extension}", f"b.{extension}", "--sigma", 1)
    cli("denoise", f"b.{extension}", "out.png", "--strength", 0)

    with Image.open("out.png") as out:
        assert (out.info["icc_profile"], out.getexif()[271]) == (ICC, "Maker")
        assert rms(np.asarray(ImageOps.exif_transpose(out)), np.rot90(image, -1)) < 2


def test_deep_samples_keep_their_depth_and_colour_encoding(cli):
    deep = photo().astype("u2") * 4
    Path("in.avif").write_bytes(
        imagecodecs.avif_encode(deep, 90, bitspersample=10, primaries=9, transfer=16)
    )
    cli("denoise", "in.avif", "out.avif", "--sigma", 80)
    assert b"nclx\0\x09\0\x10" in Path("out.avif").read_bytes()
    assert rms(imagecodecs.imread("out.avif"), 4 * scene(channels=3)) < 25
    cli("denoise", "in.avif", "out.png", "--strength", 0)
    assert b"cICP\x09\x10" in Path("out.png").read_bytes()
    Path("in.jxl").write_bytes(imagecodecs.jpegxl_encode(deep, lossless=True, bitspersample=10))
    cli("denoise", "in.jxl", "out.jxl", "--strength", 0)
    assert (imagecodecs.imread("out.jxl") == imagecodecs.imread("in.jxl")).all()


def test_heic_comes_out_upright(cli):
    Path("in.heic").write_bytes(vendors.heic(photo(sigma=0, size=(64, 96)), quarter_turns=1))
    cli("denoise", "in.heic", "out.png", "--strength", 0)
    assert rms(np.asarray(Image.open("out.png")), np.rot90(photo(sigma=0, size=(64, 96)))) < 6
    assert "write a .png" in cli("denoise", "in.heic", "out.heic", code=1).err


def develop(name):
    with rawpy.imread(name) as raw:
        return raw.postprocess(
            use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0
        ).astype(float)


def test_raw_stays_a_mosaic_with_the_same_colours(cli):
    clean, image = vendors.mosaic()
    vendors.write_dng("in.dng", image)
    vendors.write_dng("clean.dng", clean)
    cli("denoise", "in.dng", "same.dng", "--strength", 0)
    assert (develop("same.dng") == develop("in.dng")).all()
    cli("denoise", "in.dng", "out.dng")
    truth = develop("clean.dng")
    assert rms(develop("out.dng"), truth) < 0.7 * rms(develop("in.dng"), truth)
    cli("denoise", "in.dng", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert (
            out.asarray().shape == (*image.shape, 3) and out.pages[0].tags["Orientation"].value == 6
        )


def test_a_makers_raw_is_described_as_libraw_sees_it(cli, monkeypatch):
    from pnlm_cli.formats.metadata import ifd
    from pnlm_cli.formats.raw import dng

    vendors.write_dng("in.dng", vendors.mosaic()[1])
    monkeypatch.setattr(dng, "read_main_ifd", lambda file: (ifd.Variant(), {}))
    cli("denoise", "in.dng", "out.dng", "--strength", 0)
    assert rms(develop("out.dng"), develop("in.dng")) < 1


@pytest.mark.parametrize("extension", ["czi", "lif", "nd2"])
def test_microscope_files_become_ome_tiff(cli, extension):
    planes = np.stack([[COUNTS // (1 + c) + z for c in range(2)] for z in range(3)])
    getattr(vendors, f"write_{extension}")(f"in.{extension}", planes)
    cli("denoise", f"in.{extension}", "out.ome.tif", "--strength", 0)
    with tifffile.TiffFile("out.ome.tif") as out:
        assert out.series[0].axes == "ZCYX" and (out.asarray() == planes).all()
        pixels = tifffile.xml2dict(out.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels["PhysicalSizeX"] == pytest.approx(vendors.PIXEL_MICROMETRES)
    assert [channel["Name"] for channel in pixels["Channel"]] == list(vendors.CHANNELS)
    data = Path(f"in.{extension}").read_bytes()
    Path(f"cut.{extension}").write_bytes(data[: len(data) // 2])
    assert len(cli("denoise", f"cut.{extension}", "cut.ome.tif", code=1).lines) == 1


@pytest.mark.parametrize("extension", ["fits", "nii", "nii.gz", "avif", "jxl"])
def test_the_limit_truncation_and_the_other_commands(cli, extension):
    np.save("in.npy", photo(None))
    name = f"a.{extension}"
    cli("denoise", "in.npy", name, "--strength", 0)
    assert "sigma" in cli("estimate", name).out and "PSNR" in cli("compare", "in.npy", name).out
    assert "--max-pixels" in cli("denoise", name, "out.tif", "--max-pixels", 99, code=1).err
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: len(data) // 2])
    (line,) = cli("denoise", name, "out.tif", code=1).lines
    assert "truncated" in line and not os.path.exists("out.tif")


@pytest.mark.parametrize("extension", ["npy", "tif"])
def test_axes(cli, extension):
    stack = np.moveaxis(noisy(np.stack([scene(64, 64)] * 10)), 0, -1)
    np.save("in.npy", stack)
    tifffile.imwrite("in.tif", stack, photometric="minisblack")
    assert "--axes" in cli("denoise", f"in.{extension}", "out.npy").err
    assert "warning" not in cli("denoise", f"in.{extension}", "out.npy", "--axes", "yxz").err
    assert (np.load("out.npy") == pnlm.denoise(stack, axes="YXZ")).all()
    assert rms(np.load("out.npy"), scene(64, 64)[..., None]) < 8
    assert "3 letters" in cli("denoise", f"in.{extension}", "out.npy", "--axes", "TZYX", code=1).err


@pytest.mark.parametrize(
    ("name", "head", "remedy"),
    [
        ("scan", bytes(128) + b"DICM", "dcm2niix"),
        ("a.exr", b"v/1\x01", "oiiotool"),
        ("a.dm4", struct.pack(">I", 4), "bfconvert"),
        ("my clip.mpg", b"\0\0\x01\xba", f"-i {shell.quote('my clip.mpg')} -c copy"),
    ],
)
def test_refusals_name_the_remedy(cli, name, head, remedy):
    Path(name).write_bytes(head)
    assert remedy in cli("denoise", name, "out.tif", code=1).err


def test_a_name_clash_and_unrequested_raw_do_not_fail_a_batch(cli):
    os.mkdir("in")
    Image.fromarray(photo()).save("in/a.png")
    for name in "a", "b":
        Path(f"in/{name}.heic").write_bytes(vendors.heic(photo(size=(64, 96))))
    vendors.write_dng("in/c.dng", vendors.mosaic()[1])
    said = cli("batch", "in", "out").err
    assert sorted(os.listdir("out")) == ["a.png", "b.png"]
    assert (np.asarray(Image.open("out/a.png")) == pnlm.denoise(photo())).all()
    assert all(words in said for words in ("a.heic", '--glob "*.dng"'))
    cli("batch", "in", "out", "--glob", "*.DNG")
    assert os.path.exists("out/c.dng")


def test_a_missing_extra_gives_its_command(cli):
    fits.PrimaryHDU(COUNTS).writeto("in.fits")
    script = "import sys; sys.modules['astropy'] = None; from pnlm_cli.__main__ import main; main()"
    command = [sys.executable, "-c", script, "denoise", "in.fits", "out.fits"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and 'pip install ".[fits]"' in done.stderr


@pytest.mark.parametrize("extension", ["fits", "nii.gz"])
def test_a_library_is_first_imported_in_the_middle_of_a_run(cli, extension):
    np.save("in.npy", COUNTS)
    done = subprocess.run(
        ["pnlm", "denoise", "-q", "in.npy", f"out.{extension}"], capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
