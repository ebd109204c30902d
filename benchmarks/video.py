"""Benchmarks the command on video, beside ffmpeg's filters. This needs ffmpeg."""

from itertools import product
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
)

SIGMA = 20
BUDGET_SECONDS = 20  # A denoiser is not timed again once it has used this much.
FFMPEG = ["ffmpeg", "-v", "error", "-y"]
PRESETS = "fast", "balanced", "best"
# Each of ffmpeg's filters, with the strengths among which the best one is chosen.
FILTERS = {
    "hqdn3d": [f"hqdn3d={s}:{s}:{t}:{t}" for s in (20, 35, 50, 70) for t in (35, 55, 80)],
    "nlmeans": [f"nlmeans=s={s}" for s in (10, 12, 14, 16, 20)],
    "bm3d": [f"bm3d=sigma={s}" for s in (20, 40, 60, 80, 100, 130)],
}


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


def command_for(setting: str, source: Path, target: Path) -> list[object]:
    """Return the command that denoises a Y4M file with a preset of pnlm or a filter of ffmpeg."""
    if setting in PRESETS:
        return [*PNLM, "denoise", "-q", source, target, "--preset", setting]
    return [*FFMPEG, "-i", source, "-vf", setting, target]


def denoise_luma(source: Path, setting: str) -> np.ndarray:
    """Denoise a Y4M file, and return its luma (frames, y, x)."""
    output(command_for(setting, source, target := source.with_name("out.y4m")))
    return read_planes(target)[0]


def quality(results: Results, clips: Path, folder: Path) -> None:
    """Tabulate the PSNR on a clip with added noise, and the flicker that is left in a real clip."""
    clean = decode_clip(clips / "carphone_pristine.mp4", 40, folder / "clean.y4m")
    source = write_planes(
        folder / "in.y4m", [as_bytes(noisy(p, SIGMA, i)) for i, p in enumerate(clean)]
    )
    rows = []
    for settings in [[preset] for preset in PRESETS] + list(FILTERS.values()):
        score, setting = max((psnr(clean[0], denoise_luma(source, s)), s) for s in settings)
        rows.append({"denoiser": setting, "luma PSNR": score})
    results.table(f"carphone, 40 frames, sigma {SIGMA}", rows)

    before = decode_clip(clips / "video02.avi", 60, source)[0].astype(float)
    is_still = np.ptp(before, axis=0) <= np.median(np.ptp(before, axis=0))
    rows = []
    for setting in None, "balanced", *(f"nlmeans=s={s}" for s in (1, 2, 4, 8)):
        after = before if setting is None else denoise_luma(source, setting).astype(float)
        flicker, change = np.diff(after, axis=0)[:, is_still].std(), (after - before).std()
        rows.append(
            {"denoiser": setting or "input", "flicker": flicker, "change to the picture": change}
        )
    results.table("video02, 60 frames: RMS between frames in the stiller half of the picture", rows)


def panning_scene(height: int, width: int, count: int) -> np.ndarray:
    """Return clean frames that pan by three pixels each."""
    scene = np.tile(megapixel(), (2, 2))[:height, :width]
    return np.stack([np.roll(scene, 3 * t, 1) for t in range(count)])


def write_panning_clip(path: Path, height: int, width: int, count: int) -> Path:
    """Write the panning scene with noise, as a Y4M clip."""
    frames = enumerate(panning_scene(height, width, count))
    luma = np.stack([as_bytes(noisy(frame, SIGMA, t)) for t, frame in frames])
    return write_planes(path, [luma, luma[:, ::2, ::2], luma[:, 1::2, 1::2]])


def speed(results: Results, folder: Path) -> None:
    """Tabulate the speed and the PSNR at 1080p, and the peak memory of a short and a long clip.

    Each of ffmpeg's filters gets the strength that is best on a smaller clip of the same scene.
    """
    small = write_panning_clip(folder / "small.y4m", 384, 512, 8)
    clean = panning_scene(384, 512, 8)
    settings = ["fast", "balanced"]
    settings += [
        max(each, key=lambda s: psnr(clean, denoise_luma(small, s))) for each in FILTERS.values()
    ]
    count, target, rows = 48, folder / "out.y4m", []
    source = write_panning_clip(folder / "hd.y4m", 1080, 1920, count)
    clean = panning_scene(1080, 1920, count)
    for setting in "fast", "balanced":
        denoise_luma(source, setting)  # This compiles the kernels.
    measured: dict[str, list[tuple[float, ...]]] = {setting: [] for setting in settings}
    for _, setting in product(range(3), settings):
        if sum(run[0] for run in measured[setting]) < BUDGET_SECONDS:
            wall, _, peak = measure_command(command_for(setting, source, target))
            measured[setting].append((wall, peak, psnr(clean, read_planes(target)[0])))
    for setting, runs in measured.items():
        wall, peak, score = np.median(runs, axis=0).tolist()
        row = {"frames a second": count / wall, "peak MB": peak, "luma PSNR": score}
        rows.append({"denoiser": setting} | row)
    results.table(f"1080p, 4:2:0, {count} frames, sigma {SIGMA}", rows)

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
