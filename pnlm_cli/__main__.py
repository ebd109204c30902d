"""Run the `pnlm` process: set up its streams and signals, and exit with the command's code.

Not even an interruption ends in a traceback.
"""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from types import FrameType

from .allocator import reuse_tile_memory

STOPPING_SIGNALS = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"  # The last is Windows's Ctrl-Break.
IMPORTED_OBJECTS = 45_000  # The imports create about this many objects that can form cycles.


def main() -> None:
    """Run the command on a worker thread, while the main thread waits for signals."""
    # BLAS's threads take time to start, and then spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reuse_tile_memory()
    _postpone_garbage_collection()
    _prepare_streams()
    for name in STOPPING_SIGNALS:
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:  # nohup, for one, ignores SIGHUP.
            signal.signal(number, _handle_stop_signal)
    # Python handles signals between bytecodes of the main thread only. With the work on another
    # thread, Ctrl-C need not wait for a codec or the compiler to return.
    exit_codes = [1]
    atexit.register(
        lambda: _exit_immediately(exit_codes[-1])
    )  # It is registered first, so it runs last.
    worker = threading.Thread(target=lambda: exit_codes.append(_run()), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    sys.exit(exit_codes[-1])


def _postpone_garbage_collection() -> None:
    """Do not search the imported modules for garbage, which takes 4% of a small file's time.

    They are set aside when the first collection is due, and later collections run as usual.
    """
    usual = gc.get_threshold()

    def resume(*_: object) -> None:
        gc.freeze()
        gc.set_threshold(*usual)
        gc.callbacks.remove(resume)

    gc.set_threshold(IMPORTED_OBJECTS)
    gc.callbacks.append(resume)


def _prepare_streams() -> None:
    """Make any file name printable, and open the null device for each closed standard stream.

    Otherwise a file that pnlm opens could take the descriptor of that stream.
    """
    for stream in sys.stdin, sys.stdout, sys.stderr:
        if stream is None:
            os.open(os.devnull, os.O_RDWR)
        elif stream is not sys.stdin and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _exit_immediately(code: int) -> None:
    """Flush the streams, and exit without shutting the interpreter down.

    The shutdown takes as long as denoising a megapixel, and is of no use here.
    """
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(code)


def _run() -> int:
    from .app import run

    return run()


def _handle_stop_signal(number: int, frame: FrameType | None) -> None:
    """Remove unfinished files, and then die by the same signal.

    A shell stops its loop only if the command was killed by the signal.
    """
    from .write.atomic import remove_unfinished

    remove_unfinished()
    with contextlib.suppress(OSError):  # After a hang-up there is no terminal.
        os.write(2, b"\npnlm: interrupted\n")
    if os.name == "posix":
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


if __name__ == "__main__":
    main()
