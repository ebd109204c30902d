"""Video through the command, beside ffmpeg's nlmeans. It needs ffmpeg."""

from functools import partial
from pathlib import Path

import numpy as np

from pnlm_cli.formats.y4m import Header

from .common import PNLM, Results, as_bytes, interleaved, megapixel, metered, noisy, output, psnr

SIGMA = 20
FFMPEG = ["ffmpeg", "-v", "error", "-y"]


def planes_of(path: Path) -> list[np.ndarray]:
    with path.open("rb") as file:
        frames = [frame.planes for frame in Header.read(file).frames(file)]
    return [np.stack(each)[..., 0] for each in zip(*frames, strict=True)]


def write(path: Path, planes: list[np.ndarray]) -> Path:
    _, height, width = planes[0].shape
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W{width} H{height} F25:1 Ip C420jpeg\n".encode())
        for frame in zip(*planes, strict=True):
            file.write(b"FRAME\n" + b"".join(plane.tobytes() for plane in frame))
    return path


def decoded(clip: Path, frames: int, path: Path) -> list[np.ndarray]:
    output([*FFMPEG, "-i", clip, "-frames:v", frames, "-pix_fmt", "yuv420p", path])
    return planes_of(path)


def luma_after(source: Path, preset_or_strength: str | int) -> np.ndarray:
    target = source.with_name("out.y4m")
    if isinstance(preset_or_strength, str):
        output([*PNLM, "denoise", "-q", source, target, "--preset", preset_or_strength])
    else:
        output([*FFMPEG, "-i", source, "-vf", f"nlmeans=s={preset_or_strength}", target])
    return planes_of(target)[0]


def quality(results: Results, clips: Path, folder: Path) -> None:
    clean = decoded(clips / "carphone_pristine.mp4", 40, folder / "clean.y4m")
    source = write(folder / "in.y4m", [as_bytes(noisy(p, SIGMA, i)) for i, p in enumerate(clean)])
    scores = {
        way: psnr(clean[0], luma_after(source, way)) for way in ("balanced", "best", 12, 16, 24)
    }
    row = {way: scores.pop(way) for way in ("balanced", "best")} | {
        "nlmeans, at its best": max(scores.values())
    }
    results.table(f"carphone, 40 frames, sigma {SIGMA} measured: luma PSNR", [row])

    before = decoded(clips / "video02.avi", 60, source)[0].astype(float)
    is_still = np.ptp(before, axis=0) <= np.median(np.ptp(before, axis=0))
    rows = []
    for way in None, "balanced", 1, 2, 4, 8:
        after = before if way is None else luma_after(source, way).astype(float)
        name = "input" if way is None else way if isinstance(way, str) else f"nlmeans, s = {way}"
        flicker, change = np.diff(after, axis=0)[:, is_still].std(), (after - before).std()
        rows.append({"denoiser": name, "flicker": flicker, "change to the picture": change})
    results.table("video02, 60 frames: RMS between frames in the stiller half of the picture", rows)


def panning(path: Path, height: int, width: int, count: int) -> Path:
    scene = np.tile(megapixel(), (2, 2))[:height, :width]
    luma = np.stack([as_bytes(noisy(np.roll(scene, 3 * t, 1), SIGMA, t)) for t in range(count)])
    return write(path, [luma, luma[:, ::2, ::2], luma[:, 1::2, 1::2]])


def speed(results: Results, folder: Path) -> None:
    count, target = 24, folder / "out.y4m"
    source = panning(folder / "hd.y4m", 1080, 1920, count)
    ours, its_count = [*PNLM, "denoise", "-q", source, target], count // 4
    theirs = [*FFMPEG, "-i", source, "-frames:v", its_count, "-vf", "nlmeans=s=16", target]
    peak = metered(ours)[2]
    times = interleaved({"pnlm": partial(output, ours), "nlmeans": partial(output, theirs)}, 2, 60)
    each, its = times["pnlm"] / count, times["nlmeans"] / its_count
    row = {"seconds a frame": each, "nlmeans": its, "ratio": its / each, "peak MB": peak}
    results.table("1080p, 4:2:0", [row])

    rows = []
    for count in 60, 600:
        source = panning(folder / "long.y4m", 216, 384, count)
        rows.append(
            {"frames": count, "peak MB": metered([*PNLM, "denoise", "-q", source, target])[2]}
        )
    results.table("384 × 216", rows)
