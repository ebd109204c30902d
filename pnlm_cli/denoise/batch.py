"""Works through a folder's tasks, here or on a cluster. One file's failure stops no other."""

import math
import queue
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from ..messages.errors import UserError, accessing, brief
from ..messages.outcome import Outcome
from ..read.folders import Task
from ..read.settings import Settings
from .file import denoise_file
from .series import denoise_series, joined

MOST_FILES_AT_ONCE = 8

Result = tuple[Task, Outcome | UserError]
Advance = Callable[[float], None]


@dataclass(frozen=True)
class Work:
    """One file, or the files of one series and those of them that still lack their output."""

    members: list[Task]
    wanted: list[Task]

    @property
    def size(self) -> int:
        return sum(task.size for task in self.wanted)

    def absolute(self) -> "Work":
        def moved(tasks: list[Task]) -> list[Task]:
            return [
                replace(t, source=t.source.absolute(), target=t.target.absolute()) for t in tasks
            ]

        return Work(moved(self.members), moved(self.wanted))


def arranged(tasks: Sequence[Task], wanted: Sequence[Task], settings: Settings) -> list[Work]:
    if settings.options.stack == "planes" or not wanted:
        return [Work([task], [task]) for task in wanted]
    lacking = set(wanted)
    works = (Work(group, [t for t in group if t in lacking]) for group in joined(tasks, settings))
    return [work for work in works if work.wanted]


def perform(
    work: Work, settings: Settings, advance: Advance = lambda share: None
) -> Iterator[Result]:
    """Never raises, and gives a result for each file that is wanted, in their order."""
    left = list(reversed(work.wanted))
    try:
        if len(work.members) > 1:
            for result in denoise_series(work.members, set(work.wanted), settings, advance):
                left.pop()
                yield result
        else:
            (task,) = left
            with accessing(task.target, "write"):
                task.target.parent.mkdir(parents=True, exist_ok=True)
            yield (
                task,
                denoise_file(str(task.source), str(task.target), task.format, settings, advance),
            )
    except UserError as problem:
        yield from ((task, problem) for task in reversed(left))
    except Exception as error:
        cause = f"unexpected {type(error).__name__} ({brief(error)})"
        yield from (
            (task, UserError(task.source, cause, "please report it")) for task in reversed(left)
        )


def locally(
    works: list[Work], settings: Settings, advance: Advance
) -> Generator[Result, None, None]:
    """A few files are in flight, so that one is denoised while others are read or written.

    `advance` hears of the bytes of input that are done.
    """
    threads = settings.options.thread_count
    workers = min(threads + (threads > 1), MOST_FILES_AT_ONCE)
    each = threads if len(works) <= workers else math.ceil(threads / workers)
    settings = replace(settings, options=replace(settings.options, threads=each))
    results: queue.SimpleQueue[Result] = queue.SimpleQueue()

    def do(work: Work) -> None:
        reported = 0.0

        def partly(share: float) -> None:
            nonlocal reported
            reported += share
            advance(share * work.size)

        for result in perform(work, settings, partly):
            results.put(result)
        partly(1 - reported)

    with ThreadPoolExecutor(workers) as pool:
        for work in works:
            pool.submit(do, work)
        try:
            for _ in range(sum(len(work.wanted) for work in works)):
                yield results.get()
        finally:
            pool.shutdown(cancel_futures=True)


def _outcomes(work: Work, settings: Settings) -> list[Outcome | UserError]:
    return [outcome for _, outcome in perform(work, settings)]


def on_cluster(
    works: list[Work], settings: Settings, advance: Advance, address: str
) -> Generator[Result, None, None]:
    from .cluster import results

    for index, outcomes in results(
        _outcomes, [work.absolute() for work in works], settings, address
    ):
        work = works[index]
        advance(work.size)
        if isinstance(outcomes, BaseException):
            cause = f"failed on the cluster ({brief(outcomes)})"
            outcomes = [
                UserError(task.source, cause, "run again to retry it") for task in work.wanted
            ]
        yield from zip(work.wanted, outcomes, strict=True)
