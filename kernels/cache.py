"""Compiled kernels on disk, so that a warm start never imports Numba.

A file is a SHA-256 digest, a symbol name, a newline and an object file. The digest covers the key
too, so a damaged file or one made for other source, versions or CPU is never loaded.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import stat
import sys
from pathlib import Path

_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_ENABLE_AVX", "NUMBA_OPT")


def folder() -> Path:
    if chosen := os.environ.get("PNLM_CACHE_DIR"):
        return Path(chosen)
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "pnlm")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pnlm"


@functools.cache
def _fingerprint() -> bytes:
    import llvmlite
    import llvmlite.binding as llvm

    from . import target

    facts = [llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name()]
    facts += [target.NAME, target.features()]
    facts += [os.environ.get(name) for name in _SETTINGS]
    digest = hashlib.sha256(repr(facts).encode())
    sources = sorted(Path(__file__).parent.glob("*.py"))
    # Numba's version, without the second that importing it takes.
    if (numba := importlib.util.find_spec("numba")) and numba.origin:
        sources.append(Path(numba.origin).with_name("_version.py"))
    for source in sources:
        digest.update(source.read_bytes())
    return digest.digest()


def _path(name: str) -> Path:
    return folder() / f"{name}-{_fingerprint().hex()[:16]}.bin"


def _digest(name: str, body: bytes) -> bytes:
    return hashlib.sha256(_fingerprint() + name.encode() + body).digest()


def _is_ours_alone(status: os.stat_result) -> bool:
    """This is code that we are about to run, so nobody but our user and root may have written it.

    Windows has no such modes. There, the cache's folder lies in the user's own profile.
    """
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_new() -> bool:
    """Whether nothing was saved yet for this source and CPU."""
    try:
        return next(folder().glob(_path("*").name), None) is None
    except (OSError, RuntimeError):
        return False


def read(name: str) -> tuple[str, bytes] | None:
    """The symbol and object code saved under `name`, if they are there and sound."""
    try:
        with _path(name).open("rb") as file:
            if not _is_ours_alone(os.fstat(file.fileno())):
                return None
            digest, body = file.read(32), file.read()
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    if digest != _digest(name, body):
        return None
    symbol, _, code = body.partition(b"\n")
    return symbol.decode(), code


def write(name: str, symbol: str, code: bytes) -> None:
    """Save atomically, or not at all."""
    body = symbol.encode() + b"\n" + code
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(name)
        path.parent.mkdir(0o755, parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.urandom(6).hex()}.part")
        try:
            partial.touch(0o644, exist_ok=False)
            partial.write_bytes(_digest(name, body) + body)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
