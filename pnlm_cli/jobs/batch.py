"""Works through a folder's files, here or on a cluster. A failure stops no other file or series."""

import contextlib
import math
import queue
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from ..messages.errors import UserError, unexpected_error
from ..messages.faults import summarise_error
from ..messages.outcome import Outcome
from ..read.folders import FileTask
from ..read.settings import Settings
from ..write.atomic import remove_leftovers
from ..write.windows import check_not_in_use
from .file import denoise_file
from .series import denoise_series, group_into_series

MOST_FILES_AT_ONCE = 8
# Windows has no fork, and the system libraries of macOS do not survive one.
CAN_FORK = sys.platform == "linux"
FEWEST_ITEMS_PER_PROCESS = 4  # With fewer, the first item, which runs alone, would cost too much.

Result = tuple[FileTask, Outcome | UserError]
Progress = Callable[[float], None]


@dataclass(frozen=True)
class WorkItem:
    """One file, or the files of one series. `wanted` lists those that still lack their output."""

    members: list[FileTask]
    wanted: list[FileTask]

    @property
    def size(self) -> int:
        return sum(task.size for task in self.wanted)

    def with_absolute_paths(self) -> "WorkItem":
        def absolute(task: FileTask) -> FileTask:
            source, target = task.source.absolute(), task.target.absolute()
            return replace(
                task,
                source=source,
                target=target,
                residual=task.residual and task.residual.absolute(),
            )

        return WorkItem(list(map(absolute, self.members)), list(map(absolute, self.wanted)))


def make_work_items(
    tasks: Sequence[FileTask], wanted: Sequence[FileTask], settings: Settings
) -> list[WorkItem]:
    """Give each wanted file an item of its own, unless a stack mode joins files into series."""
    if settings.options.stack == "planes" or not wanted:
        return [WorkItem([task], [task]) for task in wanted]
    lacking = set(wanted)
    all_series = group_into_series(tasks, settings)
    items = (
        WorkItem(series, [task for task in series if task in lacking]) for series in all_series
    )
    return [item for item in items if item.wanted]


def process(
    item: WorkItem, settings: Settings, progress: Progress = lambda fraction: None
) -> Iterator[Result]:
    """Yield a result for each wanted file, in order. A failure is a result, and is not raised."""
    remaining = list(item.wanted)
    try:
        for task in remaining:
            check_not_in_use(task.target)
        if len(item.members) > 1:
            for result in denoise_series(item.members, set(item.wanted), settings, progress):
                del remaining[0]
                yield result
        else:
            (task,) = remaining
            task.make_folders()
            names = str(task.source), str(task.target)
            residual = str(task.residual) if task.residual else None
            yield task, denoise_file(*names, task.format, settings, progress, residual)
    except UserError as error:
        yield from ((task, error) for task in remaining)
    except Exception as error:
        yield from ((task, unexpected_error(task.source, error)) for task in remaining)


def run_locally(
    items: list[WorkItem], settings: Settings, progress: Progress
) -> Generator[Result, None, None]:
    """Keep a few files in flight, so that one is denoised while others are read or written.

    `progress` is called with the number of input bytes that have just been finished.
    """
    threads = settings.options.thread_count
    workers = min(threads + (threads > 1), MOST_FILES_AT_ONCE)
    threads_each = threads if len(items) <= workers else math.ceil(threads / workers)
    shared = replace(settings, options=replace(settings.options, threads=threads_each))
    if CAN_FORK and workers > 1 and len(items) >= FEWEST_ITEMS_PER_PROCESS * workers:
        # One item runs first, so that the processes inherit the modules and kernels that it loads.
        yield from _run_on_threads(items[:1], settings, progress, 1)
        yield from _run_in_processes(items[1:], shared, progress, workers)
    else:
        yield from _run_on_threads(items, shared, progress, workers)


def _work_on(
    item: WorkItem, settings: Settings, progress: Progress, deliver: Callable[[Result], None]
) -> None:
    """Process an item. `progress` gets numbers of bytes, which add up to the item's size."""
    reported = 0.0

    def report(fraction: float) -> None:
        nonlocal reported
        reported += fraction
        progress(fraction * item.size)

    for result in process(item, settings, report):
        deliver(result)
    report(1 - reported)


def _run_on_threads(
    items: list[WorkItem], settings: Settings, progress: Progress, workers: int
) -> Generator[Result, None, None]:
    results: queue.SimpleQueue[Result] = queue.SimpleQueue()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pool.submit(_work_on, item, settings, progress, results.put)
        try:
            for _ in range(sum(len(item.wanted) for item in items)):
                yield results.get()
        finally:
            pool.shutdown(cancel_futures=True)


def _run_in_processes(
    items: list[WorkItem], settings: Settings, progress: Progress, workers: int
) -> Generator[Result, None, None]:
    """Work in forked processes. If one dies, only the files that it had not finished fail."""
    from .processes import Crash, map_in_processes

    def work(number: int, send: Callable[[object], None]) -> None:
        _work_on(items[number], settings, send, lambda result: send(result[1]))

    remaining = [deque(item.wanted) for item in items]
    with contextlib.closing(map_in_processes(work, range(len(items)), workers)) as reports:
        for number, report in reports:
            if isinstance(report, Crash):
                remove_leftovers(task.target for task in remaining[number])
                cause = f"the process that denoised it died ({report.cause})"
                remedy = "if memory ran out, run again with fewer --threads; otherwise report it"
                for task in remaining[number]:
                    yield task, UserError(task.source, cause, remedy)
            elif isinstance(report, Outcome | UserError):
                yield remaining[number].popleft(), report
            else:
                progress(report)


def run_on_cluster(
    items: list[WorkItem], settings: Settings, progress: Progress, address: str
) -> Generator[Result, None, None]:
    """Do what `run_locally` does on the Dask cluster at `address`."""
    from .cluster import map_on_cluster

    portable = [item.with_absolute_paths() for item in items]
    for index, outcomes in map_on_cluster(_outcomes, portable, settings, address):
        item = items[index]
        progress(item.size)
        if isinstance(outcomes, BaseException):
            cause = f"failed on the cluster ({summarise_error(outcomes)})"
            outcomes = [
                UserError(task.source, cause, "run again to retry it") for task in item.wanted
            ]
        yield from zip(item.wanted, outcomes, strict=True)


def _outcomes(item: WorkItem, settings: Settings) -> list[Outcome | UserError]:
    return [outcome for _, outcome in process(item, settings)]
