"""Time series, video streams, folders of frames, and volumes."""

import io
import os
import subprocess
import tracemalloc
from pathlib import Path

import av
import imageio.v3 as iio
import imageio_ffmpeg
import numpy as np
import pytest
import tifffile
import zarr
from scenes import as_bytes, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.pipeline.plan.group_plan import Plan
from pnlm_cli.jobs import frames, store

GRASS = data.grass().astype(float)


def decibels(worse, better, clean):
    return 20 * np.log10(rms(worse, clean) / rms(better, clean))


@pytest.mark.parametrize("step", [(0, 0), (-3, 11), (32, 32)], ids=str)
def test_pans_are_followed(step):
    clean = np.stack([np.roll(GRASS, np.multiply(step, t), (0, 1))[:256, :256] for t in range(5)])
    image = noisy(clean, 25)
    assert decibels(pnlm.denoise(image, 25), pnlm.denoise(image, 25, stack="time"), clean) > 2


def test_unrelated_frames_lose_little():
    clean = np.stack([data.camera()[top : top + 96, 200:296] for top in range(0, 400, 100)]) * 1.0
    image = noisy(clean, 20)
    assert decibels(pnlm.denoise(image, 20), pnlm.denoise(image, 20, stack="time"), clean) > -0.1


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_each_frame_keeps_its_brightness_and_its_events(preset):
    clean = np.stack([scene(96, 96)] * 7)
    clean[3] *= 1.05
    clean[5, 40:43, 50:53] += 70
    result = pnlm.denoise(noisy(clean, 15), 15, stack="time", preset=preset)
    assert result.mean((1, 2)) == pytest.approx(clean.mean((1, 2)), abs=0.5)
    flash = (result - scene(96, 96))[:, 40:43, 50:53].mean((1, 2))
    assert flash[5] > 55 and abs(flash[[4, 6]]).max() < 10


def test_best_draws_on_other_planes():
    clean = gaussian_filter(noisy(np.zeros((12, 48, 48)), 400, 5), (4, 1.2, 1.2))
    image = noisy(clean, 25)
    alone = pnlm.denoise(image, 25, preset="best")
    for stack in "volume", "time":
        assert decibels(alone, pnlm.denoise(image, 25, preset="best", stack=stack), clean) > 1


def test_spacing_shapes_the_patches():
    clean = gaussian_filter(noisy(np.zeros((10, 64, 64)), 350, 5), (0.5, 2.5, 2.5))
    image = noisy(clean, 15)
    cubes, slabs = (pnlm.denoise(image, 15, stack="volume", spacing=s) for s in (None, (5, 1, 1)))
    assert rms(slabs, clean) < rms(cubes, clean)


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_tiles_leave_no_seam_where_motion_is_followed(monkeypatch, preset):
    wide = np.tile(GRASS[:40], 3)
    image = noisy(np.stack([np.roll(wide, 7 * t, 1) for t in range(3)]), 20)
    whole = pnlm.denoise(image, 20, stack="time", preset=preset, threads=1)
    monkeypatch.setattr("pnlm.tiles.tiling.SIDE_FOR_MOTION", 300)
    assert (pnlm.denoise(image, 20, stack="time", preset=preset, threads=2) == whole).all()


def y4m(planes, layout="mono"):
    """`planes` are (t, y, x) each."""
    _, height, width = planes[0].shape
    header = f"YUV4MPEG2 W{width} H{height} F25:1 Ip A1:1 C{layout} XCOLORRANGE=FULL\n".encode()
    return header + b"".join(
        b"FRAME\n" + b"".join(p.tobytes() for p in each) for each in zip(*planes, strict=True)
    )


def luma(stream):
    with av.open(io.BytesIO(stream)) as video:
        return np.stack([frame.to_ndarray(format="gray") for frame in video.decode()])


@pytest.mark.parametrize(
    ("layout", "chroma", "scale"),
    [
        ("420jpeg", (17, 24), 1),
        ("422p10", (33, 24), 4),
        ("444p16", (33, 47), 256),
        ("mono12", None, 16),
    ],
)
def test_layouts(cli, layout, chroma, scale):
    shapes = [(33, 47), *([chroma] * 2 if chroma else [])]
    dtype = "u1" if scale == 1 else "<u2"
    planes = [
        as_bytes(noisy(np.stack([scene(*shape)] * 4), 10)).astype(dtype) * scale for shape in shapes
    ]
    Path("in.y4m").write_bytes(y4m(planes, layout))
    cli("denoise", "in.y4m", "out.y4m", "--sigma", 10 * scale)
    expected = [pnlm.denoise(plane, 10 * scale, stack="time") for plane in planes]
    assert Path("out.y4m").read_bytes() == y4m(expected, layout)
    assert cli("estimate", "in.y4m").out.count("sigma") >= len(shapes)


def test_the_model_follows_a_change_of_scene(cli):
    clean = np.stack([scene()] * 30 + [scene()[::-1]] * 30)
    image = as_bytes(noisy(clean, np.repeat([4, 24], 30)[:, None, None]))
    Path("in.y4m").write_bytes(y4m([image]))
    cli("denoise", "in.y4m", "out.y4m")
    errors = np.array(
        [rms(a, b) for a, b in zip(luma(Path("out.y4m").read_bytes()), clean, strict=True)]
    )
    assert errors[:30].max() < 1.5 and errors[30:].max() < 6


def test_flicker_that_no_single_frame_shows_is_steadied(cli):
    drifting = gaussian_filter(noisy(np.zeros((16, 128, 128)), 14), (0, 3, 3))
    image = as_bytes(data.coins()[:128, :128] + drifting)
    Path("in.y4m").write_bytes(y4m([image]))
    cli("denoise", "in.y4m", "out.y4m")
    after = luma(Path("out.y4m").read_bytes())
    assert rms(after[1:], after[:-1]) < 0.6 * rms(image[1:], image[:-1])


def test_a_cut_off_stream_gives_its_whole_frames(cli):
    Path("in.y4m").write_bytes(y4m([np.stack([photo(None)] * 5)])[:-100])
    (line,) = cli("denoise", "in.y4m", "out.y4m", code=1).lines
    assert "4 whole frames" in line and not Path("out.y4m").exists()
    done = subprocess.run(["pnlm", "denoise", "in.y4m", "-"], capture_output=True)
    assert done.returncode == 1 and len(luma(done.stdout)) == 4


def test_a_long_stream_takes_no_more_memory(cli):
    peaks = []
    for count in 80, 80, 240:
        Path("in.y4m").write_bytes(y4m([as_bytes(noisy(np.stack([scene(48, 64)] * count)))]))
        tracemalloc.start()
        cli("denoise", "in.y4m", "out.y4m", "--sigma", 20, "--frames", 3, "--threads", 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.3 * 160 * 48 * 64


def test_between_two_ffmpegs(cli):
    clean = np.stack([scene()] * 8)
    Path("in.y4m").write_bytes(y4m([as_bytes(noisy(clean))]))
    ffmpeg = f"{imageio_ffmpeg.get_ffmpeg_exe()} -v error"
    pipeline = (
        f"{ffmpeg} -i in.y4m -f yuv4mpegpipe - | pnlm denoise - - | {ffmpeg} -i - -c:v ffv1 out.mkv"
    )
    subprocess.run(pipeline, shell=True, check=True)
    assert rms(luma(Path("out.mkv").read_bytes()), clean) < 5


@pytest.mark.parametrize("stack", ["time", "volume"])
def test_a_folder_of_frames_joins_in_natural_order_and_resumes(cli, stack):
    series = as_bytes(noisy(np.stack([scene() + 2 * t for t in range(12)])))
    os.mkdir("in")
    for number, frame in enumerate(series):
        iio.imwrite(f"in/f{number}.png", frame)
    iio.imwrite("in/other.png", photo(None, size=(30, 30)))
    tifffile.imwrite("in/stack.tif", series[:5])
    cli("batch", "in", "out", "--stack", stack)
    os.remove("out/f10.png")
    assert "1 denoised, 13 skipped" in cli("batch", "in", "out", "--stack", stack).err
    out = np.stack([iio.imread(f"out/f{number}.png") for number in range(12)])
    assert (out == pnlm.denoise(series, stack=stack)).all()
    assert (tifffile.imread("out/stack.tif") == pnlm.denoise(series[:5], stack=stack)).all()


@pytest.mark.parametrize("stack", ["time", "volume"])
def test_a_long_tiff_goes_in_slabs(cli, monkeypatch, stack):
    series = as_bytes(noisy(np.stack([scene(32, 48)] * 30)))
    tifffile.imwrite("in.tif", series)
    depths, run = [], Plan.run

    def watched(plan, source, *rest, **more):
        depths.append(len(source.pixels))
        run(plan, source, *rest, **more)

    expected = pnlm.denoise(series, stack=stack)
    monkeypatch.setattr(frames, "SLAB_SAMPLES", 5 * 32 * 48)
    monkeypatch.setattr(Plan, "run", watched)
    cli("denoise", "in.tif", "out.tif", "--stack", stack)
    assert max(depths) <= 13 and (tifffile.imread("out.tif") == expected).all()


def test_an_interrupted_store_resumes(cli, monkeypatch):
    image, done, work = photo(None, size=(64, 320)), [], store._denoise_block
    zarr.create_array("in.zarr", data=image, chunks=(64, 32))

    def interrupted_once(task, jobs):
        done.append(task)
        if len(done) == 7:
            raise MemoryError
        work(task, jobs)

    monkeypatch.setattr(store, "BLOCK_SAMPLES", 1)
    monkeypatch.setattr(store, "_denoise_block", interrupted_once)
    cli("denoise", "in.zarr", "out.zarr", "--threads", 1, code=1)
    first_run = len(done)
    assert not os.path.exists("out.zarr")
    cli("denoise", "in.zarr", "out.zarr", "--threads", 1)
    assert len(done) - first_run == 4 and sorted(os.listdir()) == ["in.zarr", "out.zarr"]
    assert (zarr.open("out.zarr")[:] == pnlm.denoise(image)).all()
