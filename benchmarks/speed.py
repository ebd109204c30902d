"""Measures time, PSNR and peak memory of pnlm beside every installed peer, in one run."""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pnlm
from pnlm.methods.table import METHODS
from pnlm.options import Options

from .common import Results, measure_command, megapixel, noisy, psnr, time_interleaved
from .peers import BM3DCPU, OURS, peers

SIGMA = 25
THREADS = Options().thread_count
THIS_SCRIPT = [sys.executable, "-m", "benchmarks.speed"]


def side_by_side(
    colour: bool, threads: int, names: list[str], memory: bool
) -> list[dict[str, Any]]:
    """Time the named denoisers on one megapixel, and return a row for each that is installed.

    With `memory`, the rows also have the peak memory and the PSNR.
    """
    clean, table = megapixel(colour), OURS | peers()
    image, runs, rows = noisy(clean, SIGMA), {}, []
    for name in names:
        if not table[name].missing and (table[name].colour or not colour):
            strength = table[name].best_strength(clean, image, SIGMA, THREADS)
            runs[name] = partial(table[name].run, image, strength, threads)
    for name, seconds in (times := time_interleaved(runs)).items():
        rows.append(
            {"denoiser": name, "seconds": seconds, "× paper's time": seconds / times["paper"]}
        )
        # The denoiser runs in a process of its own, which also saves the result for scoring.
        if memory:
            with tempfile.TemporaryDirectory() as folder:
                np.save(path := Path(folder, "image.npy"), image)
                peak = measure_command(
                    [*THIS_SCRIPT, "once", name, path, runs[name].args[-2], threads]
                )[2]
                rows[-1] |= {"PSNR": psnr(clean, np.load(path)), "peak MB": peak}
    return rows


def scaling(image: np.ndarray) -> dict[str, float]:
    """Return the speed-up from all threads, and that of concurrent one-thread runs.

    The second shows how much the machine's cores allow.
    """
    paper = partial(pnlm.denoise, image, SIGMA, preset="paper")
    with ThreadPoolExecutor(THREADS) as pool:
        runs = {
            "one": partial(paper, threads=1),
            "all": paper,
            "apart": lambda: list(pool.map(lambda _: paper(threads=1), range(THREADS))),
        }
        times = time_interleaved(runs, rounds=101)
    return {
        "speed-up": times["one"] / times["all"],
        "of separate runs": THREADS * times["one"] / times["apart"],
    }


def main() -> None:
    results, all_names = Results("speed"), [*OURS, *peers()]
    grey = side_by_side(False, THREADS, all_names, memory=True)
    results.table(f"One grey megapixel, sigma {SIGMA}, {THREADS} threads", grey)
    names = [name for name in all_names if name != "bm3d"]  # In colour, each run takes minutes.
    results.table("The same in colour", side_by_side(True, THREADS, names, memory=True))
    # VapourSynth's plug-ins use one thread for one image, so this table is the fair one for them.
    names = [*OURS, "OpenCV", "nlm-ispc", *BM3DCPU, "bm3d"]
    results.table("Grey, one thread", side_by_side(False, 1, names, memory=False))

    image, colour = noisy(megapixel(), SIGMA), noisy(megapixel(True), SIGMA)
    results.table(f"paper on {THREADS} threads", [scaling(image)])
    paper, small = partial(pnlm.denoise, sigma=SIGMA, preset="paper"), image[:256, :256]
    pairs = {
        "patch 21 : patch 7": (partial(paper, image, patch_size=21), partial(paper, image)),
        "measuring : denoising, grey": (
            partial(pnlm.estimate_noise, image),
            partial(pnlm.denoise, image, SIGMA),
        ),
        "measuring : denoising, colour": (
            partial(pnlm.estimate_noise, colour),
            partial(pnlm.denoise, colour, SIGMA),
        ),
        "measuring 16 megapixels : one": (
            partial(pnlm.estimate_noise, np.tile(image, (4, 4))),
            partial(pnlm.estimate_noise, image),
        ),
    }
    for method in [name for name, row in METHODS.items() if not row.is_tuned]:
        if method.endswith("nlem"):
            pairs[f"{method} : OpenCV, 256 × 256"] = (
                partial(paper, small, method=method),
                partial(peers()["OpenCV"].run, small, SIGMA, THREADS),
            )
        else:
            pairs[f"{method} : pnlm"] = partial(paper, image, method=method), partial(paper, image)
    timed = {
        name: time_interleaved(dict(enumerate(pair)), rounds=21, budget=4)
        for name, pair in pairs.items()
    }
    results.table(
        "Ratios",
        ({"a : b": name, "a": t[0], "b": t[1], "ratio": t[0] / t[1]} for name, t in timed.items()),
    )
    if skipped := [
        {"peer": name, "to get it": peer.missing} for name, peer in peers().items() if peer.missing
    ]:
        results.table("Skipped", skipped)


if __name__ == "__main__":
    if sys.argv[1:2] == ["once"]:
        name, file, strength, threads = sys.argv[2:]
        np.save(
            file,
            (OURS.get(name) or peers()[name]).run(np.load(file), float(strength), int(threads)),
        )
    else:
        main()
