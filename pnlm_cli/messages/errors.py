"""Define the errors that a user can act on: one line with the file, the cause and the remedy."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator

from pnlm.options import OptionError

from .faults import PROGRAMMING_ERRORS, describe_fault, summarise_error

SHARING_VIOLATIONS = 32, 33  # These are Windows's error codes for a file that is open or locked.
OUR_FAULT = (
    "if other programs read the file, this is a fault in pnlm or a version mismatch, so report it"
)
_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.EACCES: "check its permissions",
    errno.EPERM: "check its permissions",
    errno.EISDIR: "name a file, or use `pnlm batch` for a folder",
    errno.ENOSPC: "the disk is full, so free some space and run again",
    errno.EDQUOT: "the disk is full, so free some space and run again",
    errno.EFBIG: "write to a disk that takes larger files",
    errno.EROFS: "choose a place that can be written to",
}
if os.name == "nt":
    _REMEDIES[errno.EACCES] = "close it in any other program, or check its permissions"
    _REMEDIES[errno.EINVAL] = 'check the path, in which Windows allows none of * ? " < > |'


class UserError(Exception):
    """Reports a failure as "name: cause; remedy", which the command prints without a traceback."""

    def __init__(self, name: object, cause: str, remedy: str) -> None:
        super().__init__(str(name), cause, remedy)

    def __str__(self) -> str:
        return "{}: {}; {}".format(*self.args)


class MissingExtraError(UserError):
    """Reports that an optional dependency is not installed."""


def in_use_error(name: object) -> UserError:
    return UserError(name, "is open in another program", "close it there, and run again")


def unexpected_error(name: object, error: Exception) -> UserError:
    """Return the error for an exception that no part of pnlm has an explanation for."""
    remedy = "this is a fault in pnlm or a version mismatch, so run with -v and report it"
    return UserError(name, f"unexpected {describe_fault(error)}", remedy)


@contextlib.contextmanager
def importing_extra(need: str, extra: str) -> Iterator[None]:
    """Turn a failed import into a UserError about the file or the feature that needs `extra`."""
    command = f'in pnlm\'s source folder, run: pip install ".[{extra}]"'
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and sys.modules.get(package) is None:
            if package == "pylibCZIrw" and sys.version_info >= (3, 14):
                command = f"install that with Python 3.13, the last that {package} has wheels for"
            raise MissingExtraError(need, f"needs the extra pnlm[{extra}]", command) from None
        cause = f"a library is broken or of the wrong version: {describe_fault(error)}"
        raise UserError(need, cause, f"{command} --force-reinstall") from None


@contextlib.contextmanager
def checking_options(name: object, flags: dict[str, str] | None = None) -> Iterator[None]:
    """Turn an option that does not suit the file `name` into a UserError about that file.

    `flags` renames the options whose flag differs from their Python keyword.
    """
    try:
        yield
    except OptionError as error:
        cause, _, remedy = error.problem.partition("; ")
        flag = (flags or {}).get(error.option, error.option.replace("_", "-"))
        raise UserError(name, f"--{flag} {cause}", remedy) from None


@contextlib.contextmanager
def accessing(name: object, verb: str) -> Iterator[None]:
    """Turn an OSError or a MemoryError in the block into a UserError about the file `name`.

    `verb` completes the message "cannot ... it". A broken pipe, or an OSError without an error
    number, passes through.
    """
    try:
        yield
    except MemoryError:
        raise UserError(name, "not enough memory", "free some, or use fewer --threads") from None
    except OSError as error:
        if error.errno in (None, errno.EPIPE):
            raise
        if os.name == "nt" and name == "stdout" and error.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, error.strerror) from None  # Windows calls it so.
        if getattr(error, "winerror", None) in SHARING_VIOLATIONS:
            raise in_use_error(name) from None
        remedy = _REMEDIES.get(error.errno or 0, "check the path and the disk")
        raise UserError(name, f"cannot {verb} it ({error.strerror})", remedy) from None


@contextlib.contextmanager
def decoding(name: object, kind: str) -> Iterator[None]:
    """Turn any exception in the block into a UserError about a file of the format `kind`.

    Decoders raise many types of exception on damaged data. But the file is not blamed for a type
    that usually means a wrong call.
    """
    try:
        with accessing(name, "read"):
            yield
    except UserError:
        raise
    except PROGRAMMING_ERRORS as error:
        raise UserError(
            name, f"reading it failed with {describe_fault(error)}", OUR_FAULT
        ) from None
    except Exception as error:
        cause = f"damaged, truncated or unsupported {kind} file ({summarise_error(error)})"
        raise UserError(name, cause, "restore it from a good copy, or export it again") from None
