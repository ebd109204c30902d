"""Writing TIFF, page by page: all the pixels first, then the directories.

ImageJ needs the planes of a stack to be contiguous, which this order gives. A page that came from a
TIFF keeps every tag that does not describe how its pixels were stored.
"""

import contextlib
import json
import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ..picture import Encoding, Frame, Metadata, Picture, Pixels
from . import ifd
from .ifd import LONG, SHORT, Directory, Flavour, Tag, blob, tag
from .npy import array_shape
from .packing import pack

DESCRIPTION, SUBPAGES, XMP, ICC = 270, 330, 700, 34675
# Make, model, orientation, date, artist, copyright, rating, and the EXIF and GPS directories.
EXIF_TAGS = {271, 272, 274, 306, 315, 33432, 18246, ifd.EXIF, ifd.GPS}
_STORAGE = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 320}
_STORAGE |= {322, 323, 324, 325, SUBPAGES, 339, 347, *range(512, 522), 529, 530, 531, 532}
_NONE, _LZW, _DEFLATE, _ZSTD = 1, 5, 8, 50000
_STRIP_BYTES = 1 << 18


class Original(NamedTuple):
    file: IO[bytes]
    flavour: Flavour


class Page(NamedTuple):
    """Where a frame's directory is in the original (0 if it has none), and its parent's."""

    offset: int
    parent: int | None


class _Storage(NamedTuple):
    compression: int
    planar: bool
    tile: tuple[int, int] | None


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    original, frames = picture.native, picture.frames
    flavour = original.flavour if original else Flavour()
    pages = [frame.native if original else Page(i + 1, None) for i, frame in enumerate(frames)]
    headless = not pages[-1].offset
    if not headless and sum(math.prod(f.shape) * f.dtype.itemsize for f in frames) > 2**31:
        flavour = Flavour(flavour.order, big=True)  # compression can also grow noisy data

    def carried(page: Page) -> Directory:
        if original:
            return original.flavour.read(original.file, page.offset or pages[0].offset)[0]
        return _new_directory(picture) if page.offset == 1 else {}

    # A stack over 4 GB with one directory must have it at the start, where 32 bits can point.
    file.write(flavour.header(0))
    written = []
    for frame, page in zip(frames, pages, strict=True):
        storage = _storage(carried(page), encoding.small and not headless)
        if headless and page.offset:
            _write_headless_directory(file, flavour, carried(page), frame, storage)
        bounds = [file.tell()]
        for segment in _segments(next(pixels), frame, storage, flavour.order, encoding.small):
            bounds.append(bounds[-1] + file.write(segment))
        written.append((frame, page, storage, np.array(bounds)))
    if headless:
        return

    children: dict[int | None, list[int]] = {}  # backwards, so that each link is known in time
    for frame, page, storage, bounds in reversed(written):
        directory = _directory(carried(page), frame, storage, flavour, bounds)
        if page.offset in children:
            directory[SUBPAGES] = flavour.offsets(*reversed(children[page.offset]))
        siblings = children.setdefault(page.parent, [])
        siblings.append(flavour.append(file, directory, siblings[-1] if siblings else 0))
    file.seek(0)
    file.write(flavour.header(children[None][-1]))


def _write_headless_directory(
    file: IO[bytes], flavour: Flavour, tags: Directory, frame: Frame, storage: _Storage
) -> None:
    """Written twice: the first time tells where the pixels will begin."""
    height, width, samples = frame.shape
    rows = np.array([*range(0, height, _strip_rows(frame)), height])
    start = 0
    for _ in range(2):
        file.truncate(len(flavour.header(0)))
        bounds = start + rows * width * samples * frame.dtype.itemsize
        first = flavour.append(file, _directory(tags, frame, storage, flavour, bounds))
        start = file.tell()
    file.seek(0)
    file.write(flavour.header(first))
    file.seek(start)


def _number(directory: Directory, code: int, default: int = 0) -> int:
    value = directory.get(code)
    return int(value.values[0]) if isinstance(value, Tag) and len(value.values) else default


def _storage(tags: Directory, small: bool) -> _Storage:
    compression = _number(tags, 259, _NONE)
    if compression not in (_NONE, _LZW, _ZSTD) or (small and compression != _ZSTD):
        compression = _DEFLATE
    tile = (_number(tags, 323), _number(tags, 322)) if _number(tags, 322) else None
    return _Storage(compression, _number(tags, 284) == 2, tile)


def _strip_rows(frame: Frame) -> int:
    height, width, samples = frame.shape
    return min(max(_STRIP_BYTES // (width * samples * frame.dtype.itemsize), 1), height)


def _predicted(frame: Frame, storage: _Storage) -> bool:
    narrow = frame.dtype.kind in "iu" and frame.dtype.itemsize <= 2
    return storage.compression != _NONE and narrow and frame.peak is None


def _segments(
    image: np.ndarray, frame: Frame, storage: _Storage, order: ifd.Order, small: bool
) -> Iterator[Any]:
    height, width, samples = frame.shape
    rows, columns = storage.tile or (_strip_rows(frame), width)
    for plane in np.split(image, samples if storage.planar else 1, axis=2):
        for y, x in ((y, x) for y in range(0, height, rows) for x in range(0, width, columns)):
            part = plane[y : y + rows, x : x + columns]
            if storage.tile:
                part = np.pad(
                    part, ((0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0))
                )
            if _predicted(frame, storage):
                part = np.diff(part, axis=1, prepend=part.dtype.type(0))
            if frame.peak:
                data = pack(part.reshape(len(part), -1), frame.peak.bit_length()).tobytes()
            else:
                data = part.astype(part.dtype.newbyteorder(order), copy=False).tobytes()
            if storage.compression == _LZW:
                data = imagecodecs.lzw_encode(data)
            elif storage.compression == _ZSTD:
                data = imagecodecs.zstd_encode(data, level=15 if small else 1)
            elif storage.compression == _DEFLATE:
                data = imagecodecs.deflate_encode(data, level=9 if small else 1)
            yield data


def _directory(
    tags: Directory, frame: Frame, storage: _Storage, flavour: Flavour, bounds: np.ndarray
) -> Directory:
    height, width, samples = frame.shape
    bits = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    photometric = {"rgb": 2, "cmyk": 5}.get(frame.colour, _number(tags, 262, 1))
    stale = _STORAGE | (
        {280, 281, 340, 341} if _number(tags, 262) == 3 else set()
    )  # a palette's range
    directory = {code: value for code, value in tags.items() if code not in stale}
    directory |= {
        256: tag(LONG, width),
        257: tag(LONG, height),
        258: tag(SHORT, *[bits] * samples),
        259: tag(SHORT, storage.compression),
        262: tag(SHORT, photometric),
        277: tag(SHORT, samples),
        284: tag(SHORT, 1 + storage.planar),
    }
    starts, sizes = flavour.offsets(*bounds[:-1]), flavour.offsets(*np.diff(bounds))
    if storage.tile:
        directory |= {
            322: tag(LONG, storage.tile[1]),
            323: tag(LONG, storage.tile[0]),
            324: starts,
            325: sizes,
        }
    else:
        directory |= {273: starts, 278: tag(LONG, _strip_rows(frame)), 279: sizes}
    if _predicted(frame, storage):
        directory[317] = tag(SHORT, 2)
    if frame.dtype.kind != "u":
        directory[339] = tag(SHORT, *[2 if frame.dtype.kind == "i" else 3] * samples)
    if extras := samples - (1 if frame.colour == "other" else frame.colours):
        directory.setdefault(
            338, tag(SHORT, 2 * frame.alpha - frame.premultiplied, *[0] * (extras - 1))
        )
    return directory


def _new_directory(picture: Picture) -> Directory:
    metadata: Metadata = picture.metadata
    directory: Directory = {}
    if metadata.exif:
        with contextlib.suppress(ValueError, struct.error):  # `convert` has warned of a broken one
            directory = {
                k: v for k, v in ifd.parse_exif(metadata.exif).items() if k not in _STORAGE
            }
    if metadata.icc:
        directory[ICC] = blob(ifd.UNDEFINED, metadata.icc)
    if metadata.xmp:
        directory[XMP] = blob(ifd.BYTE, metadata.xmp)
    if metadata.dpi:
        for code, value in zip((282, 283), metadata.dpi, strict=True):
            ratio = Fraction(min(value, 4e6)).limit_denominator(1000)
            directory[code] = tag(ifd.RATIONAL, ratio.numerator, ratio.denominator)
        directory[296] = tag(SHORT, 2)
    text = "\n".join(
        v if k in ("Comment", "Description") else f"{k}: {v}" for k, v in metadata.text.items()
    )
    if len(picture.frames) > 1:  # so that tifffile gives back the array's shape
        text = json.dumps({"shape": array_shape(picture)})
    if text:
        directory[DESCRIPTION] = blob(ifd.ASCII, text.encode() + b"\0")
    return directory
