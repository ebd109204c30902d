"""Measures PSNR on public data sets. Each peer gets its best strength for each set."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import estimate_sigma

import pnlm
from pnlm.options import Options
from simulator.scenes import KODAK_TRAINING_COUNT

from . import keeping
from .common import Results, arguments, as_bytes, images, noisy, psnr
from .peers import OURS, Denoiser, peers

THREADS = Options().thread_count
# Each pair is a clean image and a noisy one.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


def score(pairs: Pairs, denoise: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the mean PSNR of a denoiser over the pairs."""
    return float(np.mean([psnr(clean, denoise(image)) for clean, image in pairs]))


def best_score(pairs: Pairs, denoiser: Denoiser, sigma: float) -> float:
    """Return the mean PSNR at the best strength, found by hill climbing from the middle one."""
    scores: dict[int, float] = {}
    best = len(denoiser.strengths) // 2
    while untried := [
        i
        for i in (best - 1, best, best + 1)
        if 0 <= i < len(denoiser.strengths) and i not in scores
    ]:
        for i in untried:
            h = sigma * denoiser.strengths[i]
            scores[i] = score(pairs, lambda image, h=h: denoiser.run(image, h, THREADS))
        best = max(scores, key=scores.__getitem__)
    return scores[best]


def with_noise(clean: list[np.ndarray], sigma: float) -> Pairs:
    """Pair each clean image with a copy that has white noise."""
    return [(image, noisy(image, sigma, seed)) for seed, image in enumerate(clean)]


def white_noise(results: Results, sets: dict[str, list[np.ndarray]], with_peers: bool) -> None:
    """Tabulate the PSNR under white noise with σ given, and the cost of estimating σ instead."""
    cases = {
        f"{name} σ {s}": (with_noise(sets[name], s), s)
        for name, s in (("Set12", 15), ("Set12", 25), ("Set12", 50), ("Kodak", 25))
    }
    table = OURS | {name: peers()[name] for name in ("OpenCV", "scikit-image") if with_peers}
    results.table(
        "White noise, σ given",
        (
            {"denoiser": name} | {case: best_score(p, d, s) for case, (p, s) in cases.items()}
            for name, d in table.items()
        ),
    )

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


def real_noise(results: Results, folder: Path, with_peers: bool) -> None:
    """Tabulate the PSNR on real camera and microscope noise, with no options."""

    def pairs(name: str, pattern: str) -> Pairs:
        return list(
            zip(*(images(folder / name, f"{pattern}_{k}.*") for k in ("mean", "real")), strict=True)
        )

    def automatic(image: np.ndarray) -> np.ndarray:
        sigma = estimate_sigma(
            image, average_sigmas=True, channel_axis=-1 if image.ndim == 3 else None
        )
        return peers()["scikit-image"].run(image.astype(np.float32), sigma, 1)

    sets = {
        "PolyU": pairs("polyu", "*"),
        "CC15": pairs("cc15", "*"),
        "SIDD": pairs("sidd", "*"),
        "FMD": pairs("fmd", "*"),
        "BPAE_G": pairs("confocal", "BPAE_G"),
        "fish": pairs("confocal", "fish"),
    }
    runs: dict[str, Callable[[Pairs], float]] = {"noisy": partial(score, denoise=np.asarray)}
    runs |= {
        p: partial(score, denoise=partial(pnlm.denoise, preset=p))
        for p in ("fast", "balanced", "best")
    }
    if with_peers:
        opencv = Denoiser(peers()["OpenCV"].run, tuple(np.geomspace(2, 60, 22)))
        runs["scikit-image, automatic"] = partial(score, denoise=automatic)
        runs["OpenCV, best h"] = partial(best_score, denoiser=opencv, sigma=1)
    results.table(
        "Real noise, no options",
        ({"denoiser": name} | {s: run(p) for s, p in sets.items()} for name, run in runs.items()),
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
    parser.add_argument("--no-peers", action="store_true", help="they take most of the time")
    args, results = parser.parse_args(), Results("quality")
    photos = {"Set12": images(args.data / "set12"), "Kodak": images(args.data / "kodak24")}
    real_noise(results, args.data, with_peers=not args.no_peers)
    robustness(results, photos)
    white_noise(results, photos, with_peers=not args.no_peers)
    keeping.preservation(results, args.data)
    keeping.raw_denoising(results, photos["Kodak"][KODAK_TRAINING_COUNT:])


if __name__ == "__main__":
    main()
