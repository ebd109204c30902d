"""The one way that files get written: under a temporary name, then renamed."""

import contextlib
import errno
import os
import shutil
import stat
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from .errors import Problem, accessing

STDIO = "-"

_lock = threading.RLock()
_unfinished: set[Path] = set()


def same_file(a: str | Path, b: str | Path) -> bool:
    if STDIO in (a, b):
        return False
    try:
        return os.path.samefile(a, b)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def protect(inputs: Iterable[str], target: str | None, remedy: str = "choose another name") -> None:
    """The overwrite rule: an output replaces any file but an input."""
    if target is not None and any(same_file(source, target) for source in inputs):
        raise Problem(target, "writing here would replace another file of this run", remedy)


def _prefix(target: Path) -> str:
    return f".pnlm-{zlib.crc32(os.fsencode(target.name)):08x}-"


@contextlib.contextmanager
def partial(target: Path, folder: bool = False) -> Iterator[Path]:
    """A new, hidden file or folder beside `target`. It is removed unless renamed, on Ctrl-C too."""
    path = target.with_name(f"{_prefix(target)}{os.urandom(4).hex()}.part")
    with _lock:
        if folder:
            path.mkdir()
        else:
            path.touch(exist_ok=False)
        _unfinished.add(path)
    try:
        yield path
    finally:
        with _lock:
            _remove(path)
            _unfinished.discard(path)


@contextlib.contextmanager
def replacing(name: str | Path) -> Iterator[IO[bytes]]:
    """A seekable file that takes the place of `name` if the block ends well."""
    with accessing("stdout" if name == STDIO else name, "write"):
        mode = None
        if name != STDIO:
            with contextlib.suppress(FileNotFoundError):
                mode = os.stat(name).st_mode
        if mode is not None and (stat.S_ISDIR(mode) or not os.access(name, os.W_OK)):
            code = errno.EISDIR if stat.S_ISDIR(mode) else errno.EACCES
            raise OSError(code, os.strerror(code))
        if name == STDIO or (mode is not None and not stat.S_ISREG(mode)):
            with _streaming(name) as file:
                yield file
            return
        target = Path(os.path.realpath(name))  # write through a symbolic link, and keep the link
        if not target.parent.is_dir():
            raise Problem(name, "its folder does not exist", "create the folder first")
        with partial(target) as path:
            with path.open("r+b") as file:
                if mode is not None:
                    with contextlib.suppress(OSError):  # some file systems have no modes
                        path.chmod(stat.S_IMODE(mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            path.replace(target)


@contextlib.contextmanager
def _streaming(name: str | Path) -> Iterator[IO[bytes]]:
    """For stdout, pipes and devices, which get the whole file or nothing."""
    import tempfile

    if name == STDIO and sys.stdout.isatty():
        raise Problem("stdout", "is a terminal", "redirect it to a file or a pipe")
    with tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        with (
            contextlib.nullcontext(sys.stdout.buffer) if name == STDIO else open(name, "wb") as out
        ):
            shutil.copyfileobj(spool, out)
            out.flush()


def replace_folder(finished: Path, target: Path) -> None:
    """A folder cannot replace another in one step, so the old one waits until the new is in."""
    aside = finished.with_suffix(".old")
    with _lock:
        if target.exists():
            target.rename(aside)
        finished.rename(target)
    _remove(aside)


def remove_leftovers(finished: Iterable[Path]) -> None:
    """Remove what killed runs left of files that are now complete."""
    prefixes: dict[Path, set[str]] = {}
    for target in finished:
        prefixes.setdefault(target.parent, set()).add(_prefix(target))
    for folder, known in prefixes.items():
        for path in folder.glob(".pnlm-*.part"):
            if path.name.rpartition("-")[0] + "-" in known:
                _remove(path)


def abandon_all() -> None:
    """Just before the process ends. It keeps the lock, so that no thread starts another file."""
    _lock.acquire()
    for path in _unfinished:
        _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        with contextlib.suppress(OSError):  # out from under any thread that still writes there
            path = path.rename(path.with_name(path.stem + "x.part"))
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
