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

from ..messages.errors import UserError, accessing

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
        raise UserError(target, "writing here would replace another file of this run", remedy)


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
            remove(path)
            _unfinished.discard(path)


@contextlib.contextmanager
def replacing(name: str | Path) -> Iterator[IO[bytes]]:
    """A seekable file that takes the place of `name` if the block ends well."""
    with accessing("stdout" if name == STDIO else name, "write"):
        old = _status(name)
        if old is not None and (stat.S_ISDIR(old.st_mode) or not os.access(name, os.W_OK)):
            code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EACCES
            raise OSError(code, os.strerror(code))
        if _is_stream(name):
            with _all_or_nothing(name) as file:
                yield file
            return
        target = Path(os.path.realpath(name))  # write through a symbolic link, and keep the link
        if not target.parent.is_dir():
            raise UserError(name, "its folder does not exist", "create the folder first")
        with partial(target) as path:
            with path.open("r+b") as file:
                if old is not None:
                    _inherit(path, old)
                yield file
                file.flush()
                os.fsync(file.fileno())
            path.replace(target)


@contextlib.contextmanager
def flowing(name: str) -> Iterator[IO[bytes]]:
    """Like `replacing`, but a pipe gets each byte at once."""
    with (
        accessing("stdout" if name == STDIO else name, "write"),
        _opened_stream(name) if _is_stream(name) else replacing(name) as file,
    ):
        yield file


@contextlib.contextmanager
def scratch_file(extension: str) -> Iterator[Path]:
    """A private file in the system's temporary folder. It is removed, on Ctrl-C too."""
    import tempfile

    with partial(Path(tempfile.gettempdir(), "input"), folder=True) as folder:
        folder.chmod(0o700)
        (path := folder / f"input.{extension}").touch()
        yield path


def make_writable_folder(folder: Path) -> None:
    with accessing(folder, "write to"):
        folder.mkdir(parents=True, exist_ok=True)
        with partial(folder / "probe"):
            pass


def _status(name: str | Path) -> os.stat_result | None:
    with contextlib.suppress(FileNotFoundError):
        return None if name == STDIO else os.stat(name)
    return None


def _is_stream(name: str | Path) -> bool:
    """Stdout, a pipe or a device."""
    status = _status(name)
    return name == STDIO or (status is not None and not stat.S_ISREG(status.st_mode))


def _inherit(path: Path, old: os.stat_result) -> None:
    """The owner, group and mode, as far as our rights and the file system allow."""
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _opened_stream(name: str | Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    if name != STDIO:
        return open(name, "wb")
    if sys.stdout is None or sys.stdout.isatty():
        cause = "is closed" if sys.stdout is None else "is a terminal"
        raise UserError("stdout", cause, "redirect it to a file or a pipe")
    return contextlib.nullcontext(sys.stdout.buffer)


@contextlib.contextmanager
def _all_or_nothing(name: str | Path) -> Iterator[IO[bytes]]:
    import tempfile

    with _opened_stream(name) as out, tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.flush()


def resumable_folder(target: Path, fingerprint: str) -> Path:
    """A hidden folder beside `target` that outlives an interruption. A like run finds it again."""
    path = target.with_name(f"{_prefix(target)}{fingerprint}.part")
    for stale in target.parent.glob(f"{_prefix(target)}*.part"):
        if stale != path:
            remove(stale)
    path.mkdir(exist_ok=True)
    return path


def replace_folder(finished: Path, target: Path) -> None:
    """A folder cannot replace another in one step, so the old one waits until the new is in."""
    aside = finished.with_suffix(".old")
    with _lock:
        if target.exists():
            target.rename(aside)
        finished.rename(target)
    remove(aside)


def remove_leftovers(finished: Iterable[Path]) -> None:
    """Remove what killed runs left of files that are now complete."""
    prefixes: dict[Path, set[str]] = {}
    for target in finished:
        prefixes.setdefault(target.parent, set()).add(_prefix(target))
    for folder, known in prefixes.items():
        for path in folder.glob(".pnlm-*.part"):
            if path.name.rpartition("-")[0] + "-" in known:
                remove(path)


def abandon_all() -> None:
    """Just before the process ends. It keeps the lock, so that no thread starts another file."""
    _lock.acquire()
    for path in _unfinished:
        remove(path)


def remove(path: Path) -> None:
    if path.is_dir():
        with contextlib.suppress(OSError):  # out from under any thread that still writes there
            path = path.rename(path.with_name(path.stem + "x.part"))
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
