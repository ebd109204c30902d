"""Parallel compilation, which shortens the command's very first run.

Worker processes compile some of the kernels into the cache while this process compiles the rest.
Numba compiles in Python, so threads would not help.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

from . import cache, loader

# These are rough compilation times in tenths of a second. Any other kernel takes about one tenth.
COMPILE_TIMES = {
    "groups": 12,
    "median": 12,
    "means": 8,
    "matching": 7,
    "merge": 6,
    "wiener": 4,
    "restore": 4,
}
MAX_PROCESSES = 4
_WORKER = "import sys; sys.path.append(sys.argv[1]); from pnlm_kernels.ahead import main; main()"

_processes_allowed = False


def allow_processes() -> None:
    """Let `compile_in_parallel` start worker processes. Only the command may call this.

    Workers run `sys.executable`. In an application that embeds Python, that is the application
    itself, so the library never starts one of its own accord.
    """
    global _processes_allowed
    _processes_allowed = True


def compile_in_parallel(trace_kernels: Callable[[], None], processes: int) -> None:
    """Divide the compilation of a run's kernels among `processes` processes, this one included.

    This does nothing unless `allow_processes` was called and the cache is empty. `trace_kernels`
    must request every kernel that the run will need; it is called under `loader.tracing`.
    """
    if not _processes_allowed or processes < 2 or getattr(sys, "frozen", False):
        return
    if loader.has_begun() or not cache.is_empty():
        return
    with loader.tracing() as requests:
        trace_kernels()
    # The slowest kernel is assigned first, and each goes to the process with the least work.
    queues: list[list[loader.Request]] = [[] for _ in range(min(processes, MAX_PROCESSES))]
    for request in sorted(requests, key=_compile_time, reverse=True):
        min(queues, key=lambda queue: sum(map(_compile_time, queue))).append(request)
    for queue in filter(None, queues[1:]):
        _start_worker(sorted(queue, key=requests.index), local_requests=queues[0])


def _compile_time(request: loader.Request) -> int:
    return COMPILE_TIMES.get(request[0], 1)


def _start_worker(requests: list[loader.Request], local_requests: list[loader.Request]) -> None:
    """Start a process that compiles `requests`. If it cannot start, the loader compiles them."""
    import subprocess

    # -P keeps the working folder off the worker's import path.
    root = str(Path(__file__).parents[1])
    command = [sys.executable, "-P", "-c", _WORKER, root, json.dumps(requests)]
    null = subprocess.DEVNULL
    try:
        worker = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)
    except OSError:
        return
    loader.register_worker(worker, requests, local_requests)


def main() -> None:
    """Compile the kernels that the command line lists into the cache, as a worker process."""
    for module, variant in json.loads(sys.argv[2]):
        loader.kernel(module, *variant)
        if loader.uses_plain_numba():
            return  # Nothing that this process compiles can reach the cache.
