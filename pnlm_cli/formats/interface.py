"""The interface that the module of every format implements, as its attribute `CODEC`."""

from collections.abc import Callable
from typing import IO, Any, NamedTuple

from .picture import Encoding, Frame, Input, Picture, Pixels


def _unchanged(picture: Picture, name: str) -> Picture:
    return picture


def _accept_all(field: str, value: Any, frame: Frame) -> bool:
    return True


class Codec(NamedTuple):
    """The functions that read and write one format.

    `read` describes an open file. It calls `Input.admit` before it allocates memory, and may raise
    any exception on damaged data. `write` encodes a picture, with one array of `Pixels` for each
    frame. It is None if the format cannot be written as a picture.

    `adapt` sees the picture and the output's name before any denoising. It raises UserError if the
    format cannot hold the picture, and adds to the picture's losses. `accepts_metadata` says if
    one value of a field of `Metadata`, which the format holds in general, can be written.
    """

    read: Callable[[Input], Picture]
    write: Callable[[IO[bytes], Picture, Pixels, Encoding], None] | None = None
    adapt: Callable[[Picture, str], Picture] = _unchanged
    accepts_metadata: Callable[[str, Any, Frame], bool] = _accept_all
