"""The process: signals, exit codes, and the rule that nothing ends in a traceback."""

import atexit
import contextlib
import ctypes
import io
import os
import signal
import sys
import threading
from types import FrameType

STOPPING_SIGNALS = "SIGINT", "SIGTERM", "SIGHUP"
# glibc's number for each setting, and its value.
MALLOC_SETTINGS = {
    "trim threshold": (-1, 64 << 20),
    "top pad": (-2, 16 << 20),
    "mmap threshold": (-3, 8 << 20),
    "arenas": (-8, 1),  # or each thread keeps its own free memory
}


def main() -> None:
    # BLAS's threads take time to start, and then spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _reuse_freed_memory()
    _prepare_streams()
    for name in STOPPING_SIGNALS:
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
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
        for setting, value in MALLOC_SETTINGS.values():
            mallopt(setting, value)


def _prepare_streams() -> None:
    """Any name can be printed, and no file of ours takes the number of a closed stream."""
    for stream in sys.stdin, sys.stdout, sys.stderr:
        if stream is None:
            os.open(os.devnull, os.O_RDWR)
        elif stream is not sys.stdin and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _leave(code: int) -> None:
    """Taking the interpreter apart costs as much as denoising a megapixel, and is of no use."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(code)


def _run() -> int:
    from .app import run

    return run()


def _stop(number: int, frame: FrameType | None) -> None:
    """Dies by the signal itself: only then does a shell stop its loop."""
    from .write.atomic import abandon_all

    abandon_all()
    with contextlib.suppress(OSError):  # after a hang-up there is no terminal
        os.write(2, b"\npnlm: interrupted\n")
    if os.name == "posix":
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


if __name__ == "__main__":
    main()
