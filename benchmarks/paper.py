"""Reproduces the paper's Tables I and II and its Figures 1 to 3 in out/paper/."""

import csv
import tempfile
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import stats
from skimage import data as samples

import pnlm
from pnlm_cli.bench.denoisers import combinations
from pnlm_cli.bench.runs import Experiment
from pnlm_cli.bench.scenes import Level, Source
from pnlm_cli.read.folders import FolderScan, list_images

from . import figures
from .common import Results, arguments, bench

METHODS = "nlm", "pnlm", "nlem", "pnlem", "jsnlm", "pjsnlm"
SIGMAS = range(10, 101, 10)
SET12 = {"cameraman": 1, "house": 2, "lenna": 8}
NEAREST = (0, 1), (1, 0), (0, -1), (-1, 0)


def checker() -> np.ndarray:
    """Return a (256, 256) checkerboard with squares of 32 pixels."""
    y, x = np.indices((256, 256)) // 32
    return 255.0 * ((y + x) % 2)


def table_one(results: Results) -> None:
    """Test simulated distances against γ χ²(η) with a Kolmogorov-Smirnov test.

    The search size does not affect the distribution. It only changes the random draw.
    """
    for count in 1000, 100_000:
        rows = []
        for patch in 3, 5, 7, 9:
            row: dict[str, object] = {"patch": patch}
            gaps = []
            for search in 7, 11, 15, 21, 29:
                tests = []
                for number, offset in enumerate(NEAREST):
                    distribution = pnlm.patch_distribution(offset, patch)
                    D = figures.simulate_distances(offset, patch, count, [patch, search, number])
                    tests.append(
                        stats.kstest(D, stats.chi2(distribution.eta, scale=distribution.gamma).cdf)
                    )
                row[f"search {search}"] = float(np.mean([test.pvalue for test in tests]))
                gaps += [test.statistic for test in tests]
            rows.append(row | {"CDF gap": float(np.mean(gaps))})
        results.table(
            f"Table I: mean P-value of a Kolmogorov-Smirnov test on {count:,} distances", rows
        )


def read_published(folder: Path | None) -> dict[tuple[str, ...], list[float]]:
    """Read the paper's values from table2.csv, in the data folder or beside it.

    The keys are (metric, image, method), and each list has one value for each σ.
    """
    for path in (folder / "table2.csv", folder.resolve().parent / "table2.csv") if folder else ():
        if path.exists():
            rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))[1:]
            return {tuple(row[:3]): [float(cell) for cell in row[3:]] for row in rows if row}
    return {}


def pictures(folder: Path | None, scratch: Path) -> list[Source]:
    """Return the paper's images from Set12, or else a folder's own, or else built-in ones."""
    drawn = {"checker": checker()}
    named = {
        name: Path(folder or "", "set12", f"{number:02}.png") for name, number in SET12.items()
    }
    if folder and all(path.exists() for path in named.values()):
        sources = [Source(*pair) for pair in named.items()]
    elif folder and (paths := list_images(folder, False, FolderScan())):
        return [Source(path.name, path) for path in paths]
    else:
        sources = []
        drawn |= {
            name: getattr(samples, name)()[:256, 120:376] for name in ("camera", "brick", "coins")
        }
    for name, pixels in drawn.items():
        iio.imwrite(path := scratch / f"{name}.png", pixels.astype(np.uint8))
        sources.append(Source(name, path))
    return sources


def table_two(results: Results, folder: Path | None, realisations: int, scratch: Path) -> None:
    """Tabulate the PSNR and SSIM of the six methods beside the published values."""
    reference, levels = (
        read_published(folder),
        [Level(str(sigma), is_default=True) for sigma in SIGMAS],
    )
    experiment = Experiment(levels, combinations(["paper"], METHODS, {})[0], trials=realisations)
    for source in pictures(folder, scratch):
        if not (
            means := [
                row.means[:2] * (1, 100) for row in bench([source], experiment) if row.denoiser
            ]
        ):
            continue
        name, scores = source.name, np.reshape(means, (len(SIGMAS), len(METHODS), 2)).T
        for metric, table in zip(("psnr", "ssim"), scores, strict=True):
            rows = []
            for method, ours in zip(METHODS, table.tolist(), strict=True):
                rows.append({"method": method} | dict(zip(map(str, SIGMAS), ours, strict=True)))
                if theirs := reference.get((metric, name, method)):
                    rows[-1]["largest gap"] = max(np.subtract(ours, theirs).tolist(), key=abs)
                    rows.append(
                        {"method": "  published"} | dict(zip(map(str, SIGMAS), theirs, strict=True))
                    )
            results.table(f"Table II: {name}, {metric.upper()} by σ, mean of {realisations}", rows)
    if not reference:
        results.note("No table2.csv was found, so the published values are left out.")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--realisations", type=int, default=10)
    args, report = parser.parse_args(), Results("paper/tables")
    figures.weight_and_density(report.path.with_name("figure1.png"))
    figures.variances_and_densities(report.path.with_name("figure2.png"))
    figures.results_and_method_noise(report.path.with_name("figure3.png"), checker(), METHODS)
    table_one(report)
    with tempfile.TemporaryDirectory() as temporary:
        table_two(report, args.data, args.realisations, Path(temporary))
