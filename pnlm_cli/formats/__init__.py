"""The file formats: how each is recognised, and what it can hold.

Each has a module with `read(Input) -> Picture` and `write(file, picture, pixels, encoding)`. It is
imported on first use, as the codecs take longer to load than a small image takes to denoise.
"""

import contextlib
import importlib
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from ..errors import Problem, accessing, decoding
from ..output import STDIO

if TYPE_CHECKING:
    from ..picture import Picture

MAX_PIXELS = 1_000_000_000


@dataclass(frozen=True)
class Format:
    name: str
    extensions: tuple[str, ...]
    signature: bytes
    bits: int | None  # the deepest unsigned samples; None for any dtype, and any number of pages
    holds: frozenset[str]  # of alpha, cmyk, icc, exif, xmp, dpi and text
    longest_side: int = 2**31 - 1

    @property
    def module(self) -> Any:
        return importlib.import_module(f"{__name__}.{self.name.lower()}")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


FORMATS = {
    entry.name: entry
    for entry in [
        Format("PNG", ("png",), rb"\x89PNG\r\n\x1a\n", 16, _set("alpha icc exif xmp dpi text")),
        Format(
            "TIFF",
            ("tif", "tiff", "btf", "tf8"),
            rb"II[*+]\0|MM\0[*+]",
            None,
            _set("alpha cmyk icc exif xmp dpi text"),
        ),
        Format(
            "JPEG",
            ("jpg", "jpeg", "jpe", "jfif"),
            rb"\xff\xd8\xff",
            8,
            _set("cmyk icc exif xmp dpi text"),
            65500,
        ),
        Format("WebP", ("webp",), rb"RIFF....WEBP", 8, _set("alpha icc exif xmp"), 16383),
        Format(
            "BMP",
            ("bmp", "dib"),
            rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
            8,
            _set("alpha dpi"),
        ),
        Format("PNM", ("pnm", "pgm", "ppm", "pbm"), rb"P[1-6]\s+[#\d]", 16, _set("text")),
        Format("NPY", ("npy",), rb"\x93NUMPY", None, _set("alpha cmyk")),
    ]
}
EXTENSIONS = {extension: entry for entry in FORMATS.values() for extension in entry.extensions}
# These are TIFF inside, but their first page is only a preview of the sensor's data.
CAMERA_RAW = _set("3fr arw cr2 dcr dng erf fff iiq kdc mef mos nef nrw pef sr2 srf srw")


def extension(name: str) -> str:
    return os.path.splitext(name)[1][1:].lower()


def recognise(file: IO[bytes]) -> Format | None:
    head = file.read(32)
    file.seek(0)
    return next((f for f in FORMATS.values() if re.match(f.signature, head, re.DOTALL)), None)


def output_format(target: str, chosen: str | None, source: str = "") -> Format | None:
    """The format that `chosen` or the name asks for. None means the input's own."""
    suffix = chosen or extension(target)
    if suffix in EXTENSIONS:
        return EXTENSIONS[suffix]
    if suffix in ("", extension(source)):
        return None
    known = ", ".join(entry.extensions[0] for entry in FORMATS.values())
    raise Problem(
        target, f"pnlm does not write .{suffix} files", f"use one of {known}, or --format"
    )


@contextlib.contextmanager
def open_picture(name: str, max_pixels: int = MAX_PIXELS) -> Iterator["Picture"]:
    """The frames can be read until the block ends."""
    from ..picture import Input

    label = "stdin" if name == STDIO else name
    if extension(name) in CAMERA_RAW:
        raise Problem(label, "is a camera raw file", "develop it to a 16-bit TIFF first")
    with contextlib.ExitStack() as stack:
        with accessing(label, "read"):
            file: IO[bytes] = (
                sys.stdin.buffer if name == STDIO else stack.enter_context(open(name, "rb"))
            )
            if name == STDIO or not file.seekable():
                import shutil
                import tempfile

                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, spool)
                spool.seek(0)
                file = spool
            found = recognise(file)
        if found is None:
            if not file.read(1):
                raise Problem(label, "is empty", "restore it from a good copy")
            raise Problem(
                label, "is not an image that pnlm reads", f"use one of {', '.join(FORMATS)}"
            )
        with decoding(label, found.name):
            picture = found.module.read(Input(label, file, max_pixels))
        picture.file = file
        yield picture
