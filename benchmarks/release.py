"""Today's pnlm beside OpenCV and the first release, natively and held to AVX2, in one run.

Each pnlm lives in a process of its own, and all take turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np

from .command import photo
from .common import AVX2, Results, arguments, interleaved, megapixel, noisy, output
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


def check_out(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "kernels").rename(folder / "pnlm_kernels")
    return folder


def ask(worker: subprocess.Popen[str], *request: object) -> None:
    print(*request, sep="\t", file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        sys.exit("a worker failed")


def warm(results: Results, folder: Path, homes: dict[str, Path]) -> None:
    images = {"grey": noisy(megapixel(), SIGMA), "colour": noisy(megapixel(True), SIGMA)}
    images["camera JPEG"] = iio.imread(photo(folder / "camera.jpg", 1024, 1024, grain=1))
    workers = {
        (version, width): subprocess.Popen(
            [sys.executable, "-c", WORKER],
            cwd=home,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for version, home in homes.items()
        for width, settings in {"native": {}, "AVX2": AVX2}.items()
    }
    rows = []
    for preset, name, sigma in CASES:
        np.save(file := folder / "image.npy", images[name])
        runs = {key: partial(ask, worker, file, preset, sigma) for key, worker in workers.items()}
        for run in runs.values():
            run()  # compiles
        opencv = partial(peers()["OpenCV"].run, images[name], 15, THREADS)
        times = interleaved(runs | {"OpenCV": opencv}, rounds=3 if preset == "best" else 7)
        rows.append({"preset": preset, "image": name})
        for width in "native", "AVX2":
            ours = times["today", width]
            rows[-1][f"{width}: seconds"] = ours
            rows[-1][f"{width}: OpenCV / ours"] = times["OpenCV"] / ours
            rows[-1][f"{width}: {RELEASE} / ours"] = times[RELEASE, width] / ours
    for worker in workers.values():
        worker.communicate()
    results.table(f"One megapixel, {THREADS} threads", rows)


def cold(results: Results, folder: Path, homes: dict[str, Path], image: Path) -> None:
    def first_run(home: Path, preset: str) -> None:
        command = [
            "env",
            "-C",
            home,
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
        times = interleaved(
            {v: partial(first_run, home, preset) for v, home in homes.items()}, 2, 60
        )
        rows.append({"preset": preset, **times, "ratio": times["today"] / times[RELEASE]})
    results.table(f"The first run on {image.name}, with an empty cache: seconds", rows)


def main() -> None:
    data, results = arguments(__doc__).parse_args().data, Results("release")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        homes = {"today": Path.cwd(), RELEASE: check_out(folder / RELEASE)}
        warm(results, folder, homes)
        image = data.absolute() / "wild/photo/Boy.png" if data else folder / "camera.jpg"
        cold(results, folder, homes, image)


if __name__ == "__main__":
    main()
