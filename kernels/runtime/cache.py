"""The cache of compiled kernels on disk, which lets a warm start avoid importing Numba.

An entry is a file with a SHA-256 digest, a symbol name, a newline and an object file. The digest
also covers the entry's key, so a damaged file, or one made for other source, versions or CPU, is
never loaded.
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
    """Return the cache's folder, which need not exist yet."""
    if override := os.environ.get("PNLM_CACHE_DIR"):
        return Path(override)
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "pnlm")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pnlm"


@functools.cache
def fingerprint() -> bytes:
    """Return a digest of all that decides the machine code: source, versions, CPU and settings."""
    import llvmlite
    import llvmlite.binding as llvm

    from ..simd import target

    settings = [llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name()]
    settings += [target.NAME, target.features()]
    settings += [os.environ.get(name) for name in _SETTINGS]
    digest = hashlib.sha256(repr(settings).encode())
    digest.update(_numba_version())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _numba_version() -> bytes:
    """Return bytes that identify Numba's version, without the second that importing it takes."""
    spec = importlib.util.find_spec("numba")
    if spec and spec.origin:
        with contextlib.suppress(OSError):
            return Path(spec.origin).with_name("_version.py").read_bytes()
    # That file is private to Numba. The package's metadata is public, but slower to read.
    from importlib import metadata

    return metadata.version("numba").encode()


def _path(name: str) -> Path:
    return folder() / f"{name}-{fingerprint().hex()[:16]}.bin"


def _digest(name: str, body: bytes) -> bytes:
    return hashlib.sha256(fingerprint() + name.encode() + body).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """Return whether only this user and root can have written a file, whose code is about to run.

    Windows has no such modes. There, the cache's folder lies in the user's own profile.
    """
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_empty() -> bool:
    """Return whether nothing has been saved yet for this source and CPU."""
    try:
        return next(folder().glob(_path("*").name), None) is None and not why_unwritable()
    except Exception:
        # The cache is unusable, so there is no point in filling it.
        return False


def why_unwritable() -> str | None:
    """Return the reason why no entry can be saved, or None if one can."""
    try:
        folder().mkdir(0o755, parents=True, exist_ok=True)
        (probe := folder() / f"{os.urandom(6).hex()}.part").touch(exist_ok=False)
        probe.unlink()
    except (OSError, RuntimeError) as error:
        return str(error)
    return None


def read(name: str) -> tuple[str, bytes] | None:
    """Return the symbol and the object code saved under `name`, if they are intact and trusted.

    Any failure counts as a miss, including a missing home folder and a fingerprint that cannot be
    computed. The loader reports the latter when it compiles.
    """
    try:
        with _path(name).open("rb") as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            digest, body = file.read(32), file.read()
    except Exception:
        return None
    if digest != _digest(name, body):
        return None
    symbol, _, code = body.partition(b"\n")
    return symbol.decode(), code


def delete(name: str) -> None:
    """Delete the entry `name`, if that is possible."""
    with contextlib.suppress(OSError):
        _path(name).unlink()


def write(name: str, symbol: str, code: bytes) -> None:
    """Save an entry atomically, or not at all."""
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
