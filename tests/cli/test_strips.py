"""Large frames go through the command in strips, and the files do not show it."""

import gzip
import io
import threading
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import pnlm
from pnlm_cli.formats import strips
from pnlm_cli.formats.photo import jpeg, png
from pnlm_cli.formats.science import fits_data
from pnlm_cli.formats.tiff import tiff_writer
from pnlm_cli.jobs import frames
from pnlm_cli.read import frame_sources

FLAGS = "--sigma", 9, "--preset", "fast"


def noisy(*shape, dtype=np.uint8):
    return np.random.default_rng(0).normal(80, 9, shape).astype(dtype)


def denoised(image, **options):
    return pnlm.denoise(image, 9, preset="fast", **options)


@pytest.fixture(autouse=True)
def tiny_strips(monkeypatch):
    """Makes every kind of strip a few rows high, and each kind a different height."""
    monkeypatch.setattr(frames, "MOST_STRIP_PIXELS", 1100)
    monkeypatch.setattr(frames, "FEWEST_STRIP_ROWS", 1)
    monkeypatch.setattr(frames, "DECODED_AHEAD_SAMPLES", range(1 << 20))
    monkeypatch.setattr(frame_sources, "SAMPLES_PER_READ", 500)
    monkeypatch.setattr(fits_data, "STRIP_SAMPLES", 700)
    monkeypatch.setattr(fits_data, "BYTES_PER_READ", 1000)
    monkeypatch.setattr(jpeg, "STRIP_BLOCKS", 7)
    monkeypatch.setattr(png, "LARGEST_WHOLE_IMAGE", 0)
    monkeypatch.setattr(png, "STRIP_BYTES", 900)
    monkeypatch.setattr(tiff_writer, "STRIP_BYTES", 800)


@pytest.mark.parametrize("rows", [1, 3, 4, 7, 30])
def test_strips_are_cut_anew_at_the_writers_rows(rows):
    image = noisy(20, 2, 1)
    pixels = strips.StripPixels(iter([lambda _: iter(np.split(image, [1, 2, 8, 12]))]))
    taken = list(strips.take_strips(pixels, rows))
    assert [len(strip) for strip in taken] == [min(rows, 20 - top) for top in range(0, 20, rows)]
    assert np.array_equal(np.concatenate(taken), image)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_a_jpeg_in_strips_decodes_as_one_encoded_at_once(cli, monkeypatch, mode):
    Image.frombytes(mode, (45, 83), noisy(83, 45, len(mode))).save("in.jpg", quality=98)
    for threads in 1, 3:
        cli("denoise", "in.jpg", f"{threads}.jpg", *FLAGS, "--threads", threads)
    monkeypatch.setattr(jpeg, "STRIP_BLOCKS", 1000)
    monkeypatch.setattr(frames, "FEWEST_STRIP_ROWS", 1000)
    cli("denoise", "in.jpg", "whole.jpg", *FLAGS)
    data = Path("3.jpg").read_bytes()
    assert data == Path("1.jpg").read_bytes()
    assert data.count(b"\xff\xd0") == 2  # The ten restart markers count from 0 to 7, and again.
    assert b"\xff\xd0" not in Path("whole.jpg").read_bytes()
    assert Image.open("3.jpg").tobytes() == Image.open("whole.jpg").tobytes()
    assert "damaged" not in cli("denoise", "3.jpg", "again.png", *FLAGS).err


@pytest.mark.parametrize("settings", [{}, {"progressive": True}, {"keep_rgb": True}])
def test_both_jpeg_decoders_give_the_same_pixels(cli, settings):
    Image.fromarray(noisy(35, 45, 3)).save("in.jpg", **settings)
    cli("denoise", "in.jpg", "out.npy", "--sigma", 0)
    assert np.array_equal(np.load("out.npy"), Image.open("in.jpg"))


@pytest.mark.parametrize("image", [noisy(70, 45, 3), noisy(70, 45, dtype=np.uint16)])
def test_a_png_in_strips_is_one_valid_stream(cli, image):
    Path("in.png").write_bytes(imagecodecs.png_encode(image))
    cli("denoise", "in.png", "out.png", *FLAGS, "--threads", 2)
    data = Path("out.png").read_bytes()
    parts = [body for kind, body in png._parse_chunks(data)[0] if kind == b"IDAT"]
    assert len(parts) > 5
    assert len(zlib.decompress(b"".join(parts))) == image.nbytes + len(image)
    assert np.array_equal(imagecodecs.png_decode(data), denoised(image))


@pytest.mark.parametrize("storage", [{}, {"tile": (16, 32)}, {"planarconfig": "separate"}])
def test_the_pages_of_a_tiff_are_coded_beside_the_denoising(cli, storage):
    pages = noisy(3, 70, 45, 3)
    expected = np.stack([denoised(page) for page in pages])
    if "planarconfig" in storage:
        pages, expected = np.moveaxis(pages, -1, 1), np.moveaxis(expected, -1, 1)
    tifffile.imwrite("in.tif", pages, photometric="rgb", compression="zlib", **storage)
    for threads in 1, 3:
        cli("denoise", "in.tif", f"{threads}.tif", *FLAGS, "--threads", threads)
    assert Path("1.tif").read_bytes() == Path("3.tif").read_bytes()
    assert np.array_equal(tifffile.imread("3.tif"), expected)


def test_an_encoder_that_fails_on_its_thread_leaves_the_old_file(cli, monkeypatch):
    def fail_on_the_last_strip(frame, quality, strip):
        if len(strip) < 8:
            raise OSError(28, "No space left on device")
        return encode(frame, quality, strip)

    encode, threads = jpeg._encode, set(threading.enumerate())
    monkeypatch.setattr(jpeg, "_encode", fail_on_the_last_strip)
    np.save("in.npy", noisy(83, 45))
    Path("out.jpg").write_bytes(b"old")
    assert "space" in cli("denoise", "in.npy", "out.jpg", *FLAGS, "--threads", 2, code=1).err
    assert Path("out.jpg").read_bytes() == b"old"
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "out.jpg"]
    assert not [each for each in set(threading.enumerate()) - threads if not each.daemon]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f4", "f8"])
@pytest.mark.parametrize("shape", [(70, 45), (3, 70, 45), (2, 70, 45)])
def test_a_fits_in_strips_has_the_bytes_that_astropy_writes(cli, shape, dtype):
    def as_file(image, *history):
        hdus = [fits.PrimaryHDU(), fits.ImageHDU(image), fits.ImageHDU(noisy(9, 9), name="ERR")]
        for line in history:
            hdus[1].header.add_history(line)
        fits.HDUList(hdus).writeto(file := io.BytesIO())
        return file.getvalue()

    image = noisy(*shape, dtype=dtype)
    Path("in.fits").write_bytes(as_file(image))
    cli("denoise", "in.fits", "out.fits.gz", *FLAGS)
    expected = denoised(image, axes={(3,): "CYX", (2,): "ZYX", (): "YX"}[shape[:-2]])
    written = gzip.decompress(Path("out.fits.gz").read_bytes())
    history = fits.getheader("out.fits.gz", 1)["HISTORY"]
    assert history[0].startswith(f"Denoised with pnlm {pnlm.__version__}")
    assert written == as_file(expected, *history)


def test_the_checksums_of_a_fits_in_strips_are_right(cli):
    hdus = [fits.ImageHDU(noisy(30 + i, 45, dtype="i2")) for i in range(6)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("in.fits", checksum=True)
    cli("denoise", "in.fits", "out.fits", *FLAGS)
    with fits.open("out.fits") as written:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in written] == [(1, 1)] * 7


def test_a_large_fits_is_never_in_memory_whole(cli, monkeypatch):
    monkeypatch.setattr(frames, "MOST_STRIP_PIXELS", 1 << 16)
    monkeypatch.setattr(frame_sources, "SAMPLES_PER_READ", 1 << 14)
    monkeypatch.setattr(fits_data, "STRIP_SAMPLES", 1 << 14)
    fits.writeto("in.fits", image := noisy(8000, 256, dtype="f8"))
    tracemalloc.start()
    try:
        cli("denoise", "in.fits", "out.fits", "--sigma", 9, "--strength", 0, "--threads", 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < image.nbytes
    assert "Denoised" in str(fits.getheader("out.fits")["HISTORY"])  # It was not simply copied.
