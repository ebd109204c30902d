"""Messages and progress on stderr, and results on stdout."""

import contextlib
import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from .errors import UserError, accessing

QUIET, NORMAL, VERBOSE = range(3)


class Console(logging.Handler):
    """Also shows the library's notices, each once."""

    def __init__(self, verbosity: int = NORMAL) -> None:
        super().__init__()
        self.verbosity = verbosity
        self._bar: Any = None
        self._seen: set[str] = set()

    def __enter__(self) -> "Console":
        logging.getLogger("pnlm").setLevel(logging.INFO)
        logging.getLogger("pnlm").addHandler(self)
        for chatty in (
            "tifffile",
            "imagecodecs",
            "PIL",
            "distributed",
            "nibabel",
            "liffile",
        ):
            logging.getLogger(chatty).setLevel(logging.CRITICAL + 1)
        warnings.simplefilter("ignore")
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("pnlm").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._seen:
            self._seen.add(text)
            if record.levelno >= logging.WARNING:
                self.warn(text)
            else:
                self.say(f"pnlm: {text}")

    def say(self, text: str, level: int = NORMAL) -> None:
        if self.verbosity < level or sys.stderr is None:
            return
        with contextlib.suppress(OSError):  # the work matters more than a message about it
            if self._bar is None:
                sys.stderr.write(printable(text) + "\n")
            else:
                self._bar.write(printable(text), file=sys.stderr)

    def warn(self, text: str) -> None:
        """Warnings tell of something lost or suspect, so they are shown even with -q."""
        self.say(f"pnlm: warning: {text}", QUIET)

    def error(self, text: object) -> None:
        self.say(f"pnlm: error: {text}", QUIET)

    @contextlib.contextmanager
    def progress(self, delay: float = 0.5) -> Iterator[Callable[[float], None]]:
        """Gives a function that takes the share of the work just done. The bar appears on a
        terminal only, once the work has taken `delay` seconds.
        """
        if self.verbosity == QUIET or sys.stderr is None or not sys.stderr.isatty():
            yield lambda share: None
            return
        from tqdm import tqdm

        lock, layout = threading.Lock(), "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1.0, delay=delay, leave=False, bar_format=layout, smoothing=0.05) as bar:

            def advance(share: float) -> None:
                with lock:
                    if bar.update(min(share, 1.0 - bar.n)):
                        self._bar = bar

            try:
                yield advance
            finally:
                self._bar = None


def show(result: str) -> None:
    """One line on stdout."""
    if sys.stdout is None:
        raise UserError("stdout", "is closed", "redirect it to a file or a pipe")
    with accessing("stdout", "write"):
        print(printable(result), flush=True)


def printable(text: str) -> str:
    """One line, whatever a file's name holds."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
