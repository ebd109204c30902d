"""Measures how pnlm does with no options on files that have been through random chains of edits.

Each result is compared with a reference that knows the noise, and with a release in the same run.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import pnlm
from simulator.chains import SOURCES, Chain, draw_chain
from simulator.edits import EDITS
from simulator.photos import PhotoSet

from .common import PHOTO_FOLDERS, Results, arguments, check_out
from .informed import informed_results
from .quality import REAL_SETS as REAL_FOLDERS
from .quality import real_pairs

RELEASE = "15ba554"
REAL_SETS = "PolyU", "CC15", "SIDD", "FMD"
HARM_DB = 0.3
WORTHWHILE_DB = 2  # Only where the reference gains this much does half of its gain count.
# An error of half a level cannot be seen. It is added to every error, so that a clean picture has a
# finite PSNR.
INVISIBLE_ERROR = 0.5
# This denoises every file in a folder, with the pnlm in the current directory.
WORKER = """
import pathlib, sys, warnings, numpy, pnlm
warnings.simplefilter("ignore")
for path in pathlib.Path(sys.argv[1]).glob("*.npy"):
    image = numpy.load(path)
    result = pnlm.denoise(image, threads=1, mosaic=image.dtype == "uint16" or None)
    numpy.save(pathlib.Path(sys.argv[2], path.name), result)
"""


def gain(chain: Chain, result: np.ndarray) -> float:
    """Return the dB that a result gains over the input, once it is stored as the input is."""
    stored = np.rint(result).clip(0, np.iinfo(chain.noisy.dtype).max)
    before, after = (
        np.mean(np.square(each - chain.clean, dtype=float)) + INVISIBLE_ERROR**2
        for each in (chain.noisy, stored)
    )
    return float(10 * np.log10(before / after))


def reference_gain(chain: Chain) -> float:
    results = informed_results(chain.clean, chain.noisy, chain.zoom, chain.source == "raw")
    return max(gain(chain, result) for result in results)


def figures(gains: np.ndarray, references: np.ndarray) -> dict[str, Any]:
    """Return the three figures. Beating the reference on one file does not make up for another."""
    is_worthwhile = references > WORTHWHILE_DB
    is_short = gains[is_worthwhile] < references[is_worthwhile] / 2
    return {
        "harmed, %": 100 * float(np.mean(gains < -HARM_DB)),
        "under half the gain, %": 100 * float(is_short.mean()) if is_short.size else "",
        "shortfall, dB": float(np.maximum(references - gains, 0).mean()),
    }


def blind_gains(chains: Sequence[Chain], checkout: Path, inputs: Path) -> np.ndarray:
    """Return each file's gain with the pnlm in `checkout`. A raw file says that it is a mosaic."""
    with tempfile.TemporaryDirectory() as outputs:
        subprocess.run([sys.executable, "-c", WORKER, inputs, outputs], cwd=checkout, check=True)
        results = (np.load(Path(outputs, f"{number}.npy")) for number in range(len(chains)))
        return np.array(list(map(gain, chains, results)))


def by_kind(
    chains: Sequence[Chain], gains: np.ndarray, references: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Yield a row for each source and each edit. A file counts in several rows."""
    for kind in *SOURCES, *EDITS, "collage":
        if (chosen := np.array([kind in (each.source, *each.edits) for each in chains])).any():
            row = {"source or edit": kind, "files": int(chosen.sum())}
            yield row | figures(gains[chosen], references[chosen])


def main() -> None:
    parser = arguments(__doc__, (*PHOTO_FOLDERS, *(REAL_FOLDERS[name][0] for name in REAL_SETS)))
    parser.add_argument("--files", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with")
    args = parser.parse_args()
    photos = PhotoSet.validation_images(args.data)
    real = [pair for name in REAL_SETS for pair in real_pairs(args.data, name)] if args.data else []
    randoms = (np.random.default_rng([args.seed, number]) for number in range(args.files))
    chains = [draw_chain(random, photos, real) for random in randoms]

    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        (inputs := Path(name, "inputs")).mkdir()
        for number, chain in enumerate(chains):
            np.save(inputs / f"{number}.npy", chain.noisy)
        checkouts = Path(pnlm.__file__).parents[1], check_out(args.release, Path(name, "release"))
        now, released = pool.map(lambda checkout: blind_gains(chains, checkout, inputs), checkouts)
        references = np.array(list(pool.map(reference_gain, chains)))

    results = Results("chains")
    results.table(
        f"{len(chains)} files, on which the reference gains {references.mean():.2f} dB",
        [
            {"version": version, "gain, dB": float(gains.mean())} | figures(gains, references)
            for version, gains in (("this checkout", now), (args.release, released))
        ],
    )
    results.table("This checkout, by source and by edit", by_kind(chains, now, references))


if __name__ == "__main__":
    main()
