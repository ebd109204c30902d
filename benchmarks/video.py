"""Benchmarks the command on video, beside ffmpeg's nlmeans filter. This needs ffmpeg."""

from functools import partial
from pathlib import Path

import numpy as np

from pnlm_cli.formats.video.y4m import Header

from .common import (
    PNLM,
    Results,
    as_bytes,
    measure_command,
    megapixel,
    noisy,
    output,
    psnr,
    time_interleaved,
)

SIGMA = 20
FFMPEG = ["ffmpeg", "-v", "error", "-y"]


def read_planes(path: Path) -> list[np.ndarray]:
    """Read a Y4M file's Y, U and V planes, each as (frames, y, x)."""
    with path.open("rb") as file:
        frames = [frame.planes for frame in Header.read(file).frames(file)]
    return [np.stack(each)[..., 0] for each in zip(*frames, strict=True)]


def write_planes(path: Path, planes: list[np.ndarray]) -> Path:
    """Write 8-bit 4:2:0 planes, each (frames, y, x), as a Y4M file."""
    _, height, width = planes[0].shape
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W{width} H{height} F25:1 Ip C420jpeg\n".encode())
        for frame in zip(*planes, strict=True):
            file.write(b"FRAME\n" + b"".join(plane.tobytes() for plane in frame))
    return path


def decode_clip(clip: Path, frames: int, path: Path) -> list[np.ndarray]:
    """Decode a clip's first frames into the Y4M file `path`, and return their planes."""
    output([*FFMPEG, "-i", clip, "-frames:v", frames, "-pix_fmt", "yuv420p", path])
    return read_planes(path)


def denoise_luma(source: Path, preset_or_strength: str | int) -> np.ndarray:
    """Denoise a Y4M file, and return its luma (frames, y, x).

    A string selects a preset of pnlm, and a number selects a strength of ffmpeg's nlmeans.
    """
    target = source.with_name("out.y4m")
    if isinstance(preset_or_strength, str):
        output([*PNLM, "denoise", "-q", source, target, "--preset", preset_or_strength])
    else:
        output([*FFMPEG, "-i", source, "-vf", f"nlmeans=s={preset_or_strength}", target])
    return read_planes(target)[0]


def quality(results: Results, clips: Path, folder: Path) -> None:
    """Tabulate the PSNR on a clip with added noise, and the flicker that is left in a real clip."""
    clean = decode_clip(clips / "carphone_pristine.mp4", 40, folder / "clean.y4m")
    source = write_planes(
        folder / "in.y4m", [as_bytes(noisy(p, SIGMA, i)) for i, p in enumerate(clean)]
    )
    scores = {
        setting: psnr(clean[0], denoise_luma(source, setting))
        for setting in ("balanced", "best", 12, 16, 24)
    }
    row = {setting: scores.pop(setting) for setting in ("balanced", "best")} | {
        "nlmeans, at its best": max(scores.values())
    }
    results.table(f"carphone, 40 frames, sigma {SIGMA} measured: luma PSNR", [row])

    before = decode_clip(clips / "video02.avi", 60, source)[0].astype(float)
    is_still = np.ptp(before, axis=0) <= np.median(np.ptp(before, axis=0))
    rows = []
    for setting in None, "balanced", 1, 2, 4, 8:
        after = before if setting is None else denoise_luma(source, setting).astype(float)
        name = (
            "input"
            if setting is None
            else setting
            if isinstance(setting, str)
            else f"nlmeans, s = {setting}"
        )
        flicker, change = np.diff(after, axis=0)[:, is_still].std(), (after - before).std()
        rows.append({"denoiser": name, "flicker": flicker, "change to the picture": change})
    results.table("video02, 60 frames: RMS between frames in the stiller half of the picture", rows)


def write_panning_clip(path: Path, height: int, width: int, count: int) -> Path:
    """Write a noisy Y4M clip that pans by three pixels in each frame."""
    scene = np.tile(megapixel(), (2, 2))[:height, :width]
    luma = np.stack([as_bytes(noisy(np.roll(scene, 3 * t, 1), SIGMA, t)) for t in range(count)])
    return write_planes(path, [luma, luma[:, ::2, ::2], luma[:, 1::2, 1::2]])


def speed(results: Results, folder: Path) -> None:
    """Tabulate the time for a 1080p frame, and the peak memory for a short and a long clip."""
    count, target = 24, folder / "out.y4m"
    source = write_panning_clip(folder / "hd.y4m", 1080, 1920, count)
    ours, nlmeans_count = [*PNLM, "denoise", "-q", source, target], count // 4
    theirs = [*FFMPEG, "-i", source, "-frames:v", nlmeans_count, "-vf", "nlmeans=s=16", target]
    peak = measure_command(ours)[2]
    times = time_interleaved(
        {"pnlm": partial(output, ours), "nlmeans": partial(output, theirs)}, 2, 60
    )
    seconds, nlmeans_seconds = times["pnlm"] / count, times["nlmeans"] / nlmeans_count
    row = {
        "seconds a frame": seconds,
        "nlmeans": nlmeans_seconds,
        "ratio": nlmeans_seconds / seconds,
        "peak MB": peak,
    }
    results.table("1080p, 4:2:0", [row])

    rows = []
    for count in 60, 600:
        source = write_panning_clip(folder / "long.y4m", 216, 384, count)
        rows.append(
            {
                "frames": count,
                "peak MB": measure_command([*PNLM, "denoise", "-q", source, target])[2],
            }
        )
    results.table("384 × 216", rows)
