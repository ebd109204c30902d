"""Test images, timing and tables that the benchmarks share."""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import imageio.v3 as iio
import numpy as np
from skimage import data

import pnlm
from pnlm_cli.bench.runs import Experiment
from pnlm_cli.bench.scenes import Source
from pnlm_cli.bench.table import Row, summarise
from pnlm_cli.messages.errors import UserError

warnings.simplefilter("ignore", pnlm.DenoiseWarning)  # Many images are clean on purpose.

PHOTO_FOLDERS = "kodak24", "set12", "clean"  # The simulator takes its scenes from these.
OUT = Path("out")
PNLM = [sys.executable, "-m", "pnlm_cli"]
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+f16c"}
Key = TypeVar("Key")


def arguments(description: str | None, needs: Sequence[str] = ()) -> argparse.ArgumentParser:
    """Return a parser that has the option `--data`.

    A folder that lacks one of the public files or folders in `needs` counts as not given.
    """

    def data_folder(name: str) -> Path | None:
        if not os.path.isdir(name):
            raise argparse.ArgumentTypeError(f"{name} is not a folder")
        if missing := [each for each in needs if not Path(name, each).exists()]:
            remedy = "to score your own images, run `pnlm bench` on them"
            print(f"{name}: it has no {missing[0]}, so it is not used; {remedy}", file=sys.stderr)
        return None if missing else Path(name)

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=data_folder, help="the data folder; see docs/quality.md")
    return parser


def bench(sources: Sequence[Source], experiment: Experiment) -> list[Row]:
    """Run what `pnlm bench` runs, and return its table. A bad file is named and left out."""
    runs = []
    for result in experiment.run(sources):
        if isinstance(result, UserError):
            print(result, file=sys.stderr)
        else:
            runs += result
    return summarise(runs)


def megapixel(colour: bool = False) -> np.ndarray:
    """Return a float32 test image (1024, 1024), or (1024, 1024, 3), from 0 to 255.

    It is made of four photos that scikit-image ships, which are in the public domain or CC0.
    """
    photos = data.astronaut(), data.coffee(), data.chelsea(), data.rocket()
    a, b, c, d = (
        np.pad(photo, ((0, 212), (0, 61), (0, 0)), "symmetric")[:512, :512] for photo in photos
    )
    mosaic = np.vstack([np.hstack([a, b]), np.hstack([c, d])]).astype(np.float32)
    return mosaic if colour else mosaic @ np.array([0.299, 0.587, 0.114], np.float32)


def images(folder: Path, pattern: str = "*.png") -> list[np.ndarray]:
    """Read a folder's matching files in the order of their names, or exit if there are none."""
    if not (paths := sorted(folder.glob(pattern))):
        sys.exit(f"{folder}: no {pattern} here; docs/quality.md lists what the data folder holds")
    return [iio.imread(path) for path in paths]


def noisy(clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    """Add seeded white Gaussian noise as papers do: in floating point, and without clipping."""
    noise = np.random.default_rng([seed, round(sigma)]).standard_normal(clean.shape, np.float32)
    return (clean + sigma * noise).astype(np.float32)


def as_bytes(image: np.ndarray) -> np.ndarray:
    """Round and clip an image to 8 bits."""
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def psnr(clean: np.ndarray, result: np.ndarray) -> float:
    """Return the PSNR of a result after clipping it to the range from 0 to 255."""
    return pnlm.psnr(clean, np.clip(result, 0, 255), data_range=255)


def time_interleaved(
    runs: Mapping[Key, Callable[[], object]], rounds: int = 9, budget: float = 15
) -> dict[Key, float]:
    """Time the functions in turn, and return the median seconds of each.

    The first call is a warm-up, which counts only if it is the only one. A function is not called
    again once it has used `budget` seconds.
    """
    times: dict[Key, list[float]] = {key: [] for key in runs}
    for _ in range(rounds + 1):
        for key, run in runs.items():
            if sum(times[key]) < budget:
                start = time.perf_counter()
                run()
                times[key].append(time.perf_counter() - start)
    return {key: statistics.median(taken[1:] or taken) for key, taken in times.items()}


# A child's peak memory starts at its parent's size, so a small process starts the command.
_MEASURING_SCRIPT = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
use = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, use.ru_utime + use.ru_stime, use.ru_maxrss)
"""


def measure_command(command: Sequence[object]) -> tuple[float, float, float]:
    """Run a command, and return its wall seconds, CPU seconds and peak megabytes.

    If the command has several processes, as a long batch does, the peak is that of the largest.
    """
    wall, cpu, peak = map(
        float, output([sys.executable, "-c", _MEASURING_SCRIPT, *command]).split()
    )
    return wall, cpu, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def output(command: Sequence[object], **environment: str) -> str:
    """Run a command with extra environment variables, and return its standard output."""
    words = [str(word) for word in command]
    return subprocess.run(
        words, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def check_out(commit: str, folder: Path) -> Path:
    """Extract an earlier version into the folder, so that it can be imported from there."""
    archive = subprocess.run(["git", "archive", commit], check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "kernels").rename(folder / "pnlm_kernels")
    return folder


class Results:
    """A report that prints Markdown tables, and saves them in out/NAME.md and out/NAME.json."""

    def __init__(self, name: str) -> None:
        self.path, self.text = OUT / name, ""
        self.tables: dict[str, list[dict[str, Any]]] = {}
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def table(self, title: str, rows: Iterable[dict[str, Any]]) -> None:
        """Add a table. The keys of the rows are its column headings."""
        self.tables[title] = rows = list(rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
        lines = [
            columns,
            ["---"] * len(columns),
            *([_format_cell(row.get(c, "")) for c in columns] for row in rows),
        ]
        widths = [max(len(line[i]) for line in lines) for i in range(len(columns))]
        body = "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        self.note(f"### {title}\n\n{body}")

    def note(self, text: str) -> None:
        """Add a paragraph, and save both files."""
        print(text, end="\n\n", flush=True)
        self.text += text + "\n\n"
        self.path.with_suffix(".md").write_text(self.text, encoding="utf-8")
        self.path.with_suffix(".json").write_text(json.dumps(self.tables, indent=1))


def _format_cell(value: object) -> str:
    """Format a table cell. Larger numbers get fewer decimals."""
    if isinstance(value, float):
        return (
            f"{value:.3f}"
            if abs(value) < 1
            else f"{value:.2f}"
            if abs(value) < 100
            else f"{value:.0f}"
        )
    return str(value)
