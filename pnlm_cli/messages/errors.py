"""Define the errors that a user can act on: one line with the file, the cause and the remedy."""

import contextlib
import errno
from collections.abc import Iterator

from pnlm.options import OptionError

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


class UserError(Exception):
    """Reports a failure as "name: cause; remedy", which the command prints without a traceback."""

    def __init__(self, name: object, cause: str, remedy: str) -> None:
        super().__init__(str(name), cause, remedy)

    def __str__(self) -> str:
        return "{}: {}; {}".format(*self.args)


class MissingExtraError(UserError):
    """Reports that an optional dependency is not installed."""


def missing_extra(need: str, extra: str) -> UserError:
    """Return the error that says how to install the extra that a file or a feature needs."""
    remedy = f"in pnlm's source folder, run: pip install '.[{extra}]'"
    return MissingExtraError(need, f"needs the extra pnlm[{extra}]", remedy)


@contextlib.contextmanager
def checking_options(name: object) -> Iterator[None]:
    """Turn an option that does not suit the file `name` into a UserError about that file."""
    try:
        yield
    except OptionError as error:
        cause, _, remedy = error.problem.partition("; ")
        raise UserError(name, f"--{error.option} {cause}", remedy) from None


def summarise_error(error: BaseException) -> str:
    """Return an exception's message as one short line, or its class's name if it has none."""
    first = error.args[0] if error.args else None
    text = first.decode(errors="replace") if isinstance(first, bytes) else str(error)
    return " ".join(text.split())[:120] or type(error).__name__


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
        remedy = _REMEDIES.get(error.errno or 0, "check the path and the disk")
        raise UserError(name, f"cannot {verb} it ({error.strerror})", remedy) from None


@contextlib.contextmanager
def decoding(name: object, kind: str) -> Iterator[None]:
    """Turn any exception in the block into a UserError about a damaged file of the format `kind`.

    Decoders can raise any type of exception on damaged data.
    """
    try:
        with accessing(name, "read"):
            yield
    except UserError:
        raise
    except Exception as error:
        cause = f"damaged, truncated or unsupported {kind} file ({summarise_error(error)})"
        raise UserError(name, cause, "restore it from a good copy, or export it again") from None
