"""Turns a benchmark's runs into a table of means, and into a CSV file with every run."""

import csv
import io
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from .denoisers import PARAMETERS, Denoiser
from .peers import Peer
from .runs import Run
from .scenes import Level

CSV_COLUMNS = "image", "sigma", "trial", "preset", "method", *PARAMETERS, "psnr", "ssim", "seconds"
FORMULA_STARTS = tuple("=+-@ \t\r\n")  # A spreadsheet may evaluate a cell that begins so.


class Row(NamedTuple):
    """The mean over the images of (PSNR, SSIM, seconds), and its standard deviation over trials."""

    level: Level | None
    denoiser: Denoiser | None
    means: np.ndarray
    spreads: np.ndarray | None

    @property
    def stated(self) -> dict[str, Any]:
        return self.denoiser.stated if self.denoiser else {}


def summarise(runs: Sequence[Run]) -> list[Row]:
    groups: dict[tuple[Level | None, Denoiser | None], dict[int, list[Run]]] = {}
    for run in runs:
        groups.setdefault((run.level, run.denoiser), {}).setdefault(run.trial, []).append(run)
    rows = []
    for key, trials in groups.items():
        means = np.mean(
            [[(r.psnr, r.ssim, r.seconds) for r in each] for each in trials.values()], 1
        )
        with np.errstate(invalid="ignore"):  # The PSNR of an exact result is infinite.
            rows.append(Row(*key, means.mean(0), means.std(0, ddof=1) if len(means) > 1 else None))
    return rows


def shown_parameters(rows: Sequence[Row]) -> list[str]:
    """Return the parameters that someone has set. A strength of 1 is only the default."""
    has_peers = any(isinstance(row.denoiser, Peer) for row in rows)
    is_set = {
        name
        for row in rows
        for name, value in row.stated.items()
        if name != "strength" or value != 1 or has_peers
    }
    return [name for name in PARAMETERS if name in is_set]


def as_lines(rows: Sequence[Row]) -> list[str]:
    """Return the table as aligned text."""
    parameters = shown_parameters(rows)
    cells = [["sigma", "preset", "method", *parameters, "PSNR, dB", "SSIM", "seconds"]]
    for row in rows:
        names = [row.denoiser.preset, row.denoiser.method] if row.denoiser else ["-", "noisy"]
        values = [f"{row.stated[name]:g}" if name in row.stated else "-" for name in parameters]
        figures = [
            f"{row.means[index]:.{digits}f}"
            + ("" if row.spreads is None else f" ± {row.spreads[index]:.{digits}f}")
            for index, digits in enumerate((2, 4, 4))
        ]
        figures[2] = figures[2] if row.denoiser else "-"
        cells.append([row.level.text if row.level else "real", *names, *values, *figures])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def notes(runs: Sequence[Run], threads: int) -> list[str]:
    """Return the sentences that say how the table's figures were made."""
    images, trials = len({run.image for run in runs}), 1 + max(run.trial for run in runs)
    spread = f"; ± is its standard deviation over {trials} trials" * (trials > 1)
    lines = [f"Each figure is the mean over {images} image(s){spread}."]
    lines.append(f"Times are for {threads} thread(s), and leave out compiling.")
    if any(
        run.level and run.level.is_default and run.sigma != float(run.level.text) for run in runs
    ):
        lines.append("Sigma is on the scale from 0 to 255, and was scaled to each image's range.")
    peers = (run.denoiser for run in runs if isinstance(run.denoiser, Peer))
    return lines + list(dict.fromkeys(peer.explanation() for peer in peers))


def write_csv(file: IO[bytes], runs: Sequence[Run]) -> None:
    """Write a row for each run. An empty parameter is one that the preset's stages choose."""
    writer = csv.DictWriter(text := io.StringIO(), CSV_COLUMNS)
    writer.writeheader()
    for run in runs:
        if run.denoiser:
            # With "./" before it, a name stays text and still names the file.
            name = "./" * run.image.startswith(FORMULA_STARTS) + run.image
            numbers = {
                "sigma": run.sigma,
                **run.parameters,
                "psnr": run.psnr,
                "ssim": run.ssim,
                "seconds": run.seconds,
            }
            row = {key: f"{value:.7g}" for key, value in numbers.items() if value is not None}
            names = {"preset": run.denoiser.preset, "method": run.denoiser.method}
            writer.writerow({"image": name, "trial": run.trial, **names, **row})
    file.write(text.getvalue().encode(errors="backslashreplace"))
