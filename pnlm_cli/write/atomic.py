"""Write files atomically: under a temporary name first, and then renamed.

Every output goes through this module, so that an error or an interruption leaves no partial file.
"""

import contextlib
import errno
import os
import re
import shutil
import stat
import sys
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from ..messages.errors import UserError, accessing
from . import windows

STDIO = "-"
MOST_LINKS = 16

_lock = threading.RLock()
_unfinished: set[Path] = set()
_open_descriptors: set[int] = set()  # They belong to unfinished files.
_cleanups: set[Callable[[], None]] = set()


def same_file(a: str | Path, b: str | Path) -> bool:
    """Return whether two names refer to one file, which need not exist yet. "-" matches nothing."""
    if STDIO in (a, b):
        return False
    try:
        return os.path.samefile(a, b)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def checksum_of(file: IO[bytes]) -> int:
    """Return the CRC-32 of the rest of a file."""
    checksum = 0
    while block := file.read(1 << 20):
        checksum = zlib.crc32(block, checksum)
    return checksum


def check_output(target: str | None, inputs: Iterable[str] = ()) -> None:
    """Raise UserError if `target` is one of the `inputs`, or if another program holds it open."""
    if target is None:
        return
    if any(same_file(source, target) for source in inputs):
        cause = "writing here would replace another file of this run"
        raise UserError(target, cause, "choose another name")
    windows.check_not_in_use(target)


def _temporary_prefix(target: Path) -> str:
    """Return the start of the name of every temporary file that belongs to `target`."""
    return f".pnlm-{zlib.crc32(os.fsencode(target.name)):08x}-"


@contextlib.contextmanager
def temporary_path(target: Path, folder: bool = False) -> Iterator[Path]:
    """Create a hidden file or folder beside `target`, and yield its path.

    Unless it has been renamed, it is removed when the block ends, or on Ctrl-C.
    """
    path = target.with_name(f"{_temporary_prefix(target)}{os.urandom(4).hex()}.part")
    with _lock:
        if folder:
            path.mkdir()
        else:
            path.touch(exist_ok=False)
        _unfinished.add(path)
    try:
        with _claiming(path):
            yield path
    finally:
        with _lock:
            remove(path)
            _unfinished.discard(path)


@contextlib.contextmanager
def _claiming(path: Path) -> Iterator[bool]:
    """Lock a file or a folder until the block or the process ends. Yield False if another has it.

    Windows needs no lock, since it does not delete what is open. Some network disks have none.
    """
    with contextlib.ExitStack() as stack:
        is_free = True
        if sys.platform != "win32":
            import fcntl

            try:
                stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                is_free = not isinstance(error, BlockingIOError)
        yield is_free


def _remove_if_abandoned(path: Path) -> None:
    with _claiming(path) as is_free:
        if is_free:
            remove(path)


@contextlib.contextmanager
def replacing(name: str | Path) -> Iterator[IO[bytes]]:
    """Yield a seekable file that replaces `name` if the block ends without an exception.

    Stdout, a pipe or a device receives the bytes only once they are complete.
    """
    with accessing("stdout" if name == STDIO else name, "write"):
        old = _stat_or_none(name)
        if old is not None and (stat.S_ISDIR(old.st_mode) or not os.access(name, os.W_OK)):
            code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EACCES
            raise OSError(code, os.strerror(code))
        if is_stream(name):
            with _spool_to_stream(name) as file:
                yield file
            return
        target = Path(os.path.realpath(name))  # This writes through a symbolic link and keeps it.
        if not target.parent.is_dir():
            raise UserError(name, "its folder does not exist", "create the folder first")
        with temporary_path(target) as path:
            with _open_unfinished(path) as file:
                if old is not None:
                    _copy_permissions(path, old)
                yield file
                file.flush()
                os.fsync(file.fileno())
            windows.replace_patiently(path, target)


@contextlib.contextmanager
def _open_unfinished(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file, in such a way that `remove_unfinished` can let go of it."""
    with path.open("r+b") as file:
        descriptor = file.fileno()
        with _lock:
            _open_descriptors.add(descriptor)
        try:
            yield file
        finally:
            with _lock:
                _open_descriptors.discard(descriptor)


@contextlib.contextmanager
def streaming_output(name: str) -> Iterator[IO[bytes]]:
    """Yield an output file as `replacing` does, but pass bytes on to a pipe as they come."""
    with (
        accessing("stdout" if name == STDIO else name, "write"),
        _open_stream(name) if is_stream(name) else replacing(name) as file,
    ):
        yield file


@contextlib.contextmanager
def scratch_file(extension: str) -> Iterator[Path]:
    """Yield the path of a private file in the system's temporary folder.

    It is removed when the block ends, or on Ctrl-C.
    """
    import tempfile

    with temporary_path(Path(tempfile.gettempdir(), "input"), folder=True) as folder:
        folder.chmod(0o700)
        (path := folder / f"input.{extension}").touch()
        yield path


def make_writable_folder(folder: Path) -> None:
    """Create the folder if it is missing, and raise UserError unless a file can be made in it."""
    with accessing(folder, "write to"):
        folder.mkdir(parents=True, exist_ok=True)
        with temporary_path(folder / "probe"):
            pass


def _stat_or_none(name: str | Path) -> os.stat_result | None:
    """Return the result of `os.stat`, or None for stdout or a missing file."""
    with contextlib.suppress(FileNotFoundError):
        return None if name == STDIO else os.stat(name)
    return None


def is_stream(name: str | Path) -> bool:
    """Return whether `name` is stdout, a pipe, a device or anything else but a regular file."""
    if name == STDIO or _descriptor_named(name) is not None:
        return True
    return (status := _stat_or_none(name)) is not None and not stat.S_ISREG(status.st_mode)


def _descriptor_named(name: str | Path) -> int | None:
    """Return the open descriptor for which a name such as /dev/stdout stands, or None.

    The shell may have opened a file there for appending, which a new file must not replace.
    """
    path = os.path.abspath(name)
    for _ in range(MOST_LINKS):
        if found := re.fullmatch(rf"/(?:dev|proc/self|proc/{os.getpid()})/fd/(\d+)", path):
            return int(found[1])
        if not os.path.islink(path):
            break
        path = os.path.normpath(os.path.join(os.path.dirname(path), os.readlink(path)))
    return None


def _copy_permissions(path: Path, old: os.stat_result) -> None:
    """Give `path` the old file's owner, group and mode, as far as the system permits."""
    if sys.platform == "win32":
        # The mode is only the read-only attribute there. Setting it would also store the hidden
        # attribute, which Samba and Wine show for a name that begins with a dot.
        return
    for owner in -1, old.st_uid:
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _open_stream(name: str | Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Open a pipe, a device or stdout for writing. Refuse a stdout that is closed or a terminal."""
    if name != STDIO:
        descriptor = _descriptor_named(name)
        return open(name if descriptor is None else os.dup(descriptor), "wb")
    if sys.stdout is None or _is_terminal(sys.stdout):
        cause = "is closed" if sys.stdout is None else "is a terminal"
        raise UserError("stdout", cause, "redirect it to a file or a pipe")
    return contextlib.nullcontext(sys.stdout.buffer)


def _is_terminal(stream: IO[str]) -> bool:
    """Return whether a stream is a terminal. On Windows, `isatty` is true of NUL as well."""
    try:
        return stream.isatty() and bool(os.get_terminal_size(stream.fileno()))
    except OSError:
        return os.name != "nt"


@contextlib.contextmanager
def _spool_to_stream(name: str | Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file, and copy it to the stream `name` if the block succeeds."""
    import tempfile

    with _open_stream(name) as out, tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.flush()


@contextlib.contextmanager
def resumable_folder(target: Path, fingerprint: str) -> Iterator[Path]:
    """Yield a hidden folder beside `target` that survives an interruption.

    A later run with the same `fingerprint` gets the same folder. Those that other runs have left
    are removed. If one was killed within `replace_folder`, the old `target` is put back.
    """
    prefix = _temporary_prefix(target)
    path = target.with_name(f"{prefix}{fingerprint}.part")
    for old in target.parent.glob(f"{prefix}*.old"):
        remove(old) if target.exists() else old.rename(target)
    for stale in set(target.parent.glob(f"{prefix}*.part")) - {path}:
        _remove_if_abandoned(stale)
    path.mkdir(exist_ok=True)
    with _claiming(path) as is_free:
        if not is_free:
            raise UserError(target, "another run of pnlm is writing it", "wait for that to end")
        yield path


def replace_folder(finished: Path, target: Path) -> None:
    """Rename the folder `finished` to `target`.

    A folder cannot replace another in one step, so the old one is moved aside until the new one is
    in place.
    """
    backup = finished.with_suffix(".old")
    with _lock:
        if had_target := target.exists():
            target.rename(backup)
        try:
            finished.rename(target)
        except OSError:
            if had_target:
                backup.rename(target)
            raise
        remove(backup)  # A signal waits for the lock, so it cannot strand a part of this.


def remove_leftovers(finished: Iterable[Path]) -> None:
    """Remove the temporary files that killed runs left for the `finished` outputs."""
    prefixes: dict[Path, set[str]] = {}
    for target in finished:
        prefixes.setdefault(target.parent, set()).add(_temporary_prefix(target))
    for folder, known in prefixes.items():
        for path in folder.glob(".pnlm-*.part"):
            if path.name.rpartition("-")[0] + "-" in known:
                _remove_if_abandoned(path)


def remove_unfinished() -> None:
    """Remove every unfinished file. Call this only just before the process ends.

    The lock is never released, so that no thread can start another file.
    """
    _lock.acquire()
    for cleanup in _cleanups:
        cleanup()
    # Windows does not delete an open file. The thread that is still writing gets the null device.
    for descriptor in _open_descriptors:
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    if held_by_libraries := list(filter(os.path.exists, map(remove, _unfinished))):
        windows.remove_after_exit(held_by_libraries)


def add_cleanup(cleanup: Callable[[], None]) -> None:
    """Have `remove_unfinished` call a function, which removes another process's files."""
    with _lock:
        _cleanups.add(cleanup)


def run_cleanup(cleanup: Callable[[], None]) -> None:
    """Call an added function now instead. After `remove_unfinished`, this never returns."""
    with _lock:
        cleanup()
        _cleanups.remove(cleanup)


def forget_unfinished() -> None:
    """Leave the parent's files and processes to the parent. Call this first after a fork."""
    global _lock
    _lock = threading.RLock()  # The thread that may have held the old one does not exist here.
    _unfinished.clear()
    _open_descriptors.clear()
    _cleanups.clear()


def remove(path: Path) -> Path:
    """Remove a file or a whole folder as far as possible, and return where any rest of it is."""
    if path.is_dir():
        # Renaming the folder first stops any thread that is still writing into it.
        with contextlib.suppress(OSError):
            path = path.rename(path.with_name(path.stem + "x.part"))
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
    return path
