"""Test that a file comes back as the same kind of file. Pillow and tifffile read the results."""

import os
import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin
from scenes import noisy, photo, rms, scene

import pnlm

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"/>'
PHOTO_16_BIT = photo().astype("u2") * 256 + 7


def with_metadata(name):
    exif, info = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274], exif[271] = 6, "Maker"
    exif.get_ifd(34665)[34855] = 6400
    exif.get_ifd(34853)[1] = "N"
    info.add_itxt("XML:com.adobe.xmp", XMP.decode())
    extra = (
        {"tiffinfo": {700: XMP, **exif, 34665: {34855: 6400}, 34853: {1: "N"}}}
        if name.endswith("tif")
        else {"exif": exif}
    )
    Image.fromarray(photo()).save(
        name, icc_profile=ICC, xmp=XMP, dpi=(300, 300), pnginfo=info, **extra
    )


@pytest.mark.parametrize("source", ["png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif", "webp"])
def test_metadata_is_carried_over(cli, source, target):
    with_metadata(f"in.{source}")
    said = cli("denoise", f"in.{source}", f"out.{target}", "--sigma", 15).err
    with Image.open(f"out.{target}") as out:
        exif = out.getexif()
        assert (exif[274], exif[271], exif.get_ifd(34665)[34855], exif.get_ifd(34853)[1]) == (
            6,
            "Maker",
            6400,
            "N",
        )
        assert (out.info["icc_profile"], out.info["xmp"]) == (ICC, XMP)
        if source != "webp":
            assert (
                "DPI" in said
                if target == "webp"
                else out.info["dpi"] == pytest.approx((300, 300), abs=0.01)
            )


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png(rows, width, depth, colour_type, *chunks):
    header = struct.pack(">IIBB3x", width, len(rows), depth, colour_type)
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    parts = [(b"IHDR", header), *chunks, (b"IDAT", data), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)


def test_16_bit_colour_png_with_gamma_and_text(cli):
    extras = (b"gAMA", struct.pack(">I", 45455)), (b"tEXt", b"Title\0Birds")
    Path("IN.JPG").write_bytes(png(PHOTO_16_BIT.astype(">u2"), 80, 16, 2, *extras))
    cli("denoise", "IN.JPG", "out.PNG", "--sigma", 5000)
    written = Path("out.PNG").read_bytes()
    assert (imagecodecs.png_decode(written) == pnlm.denoise(PHOTO_16_BIT, 5000)).all()
    assert all(chunk(*extra) in written for extra in extras)
    cli("denoise", "IN.JPG", "small.png", "--sigma", 5000, "--small")
    assert (imagecodecs.imread("small.png") == imagecodecs.png_decode(written)).all()


def test_4_bit_grey_png_keeps_its_depth_and_its_transparent_key(cli):
    grey = photo(None) >> 4
    Path("in.png").write_bytes(png(grey[:, ::2] << 4 | grey[:, 1::2], 80, 4, 0, (b"tRNS", b"\0\7")))
    cli("denoise", "in.png", "out.png", "--sigma", 1.3)
    out = np.asarray(Image.open("out.png")) // 17
    assert Path("out.png").read_bytes()[24] == 4
    assert ((out == 7) == (grey == 7)).all() and (out != grey).any()
    cli("denoise", "in.png", "out.tif", "--strength", 0)
    assert (tifffile.imread("out.tif") == np.dstack([grey * 17, (grey != 7) * 255])).all()


@pytest.mark.parametrize("extension", ["png", "tif", "bmp"])
def test_palettes_become_true_colour(cli, extension):
    Image.fromarray(photo()).quantize(200 if extension == "tif" else 16).save(
        f"in.{extension}", **({"transparency": 3} if extension == "png" else {})
    )
    cli("denoise", f"in.{extension}", f"out.{extension}", "--strength", 0)
    before, after = Image.open(f"in.{extension}"), Image.open(f"out.{extension}")
    assert (
        after.mode.startswith("RGB")
        and after.convert("RGBA").tobytes() == before.convert("RGBA").tobytes()
    )


@pytest.mark.parametrize("extension", ["png", "tif", "webp", "bmp"])
def test_alpha_is_untouched_and_hidden_pixels_do_not_bleed(cli, extension):
    alpha, results = np.tile(np.clip(np.arange(80) * 9 - 270, 0, 255).astype("u1"), (64, 1)), []
    for paint in 0, 130:
        image = np.dstack([np.where(alpha[..., None] == 0, paint, photo()), alpha])
        Image.fromarray(image).save("in.png")
        cli("denoise", "in.png", f"mid.{extension}", "--strength", 0)
        cli("denoise", f"mid.{extension}", f"out.{extension}", "--sigma", 20)
        out = np.asarray(Image.open(f"out.{extension}"))
        assert (out[..., 3] == alpha).all() and (out == image)[alpha == 0].all()
        results.append(out[alpha > 0])
    assert (results[0] == results[1]).all() and rms(
        results[0][:, :3], scene(channels=3)[alpha > 0]
    ) < 10


@pytest.mark.parametrize("extension", ["jpg", "tif"])
def test_cmyk(cli, extension):
    quality = {"quality": 100} if extension == "jpg" else {}
    Image.frombytes("CMYK", (80, 64), photo(4).tobytes()).save(f"in.{extension}", **quality)
    cli("denoise", f"in.{extension}", f"out.{extension}", "--sigma", 20)
    out = Image.open(f"out.{extension}")
    assert out.mode == "CMYK" and rms(np.asarray(out), scene(channels=4)) < 8
    assert "CMYK into RGB" in cli("denoise", f"in.{extension}", "out.png", "--strength", 0).err
    assert (
        rms(
            np.asarray(Image.open("out.png")),
            np.asarray(Image.open(f"in.{extension}").convert("RGB")),
        )
        < 1
    )


def test_jpeg_quality(cli):
    Image.fromarray(photo()).save("in.jpg", quality=90)
    cli("denoise", "in.jpg", "high.jpg", "--sigma", 10)
    cli("denoise", "in.jpg", "low.jpg", "--sigma", 10, "--quality", 30)
    cli("denoise", "in.jpg", "same.jpg", "--strength", 0)
    assert [layer[1:3] for layer in Image.open("high.jpg").layer] == [(1, 1)] * 3
    assert os.path.getsize("low.jpg") < os.path.getsize("high.jpg") / 2
    assert Path("same.jpg").read_bytes() == Path("in.jpg").read_bytes()


@pytest.mark.parametrize(
    ("dtype", "how"),
    [
        ("u2", {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ("i2", {"bigtiff": True}),
        ("f4", {"compression": "zstd", "tile": (32, 48)}),
        ("f8", {"byteorder": ">"}),
        ("u1", {"planarconfig": "separate", "compression": "zlib"}),
        ("i1", {"compression": "packbits"}),
    ],
)
def test_tiff_storage(cli, dtype, how):
    image = (photo() // 2).astype(dtype)
    planar = (lambda a: np.moveaxis(a, -1, 0)) if "planarconfig" in how else (lambda a: a)
    tifffile.imwrite(
        "in.tif", planar(image), photometric="rgb", extratags=[(65000, "d", 2, (1.5, 2.5))], **how
    )
    cli("denoise", "in.tif", "out.tif", "--sigma", 10)
    with tifffile.TiffFile("in.tif") as a, tifffile.TiffFile("out.tif") as b:
        assert b.asarray().dtype == dtype and (b.asarray() == planar(pnlm.denoise(image, 10))).all()
        assert (a.byteorder, a.is_bigtiff, a.pages[0].tile) == (
            b.byteorder,
            b.is_bigtiff,
            b.pages[0].tile,
        )
        assert b.pages[0].tags[65000].value == (1.5, 2.5)


@pytest.mark.parametrize(
    "variant", [{"imagej": True}, {"ome": True}, {"imagej": True, "truncate": True}], ids=str
)
@pytest.mark.parametrize("mode", ["planes", "time", "volume"])
def test_hyperstacks(cli, variant, mode):
    stack = noisy(
        np.broadcast_to(scene(32, 48), (3, 2, 2, 32, 48)), np.array([5, 25])[:, None, None]
    ).astype("f4")
    metadata = {"axes": "TZCYX", "spacing": 0.5, "PhysicalSizeX": 0.25, "PhysicalSizeZ": 0.5}
    tifffile.imwrite("in.tif", stack, resolution=(4, 4), metadata=metadata, **variant)
    cli("denoise", "in.tif", "out.tif", "--stack", mode)
    with tifffile.TiffFile("in.tif") as a, tifffile.TiffFile("out.tif") as b:
        assert (a.pages[0].description, a.pages[0].resolution) == (
            b.pages[0].description,
            b.pages[0].resolution,
        )
        assert b.series[0].axes == "TZCYX" and b.series[0].dataoffset  # ImageJ needs it contiguous.
        for c in 0, 1:
            assert (
                b.asarray()[:, :, c] == pnlm.denoise(stack[:, :, c], stack=mode, spacing=(2, 1, 1))
            ).all()
    cli("estimate", "in.tif", "--save", "p.json")
    cli("denoise", "in.tif", "again.tif", "--stack", mode, "--noise", "p.json")
    assert (tifffile.imread("again.tif") == tifffile.imread("out.tif")).all()


def test_every_series_and_pyramid_level(cli):
    images = [photo(), photo()[::2, ::2], photo(None, size=(20, 30))]
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(images[0], subifds=1)
        tiff.write(images[1], subfiletype=1)
        tiff.write(images[2])
    cli("denoise", "in.tif", "out.tif", "--sigma", 20)
    with tifffile.TiffFile("out.tif") as tiff:
        found = [level.asarray() for series in tiff.series for level in series.levels]
    sigmas = 20, None, 20  # A σ given for the full size does not apply to a smaller level.
    for got, image, sigma in zip(found, images, sigmas, strict=True):
        assert (got == pnlm.denoise(image, sigma)).all()
    assert "pages would be lost" in cli("denoise", "in.tif", "out.png", code=1).err


def test_a_long_stack_streams(cli):
    peaks = []
    for pages in 20, 20, 120:
        tifffile.imwrite("in.tif", np.stack([noisy(scene(128, 256))] * pages))
        tracemalloc.start()
        cli("denoise", "in.tif", "out.tif", "--preset", "fast", "--threads", 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * 100 * 128 * 256 * 8


@pytest.mark.parametrize(
    "array",
    [PHOTO_16_BIT.astype(">u2"), np.asfortranarray(noisy(np.stack([scene()] * 3)))],
    ids=["rgb", "stack"],
)
def test_npy(cli, array):
    np.save("in.npy", array)
    cli("denoise", "in.npy", "out.npy")
    cli("denoise", "in.npy", "out.tif")
    assert np.load("out.npy").dtype == array.dtype
    assert (np.load("out.npy") == pnlm.denoise(array)).all() and (
        tifffile.imread("out.tif") == np.load("out.npy")
    ).all()


def test_pnm_keeps_its_maxval_and_comment(cli):
    header, pixels = b"P6\n# note\n80 64\n1023\n", (PHOTO_16_BIT >> 6).astype(">u2")
    Path("in.ppm").write_bytes(header + pixels.tobytes())
    Path("text.ppm").write_bytes(
        header.replace(b"P6", b"P3") + " ".join(map(str, pixels.ravel())).encode()
    )
    for name in "in.ppm", "text.ppm":
        cli("denoise", name, "out.ppm", "--strength", 0)
        without_record = re.sub(rb"# Denoised with pnlm.*\n", b"", Path("out.ppm").read_bytes())
        assert without_record == Path("in.ppm").read_bytes()


@pytest.mark.parametrize("extension", ["png", "tif", "pbm", "bmp"])
def test_1_bit_is_copied(cli, extension):
    Image.fromarray(photo(None) > 128).save(f"in.{extension}")
    assert "1-bit" in cli("denoise", f"in.{extension}", f"out.{extension}", "--sigma", 9).err
    assert Path(f"out.{extension}").read_bytes() == Path(f"in.{extension}").read_bytes()


@pytest.mark.parametrize(
    "image", [PHOTO_16_BIT, (PHOTO_16_BIT / 65535).astype("f4")], ids=["16-bit", "float"]
)
def test_narrowing_is_never_silent(cli, image):
    tifffile.imwrite("in.tif", image, photometric="rgb")
    (line,) = cli("denoise", "in.tif", "out.bmp", "--strength", 0, "-q").lines
    assert "narrows" in line and abs(np.asarray(Image.open("out.bmp"), int) - photo()).max() <= 1


@pytest.mark.parametrize("extension", ["png", "webp"])
def test_animations_are_refused(cli, extension):
    Image.fromarray(photo()).save(
        f"in.{extension}", save_all=True, append_images=[Image.fromarray(255 - photo())]
    )
    assert "animated" in cli("denoise", f"in.{extension}", "out.png", code=1).err


def test_a_header_over_the_limit_is_refused(cli):
    Path("a.png").write_bytes(
        png([], 0, 8, 0)[:8] + chunk(b"IHDR", struct.pack(">IIBB3x", 60000, 60000, 8, 2))
    )
    Path("a.pgm").write_bytes(b"P5 60000 60000 255\n")
    Path("scan.pgm").write_bytes(b"P5 20000 20000 255\n")
    for name in "a.png", "a.pgm":
        assert "--max-pixels" in cli("denoise", name, "out.png", code=1).err
    assert "truncated" in cli("denoise", "scan.pgm", "out.png", code=1).err


@pytest.mark.parametrize("extension", ["png", "jpg", "tif", "webp", "bmp", "ppm", "npy"])
def test_truncated_files(cli, extension):
    np.save(
        "source.npy",
        np.stack([photo(size=(20, 24))] * 2) if extension == "tif" else photo(size=(20, 24)),
    )
    cli("denoise", "source.npy", f"good.{extension}", "--strength", 0)
    good = Path(f"good.{extension}").read_bytes()
    for size in 1, 9, 20, 60, len(good) // 2, len(good) - 30:
        Path("bad").write_bytes(good[:size])
        (line,) = cli("denoise", "bad", "out", "--sigma", 9, code=1).lines
        assert line.startswith("pnlm: error: bad: ") and not os.path.exists("out")
