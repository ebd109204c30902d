"""Test that a header with an absurd size gets the message about the limit on pixels."""

import os
import struct
from pathlib import Path

import av
import nibabel
import numpy as np
import pytest
import zarr
from astropy.io import fits

PIXELS = np.zeros((4, 4), "i2")


def assert_is_refused(cli, name, words="raise --max-pixels"):
    (line,) = cli("denoise", name, f"out{Path(name).suffix}", code=1).lines
    assert words in line and os.listdir() == [name]


@pytest.mark.parametrize("side", [10**5, 2**31 - 1, 10**19])
@pytest.mark.parametrize("is_extension", [False, True])
def test_fits(cli, side, is_extension):
    header = (fits.ImageHDU if is_extension else fits.PrimaryHDU)(PIXELS).header
    header.update(NAXIS1=side, NAXIS2=side)
    primary = fits.PrimaryHDU().header.tostring() * is_extension
    Path("in.fits").write_text(primary + header.tostring())
    assert_is_refused(cli, "in.fits")


def test_nifti(cli):
    header = nibabel.Nifti2Image(PIXELS, np.eye(4)).header
    header["dim"][1:3] = 10**15
    Path("in.nii").write_bytes(header.binaryblock + bytes(36))
    assert_is_refused(cli, "in.nii")


def test_pnm(cli):
    Path("in.pgm").write_text(f"P5 {10**15} {10**15} 255 ")
    assert_is_refused(cli, "in.pgm")


@pytest.mark.parametrize("chunk", [64, 10**6])
def test_zarr(cli, chunk):
    zarr.create_array("in.zarr", shape=(10**6, 10**6), chunks=(chunk, chunk), dtype="u1")
    assert_is_refused(cli, "in.zarr")


@pytest.mark.parametrize(("side", "words"), [(60000, "--max-pixels"), (20000, "more than FFmpeg")])
@pytest.mark.parametrize(("name", "layout"), [("in.avi", "<II"), ("in.mov", ">HH")])
def test_video(cli, name, layout, side, words):
    with av.open(name, "w") as container:
        stream = container.add_stream("rawvideo", width=208, height=112, pix_fmt="uyvy422")
        container.mux(stream.encode(av.VideoFrame(208, 112, "uyvy422")) + stream.encode())
    true, claimed = struct.pack(layout, 208, 112), struct.pack(layout, side, side)
    Path(name).write_bytes(Path(name).read_bytes().replace(true, claimed))
    assert_is_refused(cli, name, words)
