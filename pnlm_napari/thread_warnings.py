"""Collects the `DenoiseWarning`s of one thread.

`warnings.catch_warnings` cannot do this. It would also take the warnings of every other thread, and
on leaving it would undo their changes to the filters.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pnlm

_thread = threading.local()


class _Router:
    """A `warnings.showwarning` that hands every warning that is not collected to the last one."""

    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        collected = getattr(_thread, "collected", None)
        if collected is not None and issubclass(category, pnlm.DenoiseWarning):
            collected.append(str(message))
        else:
            self.previous(message, category, *rest, **named)


def install() -> None:
    """Prepare for `collect`. Call this in the main thread before each job.

    napari replaces `warnings.showwarning` when its event loop starts, and users change the filters.
    """
    warnings.filterwarnings("always", category=pnlm.DenoiseWarning, module=r"pnlm_napari\.")
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)


@contextlib.contextmanager
def collect() -> Iterator[list[str]]:
    """Give a list that receives the text of this thread's warnings, which are then not shown."""
    collected: list[str] = []
    _thread.collected = collected
    try:
        yield collected
    finally:
        _thread.collected = None
