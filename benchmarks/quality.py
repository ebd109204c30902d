"""Measures PSNR on public data sets, or on any other folder, with the code of `pnlm bench`.

The `bm3d` package needs hours for all the sets, so choose some with `--sets`.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import pnlm
from pnlm.options import Options
from pnlm_cli import app
from pnlm_cli.bench.denoisers import combinations
from pnlm_cli.bench.peers import PACKAGES, Peer
from pnlm_cli.bench.runs import Experiment
from pnlm_cli.bench.scenes import Level, Source
from simulator.photos import KODAK_TRAINING_COUNT

from . import keeping
from .common import OUT, Results, arguments, as_bytes, bench, images, noisy, psnr

PRESETS = "best", "balanced", "fast", "paper"
# Each set of real noise has a folder, and a pattern for the start of its files' names.
REAL_SETS = {
    "PolyU": ("polyu", "*"),
    "CC15": ("cc15", "*"),
    "SIDD": ("sidd", "*"),
    "FMD": ("fmd", "*"),
    "BPAE_G": ("confocal", "BPAE_G"),
    "fish": ("confocal", "fish"),
}
WHITE_SETS = {"Set12": "set12", "Kodak": "kodak24"}
SIGMAS = {"Set12": ("15", "25", "50"), "Kodak": ("25",)}
# Each pair is a clean image and a noisy one.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


def score(pairs: Pairs, denoise: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the mean PSNR of a denoiser over the pairs."""
    return float(np.mean([psnr(clean, denoise(image)) for clean, image in pairs]))


def with_noise(clean: list[np.ndarray], sigma: float) -> Pairs:
    """Pair each clean image with a copy that has white noise."""
    return [(image, noisy(image, sigma, seed)) for seed, image in enumerate(clean)]


def sources_of(folder: Path, title: str) -> list[Source]:
    """List the files of one of `WHITE_SETS` or `REAL_SETS`. There are none if it is missing."""
    if title in WHITE_SETS:
        return [
            Source(path.name, path) for path in sorted(folder.glob(f"{WHITE_SETS[title]}/*.png"))
        ]
    name, pattern = REAL_SETS[title]
    paths = sorted(folder.glob(f"{name}/{pattern}_real.*"))
    return [Source(p.name, p.with_name(p.name.replace("_real.", "_mean.")), p) for p in paths]


def compare(
    results: Results, sets: dict[str, list[Source]], presets: Sequence[str], peers: list[Peer]
) -> None:
    """Tabulate the PSNR with σ given on the white sets, and with no options on the real ones."""
    table: dict[str, dict[str, object]] = {}
    for title, sources in sets.items():
        is_white = title in WHITE_SETS
        chosen = [name for name in presets if is_white or name != "paper"]
        ours = combinations(chosen, (), {})[0] if chosen else []
        levels = [Level(text) for text in SIGMAS[title]] if is_white else [None]
        for level, denoiser, (mean, _, _), _ in bench(sources, Experiment(levels, ours, peers)):
            name = (
                denoiser.method
                if isinstance(denoiser, Peer)
                else denoiser.preset
                if denoiser
                else "noisy"
            )
            column = f"{title} σ {level.text}" if level else title
            table.setdefault(name, {"denoiser": name})[column] = float(mean)
    results.table("Mean PSNR. Each peer gets its best strength for each column", table.values())


def estimated_sigma(results: Results, sets: dict[str, list[np.ndarray]]) -> None:
    """Tabulate the error of the estimate of σ under white noise, and what that costs."""
    rows = []
    for name, sigma in ((name, sigma) for name in sets for sigma in (15, 25, 50)):
        pairs = with_noise(sets[name], sigma)
        errors = [abs(pnlm.estimate_noise(image).sigma / sigma - 1) for _, image in pairs]
        cost = score(pairs, partial(pnlm.denoise, sigma=sigma)) - score(pairs, pnlm.denoise)
        rows.append(
            {
                "set": name,
                "σ": sigma,
                "mean error, %": 100 * float(np.mean(errors)),
                "worst, %": 100 * max(errors),
                "dB lost": cost,
            }
        )
    results.table("White noise, σ measured", rows)


def real_pairs(folder: Path, title: str) -> Pairs:
    """Read one of `REAL_SETS`. The clean image of each pair is the mean of many exposures."""
    name, pattern = REAL_SETS[title]
    clean, real = (images(folder / name, f"{pattern}_{kind}.*") for kind in ("mean", "real"))
    return list(zip(clean, real, strict=True))


def robustness(results: Results, sets: dict[str, list[np.ndarray]]) -> None:
    """Tabulate how much clean images change, and how much masked areas move the estimate of σ."""
    rows = []
    for name, preset in ((name, preset) for name in sets for preset in ("balanced", "best")):
        scores = [min(psnr(image, pnlm.denoise(image, preset=preset)), 60) for image in sets[name]]
        rows.append(
            {"set": name, "preset": preset, "mean": float(np.mean(scores)), "worst": min(scores)}
        )
    results.table("Clean images, no options (PSNR, each capped at 60)", rows)

    masks: dict[str, Callable[[np.ndarray], object]] = {
        "black bars": lambda a: (a[:125].fill(0), a[-125:].fill(0)),
        "white border": lambda a: [
            edge.fill(255) for edge in (a[:73], a[-73:], a[:, :73], a[:, -73:])
        ],
        "blown sky": lambda a: [
            a[: 250 + round(30 * np.sin(x / 25)), x].fill(255) for x in range(a.shape[1])
        ],
    }
    rows = []
    for name, apply_mask in masks.items():
        changes = []
        for _, image in with_noise(sets["Kodak"], 25):
            before = pnlm.estimate_noise(image := as_bytes(image)).sigma
            apply_mask(image)
            changes.append(abs(pnlm.estimate_noise(image).sigma / before - 1))
        rows.append(
            {
                "half the frame under": name,
                "mean, %": 100 * float(np.mean(changes)),
                "worst, %": 100 * max(changes),
            }
        )
    results.table("How far the estimate moves (Kodak, σ 25, 8-bit)", rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--denoisers",
        nargs="+",
        choices=("pnlm", *PACKAGES),
        type=str.lower,
        help="the peers take most of the time",
    )
    parser.add_argument(
        "--sets",
        nargs="+",
        choices=(*REAL_SETS, *WHITE_SETS),
        help="compare the denoisers on these alone, and measure nothing else",
    )
    args, results = parser.parse_args(), Results("quality")
    if not args.data:
        parser.error("give --data")
    sets = {title: sources_of(args.data, title) for title in args.sets or (*REAL_SETS, *WHITE_SETS)}
    wanted, peers = args.denoisers or ("pnlm", *PACKAGES), []
    if not any(sets.values()):
        files = "--csv", str(OUT / "quality.csv"), "--plot", str(OUT / "quality.png")
        chosen = [f"--peer={name}" for name in args.denoisers or ["opencv"] if name in PACKAGES]
        sys.exit(app.run(["bench", str(args.data), "--recursive", *files, *chosen]))
    for name in (name for name in PACKAGES if name in wanted):
        if hint := PACKAGES[name].missing:
            results.note(f"{name} is not installed: {hint}")
        else:
            peers.append(Peer(name, Options().thread_count))
    if missing := [title for title, sources in sets.items() if not sources]:
        results.note(
            f"The folder lacks {', '.join(missing)}; docs/quality.md lists what it may hold."
        )
    present = {title: sources for title, sources in sets.items() if sources}
    compare(results, present, PRESETS if "pnlm" in wanted else (), peers)
    if "pnlm" in wanted and not args.sets and not missing:
        photos = {title: images(args.data / name) for title, name in WHITE_SETS.items()}
        estimated_sigma(results, photos)
        robustness(results, photos)
        keeping.preservation(results, args.data)
        keeping.raw_denoising(results, photos["Kodak"][KODAK_TRAINING_COUNT:])


if __name__ == "__main__":
    main()
