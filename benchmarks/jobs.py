"""Times the whole command on everyday jobs, beside the previous release of pnlm.

Both versions run on two threads, in turn, and a row gives the median of the rounds. The photos are
also timed with both versions restricted to AVX2. Run this module by itself to choose the jobs and
the number of rounds.
"""

import argparse
import compileall
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy.ndimage import gaussian_filter

from .command import write_photo
from .common import (
    AVX2,
    PNLM,
    Results,
    arguments,
    as_bytes,
    check_out,
    measure_command,
    megapixel,
    noisy,
)
from .video import write_panning_clip

BASELINE = "15ba554"
THREADS, ROUNDS = 2, 3
BATCH_FILES, VIDEO_FRAMES = 160, 24
INSTRUCTION_SETS = {"native": {}, "AVX2": AVX2}


def write_camera_jpeg(path: Path, height: int, width: int) -> Path:
    """Write a JPEG with 4:2:0 chroma and with the correlated noise of a camera."""
    return write_photo(path.with_suffix(".jpg"), height, width, noise_blur=1)


def write_colourful_jpeg(path: Path) -> Path:
    """Write a 5 MP JPEG with 4:4:4 chroma and fine colour, which is denoised at full size."""
    scene = megapixel(colour=True)
    luma = scene.mean(-1, keepdims=True)
    scene += (luma - gaussian_filter(luma, (2, 2, 0))) * (1.5, -0.75, -0.75)
    noise = gaussian_filter(noisy(0 * scene, 25), (1, 1, 0))
    photo = np.tile(as_bytes(scene + 5 * noise / noise.std()), (2, 3, 1))[:1944, :2592]
    iio.imwrite(path := path.with_suffix(".jpg"), photo, quality=95, subsampling=0)
    return path


def write_grey_png(path: Path) -> Path:
    """Write a grey PNG of two megapixels with white noise of σ 25."""
    iio.imwrite(path := path.with_suffix(".png"), as_bytes(noisy(np.tile(megapixel(), (1, 2)), 25)))
    return path


def write_small_photos(folder: Path, data: Path | None) -> Path:
    """Fill a folder with noisy colour PNGs of 256 × 256 pixels.

    With a data folder, they are its SIDD photos, each turned and mirrored so that no two files are
    equal. Without one, they are crops with correlated noise that grows with the brightness.
    """
    if data and not (paths := sorted((data / "sidd").glob("*_real.png"))):
        sys.exit(f"{data / 'sidd'}: no *_real.png here; docs/quality.md lists what it holds")
    folder.mkdir()
    scene, random = megapixel(colour=True), np.random.default_rng(0)
    for number in range(BATCH_FILES):
        if data:
            turns, index = divmod(number, len(paths))
            photo = np.rot90(iio.imread(paths[index]), turns)[:: -1 if turns & 4 else 1]
        else:
            top, left = random.integers(0, 1024 - 256, 2)
            clean = scene[top : top + 256, left : left + 256]
            noise = gaussian_filter(random.standard_normal(clean.shape), (0.8, 0.8, 0.5))
            sigma = random.uniform(4, 20) * np.sqrt(0.3 + clean / 128)
            photo = as_bytes(clean + sigma * noise / noise.std())
        iio.imwrite(folder / f"{number:03}.png", photo)
    return folder


def write_video(path: Path) -> Path:
    """Write a noisy 1080p clip as a Y4M file."""
    return write_panning_clip(path.with_suffix(".y4m"), 1080, 1920, VIDEO_FRAMES)


@dataclass(frozen=True)
class Job:
    """One row of the table.

    Attributes
    ----------
    title
        The row's heading.
    target
        The largest ratio of today's time to the baseline's that meets the goal, if there is one.
    write_input
        The function that writes the input and returns its path. It takes a path without a suffix,
        and the data folder or None.
    flags
        The flags of both versions.
    also_avx2
        Whether the job is also timed with both versions restricted to AVX2.
    is_first_run
        Whether each run starts with an empty cache of kernels.
    """

    title: str
    target: float | None
    write_input: Callable[[Path, Path | None], Path]
    flags: tuple[str, ...] = ()
    also_avx2: bool = False
    is_first_run: bool = False


BEST = "--preset", "best"
JOBS = {
    "video-fast": Job(
        "1080p Y4M, fast", 0.4, lambda path, _: write_video(path), ("--preset", "fast")
    ),
    "video": Job("1080p Y4M", 0.6, lambda path, _: write_video(path)),
    "first-run": Job(
        "first run, 512 × 512 colour PNG, sigma 30",
        0.6,
        lambda path, _: write_photo(path.with_suffix(".png"), 512, 512),
        ("--sigma", "30"),
        is_first_run=True,
    ),
    "jpeg": Job(
        "24 MP camera JPEG",
        0.8,
        lambda path, _: write_camera_jpeg(path, 4000, 6000),
        also_avx2=True,
    ),
    "jpeg-best": Job(
        "5 MP camera JPEG, best",
        0.7,
        lambda path, _: write_camera_jpeg(path, 1944, 2592),
        BEST,
        also_avx2=True,
    ),
    "colourful-best": Job(
        "5 MP JPEG with fine colour, best",
        0.7,
        lambda path, _: write_colourful_jpeg(path),
        BEST,
        also_avx2=True,
    ),
    "large-best": Job(
        "24 MP camera JPEG, best", None, lambda path, _: write_camera_jpeg(path, 4000, 6000), BEST
    ),
    "batch": Job(f"batch of {BATCH_FILES} small photos", 1, write_small_photos),
    "paper": Job(
        "2 MP grey PNG, sigma 25, paper",
        1,
        lambda path, _: write_grey_png(path),
        ("--sigma", "25", "--preset", "paper"),
    ),
}


def run_job(
    checkout: Path, source: Path, job: Job, environment: dict[str, str]
) -> tuple[float, float, float]:
    """Denoise a file or a folder with the version in `checkout`, into a new temporary folder.

    Return the wall seconds, the CPU seconds and the peak megabytes.
    """
    settings = [f"{name}={value}" for name, value in environment.items()]
    with tempfile.TemporaryDirectory(dir=source.parent) as folder:
        words = ["batch" if source.is_dir() else "denoise", source, Path(folder, source.name)]
        settings += [f"PNLM_CACHE_DIR={folder}/cache"] if job.is_first_run else []
        # Python imports from the working directory first, which selects the version.
        prefix = ["env", "-C", checkout, *settings, *PNLM]
        return measure_command([*prefix, *words, "-q", "--threads", THREADS, *job.flags])


def time_jobs(
    results: Results,
    folder: Path,
    data: Path | None,
    names: Iterable[str] = JOBS,
    rounds: int = ROUNDS,
    instruction_sets: Iterable[str] = INSTRUCTION_SETS,
    warm_up: bool = True,
) -> None:
    """Tabulate the named jobs. `folder` receives the inputs and the baseline.

    With `warm_up`, each job first runs once untimed, which compiles the kernels that it needs.
    """
    baseline, rows = check_out(BASELINE, folder / BASELINE), []
    # pip does this when it installs a wheel, but not for a checkout.
    for package in "pnlm", "pnlm_cli", "kernels", *baseline.glob("pnlm*"):
        compileall.compile_dir(package, quiet=1)
    for name in names:
        job = JOBS[name]
        source = job.write_input(folder / name, data)
        for instructions in instruction_sets:
            if instructions != "native" and not job.also_avx2:
                continue
            environment = INSTRUCTION_SETS[instructions]
            runs = [
                [run_job(checkout, source, job, environment) for checkout in (Path.cwd(), baseline)]
                for _ in range(warm_up + rounds)
            ]
            (wall, cpu, peak), (old_wall, old_cpu, old_peak) = np.median(runs[warm_up:], axis=0)
            rows.append(
                {
                    "job": job.title,
                    "instructions": instructions,
                    "seconds": wall,
                    f"{BASELINE}: seconds": old_wall,
                    "ratio": wall / old_wall,
                    "target": job.target or "",
                    "ratio of CPU time": cpu / old_cpu,
                    "peak MB": peak,
                    f"{BASELINE}: peak MB": old_peak,
                }
            )
            print(f"{job.title}, {instructions}: {wall / old_wall:.3f}", file=sys.stderr)
    results.table(f"The whole command, {THREADS} threads, rounds: {rounds}", rows)


def positive_integer(text: str) -> int:
    """Parse a command-line argument that must be 1 or more."""
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return number


def main() -> None:
    parser = arguments(__doc__, ["sidd"])
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--rounds", type=positive_integer, default=ROUNDS)
    parser.add_argument(
        "--instructions", nargs="+", choices=INSTRUCTION_SETS, default=INSTRUCTION_SETS
    )
    parser.add_argument(
        "--no-warm-up", action="store_true", help="skip the untimed run that compiles the kernels"
    )
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        time_jobs(
            Results("jobs"),
            Path(folder),
            given.data,
            dict.fromkeys(given.jobs),
            given.rounds,
            given.instructions,
            not given.no_warm_up,
        )


if __name__ == "__main__":
    main()
