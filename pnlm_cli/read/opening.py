"""Open a file or stdin, recognise its format, and read it as a `Picture`."""

import contextlib
import errno
import io
import os
import shutil
import sys
from collections.abc import Iterator
from typing import IO

from ..formats.picture import Input, Picture
from ..formats.table import HEAD_BYTES, MAX_PIXELS, recognise
from ..messages.errors import UserError, accessing, decoding
from ..write.atomic import STDIO, scratch_file
from .refusals import is_dicom, unsupported_format_error


def label(name: str) -> str:
    """Return the name by which messages refer to an input."""
    return "stdin" if name == STDIO else name


def _open_binary(name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    if name == STDIO:
        return contextlib.nullcontext(sys.stdin.buffer)
    if os.path.isdir(name):  # Windows would only deny permission.
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    return open(name, "rb")


class OpenedInput:
    """Holds an open file or pipe, whose `format` has been recognised from its first bytes.

    The constructor raises UserError if pnlm does not read that format. The file stays open until
    `close` is called or `resources` is closed.
    """

    def __init__(self, name: str, resources: contextlib.ExitStack) -> None:
        self.name = label(name)
        self._path = name
        self._resources = resources = resources.enter_context(contextlib.ExitStack())
        if name == STDIO and sys.stdin is None:
            raise UserError(self.name, "is closed", "pipe an image in, or name a file")
        with accessing(self.name, "read"):
            self._file = resources.enter_context(_open_binary(name))
            self._head = self._file.read(HEAD_BYTES)
        found = recognise(io.BytesIO(self._head), name)
        if found is None:
            raise unsupported_format_error(self.name, self._head)
        self.format = found

    def close(self) -> None:
        self._resources.close()

    def stream(self) -> IO[bytes]:
        """Return the whole input as a stream, which can be read only once."""
        return io.BufferedReader(_PrefixedStream(self._head, self._file))

    def size(self) -> int:
        """Return the input's length in bytes, or 0 for a pipe."""
        return os.fstat(self._file.fileno()).st_size if self._path != STDIO else 0

    def seekable(self) -> tuple[IO[bytes], str]:
        """Return the input as a seekable file, and its path. A pipe is copied to a temporary file.

        Call this only once.
        """
        file, path = self._file, self._path
        if path == STDIO or not file.seekable():
            with accessing(self.name, "read"):
                path = str(self._resources.enter_context(scratch_file(self.format.extension)))
                file = self._resources.enter_context(open(path, "r+b"))  # noqa: SIM115
                shutil.copyfileobj(self.stream(), file)
                file.flush()
        return file, path

    def picture(self, max_pixels: int) -> Picture:
        """Read the input as a picture."""
        codec = self.format.load(self.name)
        file, path = self.seekable()
        try:
            with decoding(self.name, self.format.name):
                file.seek(0)
                picture = codec.read(Input(self.name, file, max_pixels, path, self._resources))
        except UserError:
            if is_dicom(self._head):  # Its preamble may be any bytes, such as a TIFF's header.
                raise unsupported_format_error(self.name, self._head) from None
            raise
        picture.file = file
        return picture


class _PrefixedStream(io.RawIOBase):
    """Reads the bytes that were already taken from a stream, and then the rest of that stream."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)  # type: ignore[attr-defined]


@contextlib.contextmanager
def open_picture(name: str, max_pixels: int = MAX_PIXELS) -> Iterator[Picture]:
    """Yield the picture in a file, or in stdin for "-". Its frames can be read within the block."""
    with contextlib.ExitStack() as resources:
        yield OpenedInput(name, resources).picture(max_pixels)
