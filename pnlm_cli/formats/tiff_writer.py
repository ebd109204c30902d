"""Writing TIFF, page by page: all the pixels first, then the directories.

ImageJ needs the planes of a stack to be contiguous, which this order gives. A page that came from a
TIFF keeps every tag that does not describe how its pixels were stored.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ..picture import Encoding, Frame, Picture, Pixels
from . import ifd, tags
from .ifd import LONG, SHORT, Directory, Flavour, tag
from .packing import pack
from .tiff_layout import Original, Page, carried, new_directory

STRIP_BYTES = 1 << 18
CLASSIC_BYTES = 2**32
ROOM_FOR_TAGS, ROOM_PER_PAGE = 1 << 26, 1 << 10
WORST_GROWTH = 2  # of noisy data, under compression


class Storage(NamedTuple):
    compression: int = tags.UNCOMPRESSED
    planar: bool = False
    tile: tuple[int, int] | None = None


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    original: Original | None = picture.native
    frames = picture.frames
    pages = [frame.native if original else Page(i + 1, None) for i, frame in enumerate(frames)]

    def own_tags(page: Page) -> Directory:
        if original:
            return carried(original, page, is_first=page == pages[0])
        return new_directory(picture) if page == pages[0] else {}

    flavour = original.flavour if original else Flavour()
    size = sum(math.prod(frame.shape) * frame.dtype.itemsize + ROOM_PER_PAGE for frame in frames)
    is_large = WORST_GROWTH * size + ROOM_FOR_TAGS > CLASSIC_BYTES
    # ImageJ itself opens no BigTIFF. Its large stacks are uncompressed, and beyond 4 GB headless.
    stays_classic = original is not None and original.is_imagej and not flavour.big
    if not pages[-1].offset or (stays_classic and size + ROOM_FOR_TAGS > CLASSIC_BYTES):
        _write_headless(file, flavour, own_tags(pages[0]), frames[0], pixels)
        return
    if is_large and not stays_classic:
        flavour = Flavour(flavour.order, big=True)

    file.write(flavour.header(0) + (original.preamble if original else b""))
    written = []
    for frame, page, image in zip(frames, pages, pixels, strict=True):
        storage = (
            Storage() if is_large and stays_classic else _storage(own_tags(page), encoding.small)
        )
        bounds = [file.tell()]
        for segment in _segments(image, frame, storage, flavour.order, encoding.small):
            bounds.append(bounds[-1] + file.write(segment))
        written.append((frame, page, storage, np.array(bounds)))

    children: dict[int | None, list[int]] = {}  # backwards, so that each link is known in time
    for frame, page, storage, bounds in reversed(written):
        directory = _directory(own_tags(page), frame, storage, flavour, bounds)
        if page.offset in children:
            directory[tags.SUBPAGES] = flavour.offsets(*reversed(children[page.offset]))
        siblings = children.setdefault(page.parent, [])
        siblings.append(flavour.append(file, directory, siblings[-1] if siblings else 0))
    file.seek(0)
    file.write(flavour.header(children[None][-1]))


def _write_headless(
    file: IO[bytes], flavour: Flavour, own: Directory, frame: Frame, pixels: Pixels
) -> None:
    """One directory, at the start, where 32 bits can point. All planes follow it."""
    height, width, samples = frame.shape
    rows = np.array([*range(0, height, _strip_rows(frame)), height])
    file.write(flavour.header(0))
    start = 0
    for _ in range(2):  # the first time tells where the pixels will begin
        file.truncate(len(flavour.header(0)))
        bounds = start + rows * width * samples * frame.dtype.itemsize
        first = flavour.append(file, _directory(own, frame, Storage(), flavour, bounds))
        start = file.tell()
    file.seek(0)
    file.write(flavour.header(first))
    file.seek(start)
    for image in pixels:
        file.writelines(_segments(image, frame, Storage(), flavour.order, small=False))


def _storage(own: Directory, small: bool) -> Storage:
    compression = ifd.number(own, tags.COMPRESSION, tags.UNCOMPRESSED)
    kept = (tags.ZSTD,) if small else (tags.UNCOMPRESSED, tags.LZW, tags.ZSTD)
    tile = ifd.number(own, tags.TILE_HEIGHT), ifd.number(own, tags.TILE_WIDTH)
    return Storage(
        compression=compression if compression in kept else tags.DEFLATE,
        planar=ifd.number(own, tags.PLANAR) == tags.SEPARATE_PLANES,
        tile=tile if all(tile) else None,
    )


def _strip_rows(frame: Frame) -> int:
    height, width, samples = frame.shape
    return min(max(STRIP_BYTES // (width * samples * frame.dtype.itemsize), 1), height)


def _is_predicted(frame: Frame, storage: Storage) -> bool:
    is_narrow = frame.dtype.kind in "iu" and frame.dtype.itemsize <= 2
    return storage.compression != tags.UNCOMPRESSED and is_narrow and frame.peak is None


def _segments(
    image: np.ndarray, frame: Frame, storage: Storage, order: ifd.Order, small: bool
) -> Iterator[Any]:
    height, width, samples = frame.shape
    rows, columns = storage.tile or (_strip_rows(frame), width)
    planes = np.split(image, samples if storage.planar else 1, axis=2)
    for plane, y, x in product(planes, range(0, height, rows), range(0, width, columns)):
        part = plane[y : y + rows, x : x + columns]
        if storage.tile:
            part = np.pad(part, ((0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0)))
        if _is_predicted(frame, storage):
            part = np.diff(part, axis=1, prepend=part.dtype.type(0))
        if frame.peak:
            data = pack(part.reshape(len(part), -1), frame.peak.bit_length()).tobytes()
        else:
            data = part.astype(part.dtype.newbyteorder(order), copy=False).tobytes()
        yield _compressed(data, storage.compression, small)


def _compressed(data: bytes, compression: int, small: bool) -> Any:
    if compression == tags.LZW:
        return imagecodecs.lzw_encode(data)
    if compression == tags.ZSTD:
        return imagecodecs.zstd_encode(data, level=15 if small else 1)
    if compression == tags.DEFLATE:
        return imagecodecs.deflate_encode(data, level=9 if small else 1)
    return data


def _directory(
    own: Directory, frame: Frame, storage: Storage, flavour: Flavour, bounds: np.ndarray
) -> Directory:
    height, width, samples = frame.shape
    bits = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    was = ifd.number(own, tags.PHOTOMETRIC, tags.BLACK_IS_ZERO)
    photometric = {"rgb": tags.RGB, "cmyk": tags.CMYK}.get(frame.colour, was)
    has_its_depth = bits == ifd.number(own, tags.BITS, 1)
    stale = set(tags.STORAGE)
    if photometric == tags.PALETTE and has_its_depth:
        stale.remove(tags.COLOUR_MAP)
    elif was == tags.PALETTE or not has_its_depth:
        stale |= tags.SAMPLE_RANGES
        photometric = tags.BLACK_IS_ZERO if photometric == tags.PALETTE else photometric
    elif frame.colour == "grey":  # ImageJ gives 16-bit grey a table too
        stale.remove(tags.COLOUR_MAP)
    directory = {code: value for code, value in own.items() if code not in stale}
    directory |= {
        tags.WIDTH: tag(LONG, width),
        tags.HEIGHT: tag(LONG, height),
        tags.BITS: tag(SHORT, *[bits] * samples),
        tags.COMPRESSION: tag(SHORT, storage.compression),
        tags.PHOTOMETRIC: tag(SHORT, photometric),
        tags.SAMPLES: tag(SHORT, samples),
        tags.PLANAR: tag(SHORT, tags.SEPARATE_PLANES if storage.planar else 1),
    }
    starts, sizes = flavour.offsets(*bounds[:-1]), flavour.offsets(*np.diff(bounds))
    if storage.tile:
        directory[tags.TILE_HEIGHT], directory[tags.TILE_WIDTH] = (
            tag(LONG, n) for n in storage.tile
        )
        directory |= {tags.TILE_OFFSETS: starts, tags.TILE_SIZES: sizes}
    else:
        directory[tags.STRIP_ROWS] = tag(LONG, _strip_rows(frame))
        directory |= {tags.STRIP_OFFSETS: starts, tags.STRIP_SIZES: sizes}
    if _is_predicted(frame, storage):
        directory[tags.PREDICTOR] = tag(SHORT, tags.HORIZONTAL_DIFFERENCES)
    if frame.dtype.kind != "u":
        directory[tags.SAMPLE_FORMAT] = tag(
            SHORT, *[tags.SAMPLE_FORMATS[frame.dtype.kind]] * samples
        )
    if extras := range(1 if frame.colour == "other" else frame.colours, samples):
        alpha = tags.ASSOCIATED_ALPHA if frame.premultiplied else tags.UNASSOCIATED_ALPHA
        kinds = (alpha if index in frame.alphas else tags.UNSPECIFIED for index in extras)
        directory.setdefault(tags.EXTRA_SAMPLES, tag(SHORT, *kinds))
    return directory
