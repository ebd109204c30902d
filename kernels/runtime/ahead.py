"""Parallel compilation, which shortens the command's very first run.

This process and its workers share one queue of kernels, and compile them into the cache. The queue
is a pipe that holds one byte for each kernel, so a process claims a kernel by reading a byte. Numba
compiles in Python, so threads would not help.
"""

import gc
import json
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from . import cache, linker, loader

if TYPE_CHECKING:
    from subprocess import Popen

# The slowest kernels to compile come first, so that all processes finish at about the same time.
SLOWEST_FIRST = ["matching", "groups", "median", "means", "merge", "wiener", "restore", "combine"]
MAX_PROCESSES = 4


def compile_in_parallel(trace_kernels: Callable[[], None], processes: int) -> None:
    """Divide the compilation of a run's kernels among `processes` processes, this one included.

    This does nothing unless `linker.allow_processes` was called and the cache is empty.
    `trace_kernels` must request every kernel that the run needs. It runs under `loader.tracing`.
    """
    if processes < 2 or not linker.may_start_processes():
        return
    if loader.has_begun() or not cache.is_empty():
        return
    with loader.tracing() as requests:
        trace_kernels()
    rank = {module: index for index, module in enumerate(SLOWEST_FIRST)}
    requests.sort(key=lambda request: rank.get(request[0], len(rank)))
    queue, write_end = os.pipe()
    os.write(write_end, bytes(range(len(requests))))
    os.close(write_end)
    worker_count = min(processes, MAX_PROCESSES, len(requests)) - 1
    workers = [_start_worker(requests, queue) for _ in range(worker_count)]
    loader.register_workers([worker for worker in workers if worker], requests)
    try:
        _compile_from_queue(requests, queue)
    finally:
        os.close(queue)


def _start_worker(requests: list[loader.Request], queue: int) -> "Popen[bytes] | None":
    """Start a process that reads the queue. If it cannot start, the others do its work."""
    import subprocess

    command = linker.python_command("ahead", json.dumps(requests))
    null = subprocess.DEVNULL
    try:
        return subprocess.Popen(command, stdin=queue, stdout=null, stderr=null)
    except OSError:
        return None


def _compile_from_queue(requests: list[loader.Request], queue: int) -> None:
    """Claim and compile kernels until the queue is empty."""
    # Numba makes millions of objects that stay alive, and searching them for garbage is wasted.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        while claimed := os.read(queue, 1):
            module, variant = requests[claimed[0]]
            loader.compile_now(module, tuple(variant))
            if loader.uses_plain_numba():
                return  # Nothing that this process compiles can reach the cache.
    finally:
        if was_collecting:
            gc.freeze()
            gc.enable()


def main() -> None:
    """Act as a worker: the command line lists the kernels, and the standard input is the queue."""
    linker.allow_processes()
    _compile_from_queue(json.loads(sys.argv[1]), sys.stdin.fileno())
    os._exit(0)  # This skips the slow release of Numba's objects.
