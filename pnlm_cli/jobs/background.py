"""Produce or consume a sequence on another thread, so that it overlaps with denoising."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


@contextlib.contextmanager
def _one_thread() -> Iterator[ThreadPoolExecutor]:
    """Yield a thread that runs tasks in order. Those not begun when the block ends are dropped."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def read_ahead(items: Iterator[T], depth: int) -> Iterator[Iterator[T]]:
    """Yield an iterator over `items`, which are produced up to `depth` ahead of their use.

    An exception is raised in the place of the item that caused it. No item may be None.
    """
    with _one_thread() as pool:

        def in_order() -> Iterator[T]:
            pending = deque(pool.submit(next, items, None) for _ in range(depth))
            while (item := pending.popleft().result()) is not None:
                pending.append(pool.submit(next, items, None))
                yield item

        yield in_order()


@contextlib.contextmanager
def write_behind(write: Callable[[T], None], depth: int) -> Iterator[Callable[[T], None]]:
    """Yield a function that queues an item for `write`, and waits only if `depth` are queued.

    The block ends when all are written. After an exception, which a later call or the end of the
    block raises, nothing more is written.
    """
    pending: deque[Future[None]] = deque()
    has_failed = False

    def write_unless_failed(item: T) -> None:
        nonlocal has_failed
        if not has_failed:
            has_failed = True
            write(item)
            has_failed = False

    with _one_thread() as pool:

        def submit(item: T) -> None:
            while pending and (len(pending) >= depth or pending[0].done()):
                pending.popleft().result()
            pending.append(pool.submit(write_unless_failed, item))

        yield submit
        for future in pending:
            future.result()
