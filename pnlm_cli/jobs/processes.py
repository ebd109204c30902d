"""Runs independent tasks in forked copies of this process, which do not share Python's GIL.

A small photo spends much of its time in Python and in short NumPy calls, where threads wait for
each other. A fork starts in milliseconds, with the modules and kernels that its parent has loaded.

A worker never handles a signal. It removes its unfinished files and ends as soon as its parent
tells it to, or has died.
"""

import contextlib
import logging
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NamedTuple, NoReturn

from ..write import atomic

Task = Callable[[int, Callable[[Any], None]], None]  # It takes its number and a way to report.


class Crash(NamedTuple):
    """Reports that a task's process ended early. `cause` is a signal's name or an exit status."""

    cause: str


class _Worker:
    """One forked process, which runs a task at a time. `others` are the workers forked before."""

    def __init__(self, task: Task, others: Iterable["_Worker"]) -> None:
        self.number = -1  # This is the number of the task that it is running.
        self.connection, theirs = Pipe()
        stopping = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
        try:
            self._id = os.fork()
            if not self._id:
                _serve(task, theirs, [self, *others])
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)
            theirs.close()
        self._exit_code: int | None = None
        atomic.add_cleanup(self._stop)

    def start(self, number: int) -> None:
        self.number = number
        with contextlib.suppress(OSError):  # If the process has died, the next read shows that.
            self.connection.send(number)

    def _stop(self) -> None:
        """Make the process remove its unfinished files and end, and wait for that."""
        with contextlib.suppress(OSError):
            self.connection.send(None)
        with contextlib.suppress(ChildProcessError):
            self._exit_code = os.waitstatus_to_exitcode(os.waitpid(self._id, 0)[1])

    def close(self) -> Crash:
        """End the process, and return how it ended."""
        atomic.run_cleanup(self._stop)
        self.connection.close()
        code = self._exit_code or 0
        return Crash((code < 0 and signal.strsignal(-code)) or f"exit status {code}")


class _LogForwarder(logging.Handler):
    """Sends the library's log messages to the parent, which alone writes to the terminal."""

    def __init__(self, send: Callable[[object], None]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        fields = {"name": record.name, "levelno": record.levelno, "msg": record.getMessage()}
        self._send(logging.makeLogRecord(fields))


def _serve(task: Task, connection: Connection, workers: Iterable[_Worker]) -> NoReturn:
    """In a forked process, run the tasks whose numbers arrive, until None or the end arrives.

    A task runs on a thread of its own, so that the end need not wait for it. Each of its reports is
    sent in a list of one item, and an empty list says that it has finished.
    """
    sending = threading.Lock()

    def send(message: object) -> None:
        with sending:
            connection.send(message)

    def leave() -> NoReturn:
        try:
            atomic.remove_unfinished()
        finally:
            os._exit(1)

    def run(number: int) -> None:
        try:
            task(number, lambda report: send([report]))
            send([])
        except BaseException:
            leave()

    try:
        atomic.forget_unfinished()
        logging.getLogger("pnlm").handlers = [_LogForwarder(send)]
        for worker in workers:  # With these copies open, the parent's death would go unnoticed.
            worker.connection.close()
        while (number := connection.recv()) is not None:
            threading.Thread(target=run, args=(number,)).start()
    finally:
        leave()


def map_in_processes(
    task: Task, numbers: Iterable[int], most_workers: int
) -> Generator[tuple[int, Any], None, None]:
    """Run `task` for each number, and yield each of its reports with that number, as they come.

    If a process dies, the last report of its task is a `Crash`, and a new process takes its place.
    If the system allows no process at all, the tasks run in this one.
    """
    waiting = deque(numbers)
    workers: dict[Any, _Worker] = {}
    try:
        while waiting or workers:
            with contextlib.suppress(OSError):
                while waiting and len(workers) < most_workers:
                    worker = _Worker(task, workers.values())
                    workers[worker.connection] = worker
                    worker.start(waiting.popleft())
            if not workers:
                reports: list[Any] = []
                task(number := waiting.popleft(), reports.append)
                yield from ((number, report) for report in reports)
                continue
            for connection in wait(workers):
                worker = workers[connection]
                try:
                    message = worker.connection.recv()
                except (EOFError, OSError):
                    yield worker.number, workers.pop(connection).close()
                    continue
                if isinstance(message, logging.LogRecord):
                    logging.getLogger(message.name).handle(message)
                elif message:
                    yield worker.number, message[0]
                elif waiting:
                    worker.start(waiting.popleft())
                else:
                    workers.pop(connection).close()
    finally:
        for worker in workers.values():
            worker.close()
