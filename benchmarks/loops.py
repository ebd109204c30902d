"""Measure how busy each hot loop keeps the CPU's vector units, on one thread.

The operations are counted from the kernels' source, for each lane. Loads, stores and halos are left
out, and so are the two products in `groups`, whose size depends on the picture.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import numba

import pnlm
from pnlm_kernels.filters.groups_arguments import GroupsArguments
from pnlm_kernels.filters.matching_arguments import GROUP, MatchingArguments
from pnlm_kernels.filters.wiener_arguments import WienerArguments
from pnlm_kernels.runtime import loader
from pnlm_kernels.simd.blocks import AREA, BLOCK

from .common import Results, arguments, megapixel, noisy

DCT = 36  # operations for eight points
BLOCK_DCT = 2 * BLOCK * DCT


def _wiener_operations(args: WienerArguments) -> float:
    rows = args.step * (3 * DCT + 5 * BLOCK)
    columns = BLOCK * 3 * DCT + 12 * AREA
    return args.height * args.width * (rows + columns) / args.step


def _matching_operations(args: MatchingArguments) -> float:
    # Each reference block of `best` in grey adds six columns.
    summing, ranking = 2 * BLOCK + 1, 26
    candidates = args.line_count * args.line_length
    return int(args.counts.astype(bool).sum()) * candidates * (6 * summing + ranking)


def _groups_operations(args: GroupsArguments) -> float:
    # Besides its three DCTs, each coefficient is transposed, centred and aggregated.
    per_block = 3 * BLOCK_DCT + (9 + 8 + 5) * AREA
    return int(args.counts.astype(bool).sum()) * (GROUP * args.channels * per_block + 2 * GROUP**3)


LOOPS: dict[str, tuple[str, Callable[[Any], float]]] = {
    "Means": ("paper", lambda args: 33 * args.height * args.width * args.offset_count),
    "Wiener": ("balanced", _wiener_operations),
    "Restore": ("balanced", lambda args: 63 * args.height * args.width),
    "Matching": ("best", _matching_operations),
    "Groups": ("best", _groups_operations),
}


@numba.njit
def _multiplications(x: int, count: int) -> int:
    """Run a chain of dependent multiplications. Each takes three cycles on current x86 CPUs."""
    for _ in range(count):
        x *= x
    return x


def clock_frequency() -> float:
    """Return the CPU's measured clock frequency in hertz."""
    count = 100_000_000
    _multiplications(3, 1)
    start = time.perf_counter()
    _multiplications(3, count)
    return 3 * count / (time.perf_counter() - start)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--lanes-per-cycle", type=int, default=32, help="32 on a Zen 3 or 4")
    peak = parser.parse_args().lanes_per_cycle * clock_frequency()
    image, call, rows = noisy(megapixel(), 25), loader.Kernel.__call__, []
    for name, (preset, count) in LOOPS.items():
        totals: Counter[str] = Counter()

        def timed(
            kernel: Any, args: Any, name: str = name, count: Any = count, totals: Any = totals
        ) -> None:
            start = time.perf_counter()
            call(kernel, args)
            if type(args).__name__ == f"{name}Arguments":
                totals.update(seconds=time.perf_counter() - start, operations=count(args))

        with mock.patch.object(loader.Kernel, "__call__", timed):
            pnlm.denoise(image, 25, preset=preset, threads=1)
        fraction = totals["operations"] / totals["seconds"] / peak
        rows.append(
            {
                "kernel": name.lower(),
                "in": preset,
                "seconds": totals["seconds"],
                "% of peak": 100 * fraction,
            }
        )
    Results("loops").table("One grey megapixel", rows)


if __name__ == "__main__":
    main()
