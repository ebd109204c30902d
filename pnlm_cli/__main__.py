"""The process: signals, exit codes, and the rule that nothing ends in a traceback."""

import atexit
import contextlib
import ctypes
import os
import signal
import sys
import threading
from types import FrameType


def main() -> None:
    # BLAS's threads take time to start, and then spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _reuse_freed_memory()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, _stop)
    # Python handles signals between bytecodes of the main thread only. With the work on another
    # thread, Ctrl-C need not wait for a codec or the compiler to return.
    codes = [1]
    atexit.register(lambda: _leave(codes[-1]))  # registered first, so it runs last
    worker = threading.Thread(target=lambda: codes.append(_run()), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    sys.exit(codes[-1])


def _reuse_freed_memory() -> None:
    """glibc gives a tile's arrays back to the system, and then pays for their pages again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for setting, size in (trim_threshold, 64), (top_pad, 16), (mmap_threshold, 8):
            mallopt(setting, size << 20)


def _leave(code: int) -> None:
    """Taking the interpreter apart costs as much as denoising a megapixel, and is of no use."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(code)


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
