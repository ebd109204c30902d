"""Shortens the very first run: other processes compile the later kernels into the cache.

Numba compiles in Python, so threads would not help.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

from . import cache, loader

# Roughly, in tenths of a second. The rest take one.
EFFORTS = {"groups": 12, "median": 12, "means": 8, "matching": 7, "wiener": 4, "restore": 4}
MOST_PROCESSES = 4
_HELPER = "import sys; sys.path.append(sys.argv[1]); from pnlm_kernels.ahead import main; main()"


def share_out(trace_kernels: Callable[[], None], processes: int) -> None:
    """`trace_kernels` asks for the kernels that the run will need. They do nothing meanwhile."""
    if processes < 2 or loader.has_begun() or getattr(sys, "frozen", False) or not cache.is_new():
        return
    with loader.tracing() as wanted:
        trace_kernels()
    shares: list[list[loader.Request]] = [[] for _ in range(min(processes, MOST_PROCESSES))]
    for request in sorted(wanted, key=_effort, reverse=True):
        min(shares, key=lambda share: sum(map(_effort, share))).append(request)
    for share in filter(None, shares[1:]):
        _start_helper(sorted(share, key=wanted.index), own_work=shares[0])


def _effort(request: loader.Request) -> int:
    return EFFORTS.get(request[0], 1)


def _start_helper(requests: list[loader.Request], own_work: list[loader.Request]) -> None:
    import subprocess

    # -P keeps the working folder off the helper's path.
    command = [
        sys.executable,
        "-P",
        "-c",
        _HELPER,
        str(Path(__file__).parents[1]),
        json.dumps(requests),
    ]
    silence = subprocess.DEVNULL
    try:
        helper = subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence)
    except OSError:
        return
    loader.expect(requests, helper, own_work)


def main() -> None:
    for module, variant in json.loads(sys.argv[2]):
        loader.kernel(module, *variant)
