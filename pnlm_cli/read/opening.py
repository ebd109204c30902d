"""From a file's name, or stdin, to a `Picture`."""

import contextlib
import io
import shutil
import sys
from collections.abc import Iterator
from typing import IO

from .. import formats
from ..messages.errors import UserError, accessing, decoding
from ..picture import Input, Picture
from ..write.atomic import STDIO, scratch_file
from .refusals import refusal


def label(name: str) -> str:
    return "stdin" if name == STDIO else name


def _opened(name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    return contextlib.nullcontext(sys.stdin.buffer) if name == STDIO else open(name, "rb")


class Opened:
    """A file or a pipe whose first bytes have been looked at."""

    def __init__(self, name: str, resources: contextlib.ExitStack) -> None:
        self.name = label(name)
        self._path = name
        self._resources = resources = resources.enter_context(contextlib.ExitStack())
        if name == STDIO and sys.stdin is None:
            raise UserError(self.name, "is closed", "pipe an image in, or name a file")
        with accessing(self.name, "read"):
            self._file = resources.enter_context(_opened(name))
            self._head = self._file.read(formats.HEAD_BYTES)
        found = formats.recognise(io.BytesIO(self._head), name)
        if found is None:
            raise refusal(self.name, self._head)
        self.format = found

    def close(self) -> None:
        self._resources.close()

    def stream(self) -> IO[bytes]:
        """From the start, to be read once."""
        return io.BufferedReader(_Rejoined(self._head, self._file))

    def picture(self, max_pixels: int) -> Picture:
        module, file, path = self.format.load(self.name), self._file, self._path
        if path == STDIO or not file.seekable():
            with accessing(self.name, "read"):
                path = str(self._resources.enter_context(scratch_file(self.format.extension)))
                file = self._resources.enter_context(open(path, "r+b"))  # noqa: SIM115
                shutil.copyfileobj(self.stream(), file)
        with decoding(self.name, self.format.name):
            file.seek(0)
            picture = module.read(Input(self.name, file, max_pixels, path, self._resources))
        picture.file = file
        return picture


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)  # type: ignore[attr-defined]


@contextlib.contextmanager
def open_picture(name: str, max_pixels: int = formats.MAX_PIXELS) -> Iterator[Picture]:
    """The frames can be read until the block ends."""
    with contextlib.ExitStack() as resources:
        yield Opened(name, resources).picture(max_pixels)
