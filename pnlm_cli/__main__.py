"""The process: signals, exit codes, and the rule that nothing ends in a traceback."""

import os
import queue
import signal
import sys
import threading
from types import FrameType


def main() -> None:
    # BLAS's threads take time to start, and then spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, _stop)
    # Python handles signals between bytecodes of the main thread only. With the work on another
    # thread, Ctrl-C need not wait for a codec or the compiler to return.
    outcome: queue.SimpleQueue[int] = queue.SimpleQueue()
    worker = threading.Thread(target=lambda: outcome.put(_run()), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    sys.exit(1 if outcome.empty() else outcome.get())


def _run() -> int:
    from .commands import run

    return run(sys.argv[1:])


def _stop(number: int, frame: FrameType | None) -> None:
    from .output import abandon_all

    abandon_all()
    os.write(2, b"\npnlm: interrupted\n")
    os._exit(128 + number)


if __name__ == "__main__":
    main()
