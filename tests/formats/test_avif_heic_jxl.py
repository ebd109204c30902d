"""Test colour, HDR metadata, crops, sizes and motion photos in JPEG XL, AVIF and HEIC."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import vendors
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scenes import photo, rms

from pnlm_cli.formats.photo.heif import heif_items
from pnlm_cli.formats.photo.heif.heif_boxes import build as box
from pnlm_cli.formats.photo.heif.heif_items import Property
from pnlm_cli.formats.photo.jpeg_xl import jxl_header, jxl_portable, libjxl

CLEAN = photo(sigma=0, size=(64, 96))
VIDEO = box(b"ftyp", b"mp42\0\0\0\0isommp42") + box(b"mdat", bytes(range(200))) + box(b"moov")
ADOBE_PRIMARIES = 0.64, 0.33, 1, 0.21, 0.71, 1, 0.15, 0.06, 1
# JPEG XL cannot enumerate this tone curve, so it has to store the profile.
CURVE = np.linspace(0, 1, 256, dtype="f4") ** 2.6 * 0.8 + np.linspace(0, 0.2, 256, dtype="f4")
WIDE = imagecodecs.cms_profile(
    "rgb", whitepoint=(0.3127, 0.329, 1), primaries=ADOBE_PRIMARIES, transferfunction=CURVE
)
needs_libjxl = pytest.mark.skipif(not libjxl.LIBRARY, reason="imagecodecs hides its libjxl")


@pytest.fixture
def convert(cli):
    """Converts a file without denoising it, and returns the messages."""
    return lambda *arguments: cli("denoise", *arguments, "--strength", 0).err


def saved(image, kind, **options):
    Image.fromarray(image).save(stream := io.BytesIO(), kind, **options)
    return stream.getvalue()


def heif_file(extension, *properties):
    data = vendors.heic(CLEAN) if extension == "heic" else imagecodecs.avif_encode(CLEAN, speed=10)
    return heif_items.add_to(data, list(properties), [])


def size_of(name):
    return Path(name).stat().st_size


@needs_libjxl
@pytest.mark.parametrize("channels", [3, 4])
def test_lossy_jpeg_xl_keeps_its_profile_shadows_and_gamut(convert, channels):
    image = np.full((64, 251, 4), (20, 230, 30, 200), "u1")[..., :channels].copy()
    image[:32, :, :3] = np.linspace(0, 40, 251)[:, None]
    Image.fromarray(image).save("in.png", icc_profile=WIDE)
    convert("in.png", "a.jxl", "--quality", 95)
    convert("a.jxl", "b.jxl", "--quality", 95)
    assert "warning" not in convert("b.jxl", "out.png")
    out = imagecodecs.imread("out.png")
    assert Image.open("out.png").info["icc_profile"] == WIDE
    assert len(np.unique(out[8:24, :, 1])) > 35 and rms(out[8:24], image[8:24]) < 1.5
    assert rms(out[44:56], image[44:56]) < 3


def test_lossy_jpeg_xl_is_as_small_with_a_profile_or_from_a_jpeg_xl(convert):
    image = photo(sigma=4, size=(160, 160))
    Image.fromarray(image).save("in.png", icc_profile=imagecodecs.cms_profile("srgb"))
    Path("in.jxl").write_bytes(imagecodecs.jpegxl_encode(image, lossless=True, effort=1))
    for name in "in.png", "in.jxl":
        convert(name, "out.jxl", "--quality", 90)
        plain, record = len(imagecodecs.jpegxl_encode(image, distance=1)), 500  # These are bytes.
        assert size_of("out.jxl") < 1.1 * plain + record


@pytest.mark.parametrize("extension", ["avif", "jxl"])
@pytest.mark.parametrize(("channels", "scale"), [(1, 1), (2, 257), (4, 257)])
def test_the_size_follows_the_quality_and_alpha_stays(convert, extension, channels, scale):
    image = photo(channels, size=(48, 48)).astype("u1" if scale == 1 else "u2") * scale
    imagecodecs.imwrite("in.png", image)
    for quality in 20, 90:
        convert("in.png", f"{quality}.{extension}", "--quality", quality)
    assert size_of(f"20.{extension}") < 0.85 * size_of(f"90.{extension}")
    out = np.atleast_3d(imagecodecs.imread(f"20.{extension}"))
    assert out.shape == image.shape
    if channels > 1:
        white = 4095 if extension == "avif" else 65535
        assert np.array_equal(out[..., -1], np.rint(image[..., -1] * (white / 65535)))


@pytest.mark.parametrize("transfer", [16, 18])
def test_hdr_code_points_survive_every_format_that_has_them(convert, transfer):
    deep = imagecodecs.avif_encode(
        CLEAN.astype("u2") * 4, speed=10, bitspersample=10, primaries=9, transfer=transfer
    )
    Path("in.avif").write_bytes(deep)
    convert("in.avif", "a.jxl", "--quality", 98)
    convert("a.jxl", "b.jxl", "--quality", 98)
    assert "ICC" not in convert("b.jxl", "out.avif")
    assert b"nclx\0\x09\0%c" % transfer in Path("out.avif").read_bytes()
    assert "icc_profile" not in Image.open("out.avif").info
    convert("b.jxl", "out.png")
    assert b"cICP\x09%c" % transfer in Path("out.png").read_bytes()
    assert rms(imagecodecs.imread("out.png") / 257, CLEAN) < 3
    assert "HDR" in convert("b.jxl", "out.jpg")


@pytest.mark.parametrize("extension", ["avif", "heic"])
def test_light_levels_and_the_mastering_display_are_kept_or_named(convert, extension):
    red, green, blue, white = (34000, 16000), (13250, 34500), (7500, 3000), (15635, 16450)
    levels = struct.pack(">2H", 1000, 400)
    display = struct.pack(">8H2I", *green, *blue, *red, *white, 10**7, 50)
    properties = Property(b"clli", levels), Property(b"mdcv", display)
    Path(name := f"in.{extension}").write_bytes(heif_file(extension, *properties))
    convert(name, "out.png")
    png = Path("out.png").read_bytes()
    assert b"cLLI" + struct.pack(">2I", 10**7, 4 * 10**6) in png
    assert b"mDCV" + struct.pack(">8H2I", *red, *green, *blue, *white, 10**7, 50) in png
    convert("out.png", "out.avif")
    assert all(kind + body in Path("out.avif").read_bytes() for kind, body, _ in properties)
    assert "the content light level, the mastering display" in convert(name, "out.jxl")


@needs_libjxl
def test_jpeg_xl_keeps_its_intensity_target(convert):
    info = libjxl.default_info()
    info.height, info.width, info.intensity_target = 64, 96, 600
    Path("in.jxl").write_bytes(libjxl.encode(CLEAN, info, WIDE, 1, 3))
    convert("in.jxl", "out.jxl", "--quality", 90)
    assert libjxl.read_header(Path("out.jxl").read_bytes(), 10**6).info.intensity_target == 600
    assert "the intensity target" in convert("in.jxl", "out.png")


@pytest.mark.parametrize("turn", range(2, 9))
def test_deep_avif_keeps_its_profile_exif_and_orientation(convert, turn):
    corner = CLEAN[:16, :32]
    tags = [(34675, 7, len(WIDE), WIDE), (274, 3, 1, turn), (271, 2, 0, "Maker")]
    tifffile.imwrite("in.tif", corner.astype("u2") * 257, extratags=tags)
    convert("in.tif", "out.avif")
    with Image.open("out.avif") as out:  # Pillow takes the orientation from the item's properties.
        assert (out.info["icc_profile"], out.getexif()[271]) == (WIDE, "Maker")
        assert out.getexif()[274] == turn and rms(np.asarray(out), corner) < 2


@pytest.mark.parametrize("extension", ["avif", "heic"])
def test_a_crop_is_applied(convert, extension):
    # The crop is 40 × 20 pixels, and its centre is 18 to the left of and 8 below the image's.
    crop = Property(b"clap", struct.pack(">4IiIiI", 40, 1, 20, 1, -18, 1, 8, 1), True)
    Path(f"in.{extension}").write_bytes(heif_file(extension, crop))
    convert(f"in.{extension}", "out.png")
    assert rms(imagecodecs.imread("out.png"), CLEAN[30:50, 10:50]) < 6


def with_index(jpeg):
    """Return a JPEG file that has a multi-picture index and a second image."""
    image = Image.open(io.BytesIO(jpeg))
    image.save(stream := io.BytesIO(), "MPO", save_all=True, append_images=[image])
    return stream.getvalue()


JPEG = saved(CLEAN, "JPEG")
MOTION_PHOTOS = {
    "appended.jpg": lambda video: JPEG + video,
    "after-a-gain-map.jpg": lambda video: with_index(JPEG) + video,
    "after-an-image.jpg": lambda video: JPEG + JPEG + video,
    "appended.png": lambda video: saved(CLEAN, "PNG") + video,
    "appended.webp": lambda video: saved(CLEAN, "WEBP") + video,
    "boxed.heic": lambda video: heif_file("heic") + (video and box(b"mpvd", video)),
    "boxed.avif": lambda video: heif_file("avif") + (video and box(b"mpvd", video)),
    "appended.avif": lambda video: heif_file("avif") + video,
    "appended.jxl": lambda video: imagecodecs.jpegxl_encode(CLEAN, effort=1) + video,
    "recompressed.jxl": lambda video: imagecodecs.jpegxl_encode_jpeg(JPEG + video),
}


@pytest.mark.parametrize("name", MOTION_PHOTOS)
def test_a_dropped_video_is_named_and_only_if_there_is_one(convert, name):
    for video in VIDEO, b"":
        Path(name).write_bytes(MOTION_PHOTOS[name](video))
        assert convert(name, "out.bmp").count("video") == bool(video)


def jpeg_xl_claiming(side):
    """Return the start of a codestream for a square image, whose side is stated in 30 bits."""
    return b"\xff\x0a" + (0b110 | (side - 1) << 3 | 1 << 33).to_bytes(40, "little")


@pytest.mark.parametrize("side", [60_000, 2**30])
@pytest.mark.parametrize("extension", ["avif", "heic", "jxl"])
def test_an_absurd_size_gets_the_message_about_the_limit(cli, extension, side):
    if extension == "jxl":
        data = jpeg_xl_claiming(side)
    else:
        old, new = (struct.pack(">4s4x2I", b"ispe", *size) for size in ((96, 64), (side, side)))
        data = heif_file(extension).replace(old, new)
    Path(f"in.{extension}").write_bytes(data)
    (line,) = cli("denoise", f"in.{extension}", "out.png", code=1).lines
    assert f"claims {side} × {side} pixels" in line and "--max-pixels" in line


@needs_libjxl
@pytest.mark.parametrize("quality", [100, 95])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("scale", [1, 257])
def test_libjxl_reads_the_profile_and_the_colours_that_windows_writes(
    convert, monkeypatch, quality, channels, scale
):
    image = np.full((24, 40, 4), (20, 230, 30, 200), "u1")[..., :channels]
    image = image.astype("u1" if scale == 1 else "u2") * scale
    profile = WIDE if channels > 2 else imagecodecs.cms_profile("gray", transferfunction=CURVE)
    photometric, alpha = "rgb" if channels > 2 else "minisblack", [2] * (channels % 2 == 0)
    tifffile.imwrite(
        "in.tif", image.squeeze(), iccprofile=profile, photometric=photometric, extrasamples=alpha
    )
    with monkeypatch.context() as patch:
        patch.setattr(libjxl, "LIBRARY", None)
        assert "drops" not in convert("in.tif", "a.jxl", "--quality", quality)
    convert("a.jxl", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert out.pages[0].iccprofile == profile
        assert rms(out.asarray(), image.squeeze()) <= (0 if quality == 100 else 2 * scale)


@needs_libjxl
@given(st.binary(max_size=9000), st.sampled_from([b"APPL", b"MSFT", b"SGI ", b"SUNW", bytes(4)]))
def test_any_profile_survives_in_the_header(padding, platform):
    profile = WIDE[:40] + platform + WIDE[44:] + padding * 3
    stream = jxl_header.with_profile(imagecodecs.jpegxl_encode(CLEAN, effort=1), profile, False)
    assert libjxl.read_header(stream, 10**6).icc == profile
    assert np.array_equal(imagecodecs.jpegxl_decode(stream), CLEAN)


@pytest.mark.parametrize("quality", [100, 95])
def test_windows_reads_the_colours_of_a_jpeg_xl_or_says_that_it_cannot(
    convert, monkeypatch, quality
):
    Image.fromarray(CLEAN).save("in.png", icc_profile=WIDE)
    convert("in.png", "a.jxl", "--quality", quality)
    monkeypatch.setattr(libjxl, "LIBRARY", None)
    said = convert("a.jxl", "out.png")
    if not jxl_portable.KNOWS_COLOUR:
        assert "taken to be sRGB" in said and "Python 3.12" in said
        return
    profile = Image.open("out.png").info["icc_profile"]
    assert (profile == WIDE) == (quality == 100) == ("Rec. 2020" not in said)
    out = imagecodecs.cms_transform(imagecodecs.imread("out.png"), profile, WIDE, intent=1)
    assert rms(out, CLEAN) <= (0 if quality == 100 else 2)
