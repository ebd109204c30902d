"""A folder in, a folder out. Every input is paired with its output before any work starts."""

import contextlib
import fnmatch
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field, replace
from pathlib import Path

from . import formats, output
from .console import VERBOSE, Console
from .errors import Problem, accessing, brief
from .files import Outcome, Settings, denoise_file
from .report import Report

MOST_FILES_AT_ONCE = 8


@dataclass(frozen=True)
class Task:
    source: Path
    target: Path
    format: formats.Format | None  # None keeps the input's
    size: int


@dataclass
class Survey:
    tasks: list[Task] = field(default_factory=list)
    passed_over: int = 0
    unreadable: list[Problem] = field(default_factory=list)


def survey(
    source: Path, target: Path, recursive: bool, patterns: tuple[str, ...], extension: str | None
) -> Survey:
    found = Survey()
    for path in _files(source, target, recursive, found):
        relative = path.relative_to(source)
        names = path.name.lower(), relative.as_posix().lower()
        if patterns and not any(fnmatch.fnmatchcase(n, p.lower()) for n in names for p in patterns):
            continue
        if not _is_image(path):
            found.passed_over += 1
            continue
        size = path.stat().st_size if path.exists() else 0
        destination = target / (relative.with_suffix(f".{extension}") if extension else relative)
        found.tasks.append(Task(path, destination, formats.EXTENSIONS.get(extension or ""), size))

    def identity(path: Path) -> str:
        name = os.path.realpath(path)
        return name.casefold() if sys.platform in ("darwin", "win32") else name

    writers: dict[str, Task] = {}
    for task in found.tasks:
        if (rival := writers.setdefault(identity(task.target), task)) is not task:
            cause = f"would be written from both {rival.source} and {task.source}"
            raise Problem(task.target, cause, "rename one, or narrow the run with --glob")
    for task in found.tasks:
        rival = writers.get(identity(task.source), task)
        if rival is not task:
            cause = f"is an input, and would be replaced by the output of {rival.source}"
            raise Problem(task.source, cause, "choose another output folder")
    return found


def _files(folder: Path, target: Path, recursive: bool, found: Survey) -> Iterator[Path]:
    """Links to folders are not followed, and the output folder is not entered."""
    with accessing(folder, "read"):
        entries = sorted(folder.iterdir())
    for path in entries:
        if not os.path.isdir(path):
            if path.name.startswith("."):
                found.passed_over += 1
            else:
                yield path
        elif recursive and not (
            path.name.startswith(".") or path.is_symlink() or output.same_file(path, target)
        ):
            try:
                yield from _files(path, target, recursive, found)
            except Problem as problem:
                found.unreadable.append(problem)


def _is_image(path: Path) -> bool:
    """By content, or by name: a broken photo should fail loudly, not be passed over."""
    extension = formats.extension(path.name)
    if extension in formats.CAMERA_RAW or (os.path.exists(path) and not os.path.isfile(path)):
        return False
    if extension in formats.EXTENSIONS:
        return True
    try:
        with path.open("rb") as file:
            return formats.recognise(file) is not None
    except OSError:
        return False


def perform(
    task: Task, settings: Settings, advance: Callable[[float], None] = lambda share: None
) -> Outcome | Problem:
    """Never raises, so that one file cannot stop the rest."""
    try:
        with accessing(task.target, "write"):
            task.target.parent.mkdir(parents=True, exist_ok=True)
        return denoise_file(str(task.source), str(task.target), task.format, settings, advance)
    except Problem as problem:
        return problem
    except Exception as error:
        return Problem(
            task.source, f"unexpected {type(error).__name__} ({brief(error)})", "please report it"
        )


Results = Iterator[tuple[Task, Outcome | Problem]]


def _locally(tasks: list[Task], settings: Settings, advance: Callable[[float], None]) -> Results:
    """A few files are in flight, so that one is denoised while others are read or written."""
    threads = settings.options.thread_count
    workers = min(threads + (threads > 1), MOST_FILES_AT_ONCE)
    each = threads if len(tasks) <= workers else math.ceil(threads / workers)
    settings = replace(settings, options=replace(settings.options, threads=each))

    def work(task: Task) -> Outcome | Problem:
        reported = 0.0

        def partly(share: float) -> None:
            nonlocal reported
            reported += share
            advance(share * task.size)

        result = perform(task, settings, partly)
        partly(1 - reported)
        return result

    with ThreadPoolExecutor(workers) as pool:
        pending = {pool.submit(work, task): task for task in tasks}
        try:
            for future in as_completed(pending):
                yield pending.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _on_cluster(
    tasks: list[Task], settings: Settings, advance: Callable[[float], None], address: str
) -> Results:
    from .cluster import results

    absolute = [replace(t, source=t.source.absolute(), target=t.target.absolute()) for t in tasks]
    for index, result in results(perform, absolute, settings, address):
        task = tasks[index]
        advance(task.size)
        if not isinstance(result, Outcome | Problem):
            result = Problem(
                task.source, f"failed on the cluster ({brief(result)})", "run again to retry it"
            )
        yield task, result


def run(
    found: Survey,
    settings: Settings,
    console: Console,
    *,
    overwrite: bool,
    dry_run: bool,
    report: str | None,
    scheduler: str | None,
) -> int:
    """Returns the exit code."""
    start = time.perf_counter()
    tasks = [task for task in found.tasks if overwrite or not os.path.isfile(task.target)]
    counts = Counter(failed=len(found.unreadable), skipped=len(found.tasks) - len(tasks))
    for problem in found.unreadable:
        console.error(problem)
    if dry_run:
        for task in tasks:
            sys.stdout.buffer.write(os.fsencode(f"{task.source} -> {task.target}\n"))
        counts["denoised"] = len(tasks)
    else:
        total = sum(task.size for task in tasks) or 1
        with Report(report, settings.options) as log, console.progress() as advance:
            for task in sorted(set(found.tasks) - set(tasks), key=lambda task: task.source):
                log.add(task.source, task.target, None)

            def by_size(size: float) -> None:
                advance(size / total)

            done = (
                _on_cluster(tasks, settings, by_size, scheduler)
                if scheduler
                else _locally(tasks, settings, by_size)
            )
            with contextlib.closing(done):  # type: ignore[type-var]
                for task, result in done:
                    log.add(task.source, task.target, result)
                    counts["failed" if isinstance(result, Problem) else "denoised"] += 1
                    if isinstance(result, Problem):
                        console.error(result)
                        continue
                    for warning in result.warnings:
                        console.warn(f"{task.source}: {warning}")
                    console.say(f"{task.target}: {result.summary(settings.options)}", VERBOSE)
        output.remove_leftovers(task.target for task in found.tasks if os.path.isfile(task.target))
    console.say(
        f"{counts['denoised']} {'to denoise' if dry_run else 'denoised'}, "
        f"{counts['skipped']} skipped (output exists), {counts['failed']} failed, "
        f"{found.passed_over} passed over (hidden or not images); "
        f"{time.perf_counter() - start:.2f} s"
    )
    return 1 if counts["failed"] else 0
