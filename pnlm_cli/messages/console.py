"""Print messages and progress on stderr, and results on stdout."""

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
    """Prints messages on stderr, according to the verbosity.

    As a context manager, it also prints each distinct log message of the library once, and silences
    other libraries' logs and Python's warnings.
    """

    def __init__(self, verbosity: int = NORMAL) -> None:
        super().__init__()
        self.verbosity = verbosity
        self._bar: Any = None
        self._seen: set[str] = set()

    def __enter__(self) -> "Console":
        logging.getLogger("pnlm").setLevel(logging.INFO)
        logging.getLogger("pnlm").addHandler(self)
        for library in (
            "tifffile",
            "imagecodecs",
            "PIL",
            "distributed",
            "nibabel",
            "liffile",
        ):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        warnings.simplefilter("ignore", append=True)  # Python's -W option takes precedence.
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("pnlm").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record, unless the same text has been printed before."""
        if (text := record.getMessage()) not in self._seen:
            self._seen.add(text)
            if record.levelno >= logging.WARNING:
                self.warn(text)
            else:
                self.say(f"pnlm: {text}")

    def say(self, text: str, level: int = NORMAL) -> None:
        """Print one line if the verbosity is at least `level`, above any progress bar."""
        if self.verbosity < level or sys.stderr is None:
            return
        with contextlib.suppress(OSError):  # A message that fails must not stop the work.
            if self._bar is None:
                sys.stderr.write(printable(text) + "\n")
            else:
                self._bar.write(printable(text), file=sys.stderr)

    def warn(self, text: str) -> None:
        """Print a warning. It reports something lost or suspect, so it is shown even with -q."""
        self.say(f"pnlm: warning: {text}", QUIET)

    def error(self, text: object) -> None:
        """Print an error, at any verbosity."""
        self.say(f"pnlm: error: {text}", QUIET)

    @contextlib.contextmanager
    def progress(self, delay: float = 0.5) -> Iterator[Callable[[float], None]]:
        """Yield a function that advances a progress bar by a fraction of the whole work.

        The bar appears only on a terminal, and only once the work has taken `delay` seconds.
        """
        if self.verbosity == QUIET or sys.stderr is None or not sys.stderr.isatty():
            yield lambda fraction: None
            return
        from tqdm import tqdm

        lock, layout = threading.Lock(), "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1.0, delay=delay, leave=False, bar_format=layout, smoothing=0.05) as bar:

            def advance(fraction: float) -> None:
                with lock:
                    if bar.update(min(fraction, 1.0 - bar.n)):
                        self._bar = bar

            try:
                yield advance
            finally:
                self._bar = None


def show(result: str) -> None:
    """Print one line of results on stdout."""
    if sys.stdout is None:
        raise UserError("stdout", "is closed", "redirect it to a file or a pipe")
    with accessing("stdout", "write"):
        print(printable(result), flush=True)


def printable(text: str) -> str:
    """Escape unprintable characters, so that any file name stays on one line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
