"""Cope with Windows, where a file that is open can be neither replaced nor deleted."""

import contextlib
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from ..messages.errors import SHARING_VIOLATIONS, in_use_error

_DELETE_ACCESS, _SHARE_EVERYTHING, _OPEN_EXISTING = 0x10000, 7, 3
RETRIES, RETRY_SECONDS = 10, 0.1
# Its standard input ends when pnlm has ended. Windows may close pnlm's other files a little later.
_REMOVER = """
import os, shutil, sys, time
sys.stdin.read()
for path in sys.argv[1:]:
    for attempt in range(50):
        try:
            shutil.rmtree(path) if os.path.isdir(path) else os.remove(path)
            break
        except OSError:
            time.sleep(0.1 * os.path.exists(path))
"""


def check_not_in_use(name: str | Path) -> None:
    """Raise UserError if a program has the file open in a way that forbids replacing it.

    pnlm itself counts as such a program, so call this before opening the inputs.
    """
    if sys.platform != "win32" or not os.path.isfile(name):
        return
    import ctypes

    kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel32.CreateFileW.restype = ctypes.c_ssize_t
    handle = kernel32.CreateFileW(
        os.fspath(name), _DELETE_ACCESS, _SHARE_EVERYTHING, None, _OPEN_EXISTING, 0, None
    )
    if handle != -1:
        kernel32.CloseHandle(ctypes.c_void_p(handle))
    elif ctypes.get_last_error() in SHARING_VIOLATIONS:
        raise in_use_error(name)


def replace_patiently(finished: Path, target: Path) -> None:
    """Rename `finished` to `target`. A virus scanner or an indexer may hold either for a moment."""
    for _ in range(RETRIES if sys.platform == "win32" else 0):
        with contextlib.suppress(PermissionError):
            finished.replace(target)
            return
        time.sleep(RETRY_SECONDS)
    check_not_in_use(target)
    finished.replace(target)


def remove_after_exit(paths: Iterable[Path]) -> None:
    """Start a process that removes files or folders once this process has ended and closed them."""
    import subprocess

    command = [sys.executable, "-I", "-S", "-c", _REMOVER, *map(str, paths)]
    own_group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)  # It ignores a second Ctrl-C.
    reading, _ = os.pipe()  # The other end stays open until this process ends.
    with contextlib.suppress(OSError):
        subprocess.Popen(command, stdin=reading, creationflags=own_group)
