"""`--depth` scales the values, and rounds only once."""

import subprocess
from pathlib import Path

import av
import imageio.v3 as iio
import imageio_ffmpeg
import numpy as np
import pytest
import tifffile
import vendors
from scenes import as_bytes, noisy, photo, scene

import pnlm
from pnlm_cli.read.opening import open_picture

FAST = "--preset", "fast", "--sigma", "4%"


def read(name):
    with open_picture(name) as picture:
        return picture.frames[0].read(), picture.frames[0].limits[1]


@pytest.mark.parametrize(
    ("extension", "depth"),
    [("png", 16), ("tif", 16), ("tif", 12), ("ppm", 10), ("jxl", 12), ("avif", 10), ("avif", 12)],
)
def test_a_jpeg_gains_bits_without_rounding_in_between(cli, extension, depth):
    iio.imwrite("in.jpg", photo(), quality=98)
    done = cli(
        "denoise", "in.jpg", name := f"out.{extension}", *FAST, "--depth", depth, "--quality", 100
    )
    exact = pnlm.denoise(iio.imread("in.jpg"), "4%", preset="fast", dtype="f4").clip(0, 255)
    result, white = read(name)
    assert white == 2**depth - 1 and abs(result - exact * (white / 255)).max() <= 0.51
    assert "narrows" not in done.err


@pytest.mark.parametrize("extension", ["png", "tif"])
def test_16_bits_become_8_and_alpha_follows(cli, extension):
    alpha = np.linspace(300, 65535, 80) + np.zeros((64, 1))
    image = np.dstack([257 * noisy(scene(64, 80, 3), 10).clip(0, 255), alpha]).astype("u2")
    tifffile.imwrite("in.tif", image, photometric="rgb", extrasamples=["unassalpha"])
    cli("denoise", "in.tif", name := f"out.{extension}", *FAST, "--depth", 8)
    exact = pnlm.denoise(image[..., :3], "4%", preset="fast", dtype="f4").clip(0, 65535)
    assert abs(read(name)[0] - np.dstack([exact, image[..., 3]]) / 257).max() <= 0.51


def test_an_unchanged_picture_is_scaled_too(cli):
    iio.imwrite("in.png", image := photo())
    cli("denoise", "in.png", "out.png", "--strength", 0, "--depth", 16)
    assert np.array_equal(read("out.png")[0], 257 * image.astype("u2"))


def test_a_raw_file_is_scaled_once_it_is_developed(cli):
    vendors.write_dng("in.dng", np.rint(noisy(vendors.BLACK + 8 * scene(96, 128), 40)).astype("u2"))
    for depth in 8, 16:
        cli("denoise", "in.dng", f"{depth}.tif", "--depth", depth)
    assert abs(read("8.tif")[0] - read("16.tif")[0] / 257).max() <= 0.5
    assert "cannot hold 8 bits" in cli("denoise", "in.dng", "out.dng", "--depth", 8, code=1).err


def test_what_cannot_work_points_to_what_does(cli):
    iio.imwrite("in.png", photo())
    assert "give --depth 16" in cli("denoise", "in.png", "out.png", "--dtype", "uint16").err
    assert (
        "write a .tif, or give --depth 8"
        in cli("denoise", "in.png", "o.jpg", "--depth", 16, code=1).err
    )
    cli("denoise", "in.png", "out.png", "--depth", 16, "--dtype", "uint16", code=2)


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("extension", ["y4m", "mkv"])
def test_video_gains_bits_and_keeps_its_black_white_and_grey(cli, extension, full_range):
    luma, chroma = np.repeat([16, 235], 32 * 24).astype("u1"), np.full(2 * 16 * 24, 128, "u1")
    header = b"YUV4MPEG2 W32 H48 F25:1 Ip C420jpeg" + b" XCOLORRANGE=FULL" * full_range
    Path("in.y4m").write_bytes(
        header + b"\n" + (b"FRAME\n" + luma.tobytes() + chroma.tobytes()) * 2
    )
    cli(
        "denoise",
        "in.y4m",
        name := f"out.{extension}",
        "--strength",
        0,
        "--depth",
        10,
        "--quality",
        100,
    )
    with av.open(name) as container:
        frame = next(container.decode(video=0))
        y, u, _ = (
            np.frombuffer(p, "<u2").reshape(p.height, -1)[:, : p.width] for p in frame.planes
        )
    assert frame.format.name == "yuv420p10le" and (u == 512).all()
    assert np.unique(y).tolist() == ([64, 943] if full_range else [64, 940])


def test_an_mp4_of_8_bits_becomes_one_of_10(cli):
    clip = (
        "-v error -f lavfi -i testsrc2=s=96x64:d=0.2,noise=alls=20:allf=t -pix_fmt yuv420p in.mp4"
    )
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *clip.split()], check=True)
    assert "warning" not in cli("denoise", "in.mp4", "out.mp4", *FAST, "--depth", 10).err
    (before, _), (after, white) = read("in.mp4"), read("out.mp4")
    assert (
        white == 1023
        and after.mean() == pytest.approx(4 * before.mean(), rel=0.01)
        and (after % 4).any()
    )


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_all_the_grain_leaves_luminance_exactly_as_it_is(dtype):
    clean = 1.4 * scene(channels=3) - 50  # Some samples clip.
    image = as_bytes(noisy(clean, 15)).astype(dtype)
    result = pnlm.denoise(image, keep_grain=1)
    assert abs(result.sum(2, float) - image.sum(2, float)).max() < 1e-3
    errors = (np.std(np.diff(each - clean.clip(0, 255), axis=2)) for each in (result, image))
    assert next(errors) < 0.5 * next(errors)
