"""Times this checkout beside OpenCV and the first release, natively and restricted to AVX2.

Each version of pnlm runs in a process of its own, and all are timed in turn. The last table, which
`jobs` makes, times the whole command on everyday jobs.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np

from .command import write_photo
from .common import AVX2, Results, arguments, check_out, megapixel, noisy, output, time_interleaved
from .jobs import time_jobs
from .peers import peers

RELEASE = "f1d115c"
SIGMA, THREADS = 25, 2
WORKER = f"""
import sys, numpy, pnlm
for line in sys.stdin:
    file, preset, sigma = line.rstrip().split("\\t")
    pnlm.denoise(numpy.load(file), float(sigma) or None, preset=preset, threads={THREADS})
    print(flush=True)
"""
CASES = (
    ("paper", "grey", SIGMA),
    ("balanced", "grey", SIGMA),
    ("balanced", "colour", SIGMA),
    ("best", "grey", SIGMA),
    ("best", "colour", SIGMA),
    ("balanced", "camera JPEG", 0),
    ("best", "camera JPEG", 0),
)


def run_in_worker(worker: subprocess.Popen[str], *request: object) -> None:
    """Send a worker one request, and wait until it has finished."""
    print(*request, sep="\t", file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        sys.exit("a worker failed")


def warm_runs(results: Results, folder: Path, checkouts: dict[str, Path]) -> None:
    """Tabulate the time for one megapixel once the kernels are compiled."""
    images = {"grey": noisy(megapixel(), SIGMA), "colour": noisy(megapixel(True), SIGMA)}
    images["camera JPEG"] = iio.imread(write_photo(folder / "camera.jpg", 1024, 1024, noise_blur=1))
    workers = {
        (version, width): subprocess.Popen(
            [sys.executable, "-c", WORKER],
            cwd=checkout,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for version, checkout in checkouts.items()
        for width, settings in {"native": {}, "AVX2": AVX2}.items()
    }
    rows = []
    for preset, name, sigma in CASES:
        np.save(file := folder / "image.npy", images[name])
        runs = {
            key: partial(run_in_worker, worker, file, preset, sigma)
            for key, worker in workers.items()
        }
        for run in runs.values():
            run()  # The first call compiles the kernels.
        opencv = partial(peers()["OpenCV"].run, images[name], 15, THREADS)
        times = time_interleaved(runs | {"OpenCV": opencv}, rounds=3 if preset == "best" else 7)
        rows.append({"preset": preset, "image": name})
        for width in "native", "AVX2":
            ours = times["today", width]
            rows[-1][f"{width}: seconds"] = ours
            rows[-1][f"{width}: OpenCV / ours"] = times["OpenCV"] / ours
            rows[-1][f"{width}: {RELEASE} / ours"] = times[RELEASE, width] / ours
    for worker in workers.values():
        worker.communicate()
    results.table(f"One megapixel, {THREADS} threads", rows)


def cold_runs(results: Results, folder: Path, checkouts: dict[str, Path], image: Path) -> None:
    """Tabulate the time of the command's first run, with an empty kernel cache."""

    def first_run(checkout: Path, preset: str) -> None:
        command = [
            "env",
            "-C",
            checkout,
            sys.executable,
            "-m",
            "pnlm_cli",
            "denoise",
            "-q",
            "--preset",
            preset,
        ]
        output([*command, image, folder / "out.png"], PNLM_CACHE_DIR=tempfile.mkdtemp(dir=folder))

    rows = []
    for preset in "balanced", "best":
        times = time_interleaved(
            {v: partial(first_run, checkout, preset) for v, checkout in checkouts.items()}, 2, 60
        )
        rows.append({"preset": preset, **times, "ratio": times["today"] / times[RELEASE]})
    results.table(f"The first run on {image.name}, with an empty cache: seconds", rows)


def main() -> None:
    data, results = (
        arguments(__doc__, ("sidd", "wild/photo/Boy.png")).parse_args().data,
        Results("release"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        checkouts = {"today": Path.cwd(), RELEASE: check_out(RELEASE, folder / RELEASE)}
        warm_runs(results, folder, checkouts)
        image = data.absolute() / "wild/photo/Boy.png" if data else folder / "camera.jpg"
        cold_runs(results, folder, checkouts, image)
        time_jobs(results, folder, data)


if __name__ == "__main__":
    main()
