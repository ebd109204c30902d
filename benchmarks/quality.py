"""Measures PSNR on public data sets. Each peer gets its best strength for each set.

The `bm3d` package needs hours for all the sets, so choose some with `--sets`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import estimate_sigma

import pnlm
from pnlm.options import Options
from simulator.photos import KODAK_TRAINING_COUNT

from . import keeping
from .common import Results, arguments, as_bytes, images, noisy, psnr
from .peers import OURS, Denoiser, peers

THREADS = Options().thread_count
PEERS = "OpenCV", "scikit-image", "bm3d"
# These are multiples of the true RMS of a set's noise. Where that is correlated, BM3D needs more.
REAL_STRENGTHS = {
    "OpenCV": tuple(np.geomspace(0.3, 4, 17).tolist()),
    "bm3d": tuple(np.geomspace(0.7, 11.2, 13).tolist()),
}
BM3D_TUNING_PAIRS = 6  # BM3D is too slow to try every strength on every image.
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
# Each pair is a clean image and a noisy one.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


def score(pairs: Pairs, denoise: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the mean PSNR of a denoiser over the pairs."""
    return float(np.mean([psnr(clean, denoise(image)) for clean, image in pairs]))


def best_score(pairs: Pairs, denoiser: Denoiser, sigma: float, stride: int = 1) -> float:
    """Return the mean PSNR at the best strength, found by hill climbing from the middle one.

    The climb uses every `stride`-th pair, and the result all of them.
    """

    def score_at(index: int, chosen: Pairs) -> float:
        h = sigma * denoiser.strengths[index]
        return score(chosen, lambda image: denoiser.run(image, h, THREADS))

    scores: dict[int, float] = {}
    best = len(denoiser.strengths) // 2
    while untried := [
        i
        for i in (best - 1, best, best + 1)
        if 0 <= i < len(denoiser.strengths) and i not in scores
    ]:
        scores |= {i: score_at(i, pairs[::stride]) for i in untried}
        best = max(scores, key=scores.__getitem__)
    return scores[best] if stride == 1 else score_at(best, pairs)


def tuned_score(pairs: Pairs, peer: str, most_pairs: int) -> float:
    """Return a peer's mean PSNR on real noise, at its best strength on up to `most_pairs` pairs."""
    level = float(np.mean([np.std(image * 1.0 - clean) for clean, image in pairs]))
    denoiser = Denoiser(peers()[peer].run, REAL_STRENGTHS[peer])
    return best_score(pairs, denoiser, level, stride=-(-len(pairs) // most_pairs))


def with_noise(clean: list[np.ndarray], sigma: float) -> Pairs:
    """Pair each clean image with a copy that has white noise."""
    return [(image, noisy(image, sigma, seed)) for seed, image in enumerate(clean)]


def white_noise(results: Results, sets: dict[str, list[np.ndarray]], names: list[str]) -> None:
    """Tabulate the PSNR of the named denoisers under white noise, with σ given."""
    cases = {
        f"{name} σ {s}": (with_noise(sets[name], s), s)
        for name, s in (("Set12", 15), ("Set12", 25), ("Set12", 50), ("Kodak", 25))
        if name in sets
    }
    table = {name: (OURS | peers())[name] for name in names}
    results.table(
        "White noise, σ given",
        (
            {"denoiser": name} | {case: best_score(p, d, s) for case, (p, s) in cases.items()}
            for name, d in table.items()
        ),
    )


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


def real_noise(results: Results, folder: Path, names: list[str], chosen: list[str]) -> None:
    """Tabulate the PSNR on real camera and microscope noise. pnlm is given no options."""

    def automatic(image: np.ndarray) -> np.ndarray:
        sigma = estimate_sigma(
            image, average_sigmas=True, channel_axis=-1 if image.ndim == 3 else None
        )
        return peers()["scikit-image"].run(image.astype(np.float32), sigma, 1)

    sets = {title: real_pairs(folder, title) for title in REAL_SETS if title in chosen}
    runs: dict[str, Callable[[Pairs], float]] = {
        "noisy": partial(score, denoise=np.asarray),
        **{
            preset: partial(score, denoise=partial(pnlm.denoise, preset=preset))
            for preset in ("fast", "balanced", "best")
        },
        "OpenCV": partial(tuned_score, peer="OpenCV", most_pairs=100),
        "scikit-image": partial(score, denoise=automatic),
        "bm3d": partial(tuned_score, peer="bm3d", most_pairs=BM3D_TUNING_PAIRS),
    }
    results.table(
        "Real noise. OpenCV and bm3d get their best strength, and the others estimate the noise",
        (
            {"denoiser": name} | {title: runs[name](each) for title, each in sets.items()}
            for name in runs
            if name in ("noisy", *names)
        ),
    )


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
        "--denoisers", nargs="+", choices=("pnlm", *PEERS), help="the peers take most of the time"
    )
    parser.add_argument(
        "--sets",
        nargs="+",
        choices=(*REAL_SETS, *WHITE_SETS),
        help="compare the denoisers on these alone, and measure nothing else",
    )
    args, results = parser.parse_args(), Results("quality")
    wanted = args.denoisers or ("pnlm", *PEERS)
    names = list(OURS) if "pnlm" in wanted else []
    for name in (name for name in PEERS if name in wanted):
        if hint := peers()[name].missing:
            results.note(f"{name} is not installed: {hint}")
        else:
            names.append(name)
    chosen = args.sets or [*REAL_SETS, *WHITE_SETS]
    photos = {name: images(args.data / WHITE_SETS[name]) for name in WHITE_SETS if name in chosen}
    if REAL_SETS.keys() & chosen:
        real_noise(results, args.data, names, chosen)
    if photos:
        white_noise(results, photos, names)
    if "pnlm" in wanted and not args.sets:
        estimated_sigma(results, photos)
        robustness(results, photos)
        keeping.preservation(results, args.data)
        keeping.raw_denoising(results, photos["Kodak"][KODAK_TRAINING_COUNT:])


if __name__ == "__main__":
    main()
