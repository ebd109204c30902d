"""How busy each hot loop keeps the CPU's vector units, on one thread.

The operations are counted from the kernels' source, for each lane. Loads, stores and margins are
left out, and so are the two products in `groups`, whose size depends on the picture.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import numba

import pnlm
from pnlm_kernels import jobs, loader

from .common import Results, arguments, megapixel, noisy

DCT = 36  # operations for eight points
BLOCK_DCT = 2 * jobs.BLOCK * DCT


def _wiener(job: jobs.Wiener) -> float:
    rows = jobs.WIENER_STEP * (3 * DCT + 5 * jobs.BLOCK)
    columns = jobs.BLOCK * 3 * DCT + 12 * jobs.AREA
    return job.height * job.width * (rows + columns) / jobs.WIENER_STEP


def _matching(job: jobs.Matching) -> float:
    summing, ranking = 2 * jobs.BLOCK + 1, 26
    return job.line_count * job.across * (job.width * summing + job.column_count * ranking)


def _groups(job: jobs.Groups) -> float:
    per_block = 3 * BLOCK_DCT + (9 + 8 + 5) * jobs.AREA  # transposing, centring, and adding up
    return job.column_count * (jobs.GROUP * job.channels * per_block + 2 * jobs.GROUP**3)


LOOPS: dict[str, tuple[str, Callable[[Any], float]]] = {
    "Means": ("paper", lambda job: 33 * job.height * job.width * job.law_count),
    "Wiener": ("balanced", _wiener),
    "Restore": ("balanced", lambda job: 105 * job.height * job.width),
    "Matching": ("best", _matching),
    "Groups": ("best", _groups),
}


@numba.njit
def _multiplications(x: int, count: int) -> int:
    """Each waits for the one before, which takes three cycles on current x86 CPUs."""
    for _ in range(count):
        x *= x
    return x


def hertz() -> float:
    count = 100_000_000
    _multiplications(3, 1)
    start = time.perf_counter()
    _multiplications(3, count)
    return 3 * count / (time.perf_counter() - start)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--lanes-per-cycle", type=int, default=32, help="32 on a Zen 3 or 4")
    peak = parser.parse_args().lanes_per_cycle * hertz()
    image, call, rows = noisy(megapixel(), 25), loader.Kernel.__call__, []
    for name, (preset, count) in LOOPS.items():
        totals: Counter[str] = Counter()

        def timed(
            kernel: Any, job: Any, name: str = name, count: Any = count, totals: Any = totals
        ) -> None:
            start = time.perf_counter()
            call(kernel, job)
            if type(job).__name__ == name:
                totals.update(seconds=time.perf_counter() - start, operations=count(job))

        with mock.patch.object(loader.Kernel, "__call__", timed):
            pnlm.denoise(image, 25, preset=preset, threads=1)
        share = totals["operations"] / totals["seconds"] / peak
        rows.append(
            {
                "kernel": name.lower(),
                "in": preset,
                "seconds": totals["seconds"],
                "% of peak": 100 * share,
            }
        )
    Results("loops").table("One grey megapixel", rows)


if __name__ == "__main__":
    main()
