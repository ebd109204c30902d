"""Write TIFF page by page: all the pixels first, and then the IFDs.

ImageJ needs the planes of a stack to be contiguous, which this order gives. A page that came from a
TIFF keeps every tag that does not describe how its pixels were stored. imagecodecs compresses the
strips and tiles on other threads, while the next ones are denoised.
"""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ..metadata import ifd, tags
from ..metadata.ifd import LONG, SHORT, Directory, Variant, tag
from ..photo.packing import pack
from ..picture import Encoding, Frame, Picture, Pixels
from ..strips import Strips, map_on_threads, take_strips
from .tiff_layout import Original, Page, copy_directory, new_directory

STRIP_BYTES = 1 << 18
CLASSIC_MAX_BYTES = 2**32
RESERVED_TAG_BYTES, RESERVED_BYTES_PER_PAGE = 1 << 26, 1 << 10
MAX_EXPANSION = 2  # Compression is assumed to enlarge noisy data by at most this factor.


class Storage(NamedTuple):
    """Describes a page's compression, planar configuration and tile (height, width), if any."""

    compression: int = tags.UNCOMPRESSED
    planar: bool = False
    tile: tuple[int, int] | None = None


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write every frame as a page, in BigTIFF if the file might exceed 4 GB."""
    original: Original | None = picture.native
    frames = picture.frames
    pages = [frame.native if original else Page(i + 1, None) for i, frame in enumerate(frames)]

    def tags_for(page: Page) -> Directory:
        if page != pages[0]:
            return copy_directory(original, page, is_first=False) if original else {}
        first = copy_directory(original, page, True) if original else new_directory(picture)
        return ifd.with_history(first, encoding.record)

    variant = original.variant if original else Variant()
    size = sum(
        math.prod(frame.shape) * frame.dtype.itemsize + RESERVED_BYTES_PER_PAGE for frame in frames
    )
    is_large = MAX_EXPANSION * size + RESERVED_TAG_BYTES > CLASSIC_MAX_BYTES
    # ImageJ cannot open BigTIFF. Its large stacks are uncompressed, and have one IFD beyond 4 GB.
    stays_classic = original is not None and original.is_imagej and not variant.big
    if not pages[-1].offset or (stays_classic and size + RESERVED_TAG_BYTES > CLASSIC_MAX_BYTES):
        _write_single_ifd(file, variant, tags_for(pages[0]), frames, pixels)
        return
    if is_large and not stays_classic:
        variant = Variant(variant.order, big=True)

    file.write(variant.header(0) + (original.preamble if original else b""))
    storages = [
        Storage() if is_large and stays_classic else _choose_storage(tags_for(page), encoding.small)
        for page in pages
    ]
    all_bounds = _write_segments(file, frames, storages, pixels, variant.order, encoding)
    written = list(zip(frames, pages, storages, all_bounds, strict=True))

    # The IFDs are written in reverse, so that the offsets that each one holds are already known.
    children: dict[int | None, list[int]] = {}
    for frame, page, storage, bounds in reversed(written):
        directory = _build_directory(tags_for(page), frame, storage, variant, bounds)
        if page.offset in children:
            directory[tags.SUB_IFDS] = variant.offsets(*reversed(children[page.offset]))
        siblings = children.setdefault(page.parent, [])
        siblings.append(variant.append(file, directory, siblings[-1] if siblings else 0))
    file.seek(0)
    file.write(variant.header(children[None][-1]))


def _write_single_ifd(
    file: IO[bytes], variant: Variant, page_tags: Directory, frames: list[Frame], pixels: Pixels
) -> None:
    """Write an ImageJ stack with a single IFD, which all planes follow uncompressed.

    The IFD is at the start of the file, where a 32-bit offset can reach it.
    """
    frame = frames[0]
    height, width, samples = frame.shape
    rows = np.array([*range(0, height, _rows_per_strip(frame)), height])
    file.write(variant.header(0))
    start = 0
    for _ in range(2):  # The first pass finds where the pixels will begin.
        file.truncate(len(variant.header(0)))
        bounds = start + rows * width * samples * frame.dtype.itemsize
        first = variant.append(file, _build_directory(page_tags, frame, Storage(), variant, bounds))
        start = file.tell()
    file.seek(0)
    file.write(variant.header(first))
    file.seek(start)
    _write_segments(file, frames, [Storage()] * len(frames), pixels, variant.order, Encoding())


def _choose_storage(page_tags: Directory, small: bool) -> Storage:
    """Choose a page's storage from its input tags.

    Tiles and the planar configuration are kept. Zstandard is kept, and so are LZW and no
    compression unless a `small` file is wanted. Everything else becomes Deflate.
    """
    compression = ifd.get_int(page_tags, tags.COMPRESSION, tags.UNCOMPRESSED)
    kept = (tags.ZSTD,) if small else (tags.UNCOMPRESSED, tags.LZW, tags.ZSTD)
    tile = ifd.get_int(page_tags, tags.TILE_LENGTH), ifd.get_int(page_tags, tags.TILE_WIDTH)
    return Storage(
        compression=compression if compression in kept else tags.DEFLATE,
        planar=ifd.get_int(page_tags, tags.PLANAR_CONFIGURATION) == tags.SEPARATE_PLANES,
        tile=tile if all(tile) else None,
    )


def _rows_per_strip(frame: Frame) -> int:
    """Return the number of rows that make a strip of about `STRIP_BYTES`."""
    height, width, samples = frame.shape
    return min(max(STRIP_BYTES // (width * samples * frame.dtype.itemsize), 1), height)


def _uses_predictor(frame: Frame, storage: Storage) -> bool:
    """Return whether to use horizontal differencing, which is for compressed 8 or 16 bits."""
    is_narrow = frame.dtype.kind in "iu" and frame.dtype.itemsize <= 2
    return storage.compression != tags.UNCOMPRESSED and is_narrow and frame.peak is None


def _write_segments(
    file: IO[bytes],
    frames: list[Frame],
    storages: list[Storage],
    pixels: Pixels,
    order: ifd.ByteOrder,
    encoding: Encoding,
) -> list[np.ndarray]:
    """Write the strips or tiles of all frames.

    Return an array for each frame, with the offset of each segment and then the end of the last.
    """

    def all_segments() -> Iterator[tuple[int, np.ndarray]]:
        for index, (frame, storage) in enumerate(zip(frames, storages, strict=True)):
            yield from zip(repeat(index), _cut_segments(pixels, frame, storage))

    def encode(segment: tuple[int, np.ndarray]) -> tuple[int, Any]:
        index, part = segment
        return index, _encode_segment(part, frames[index], storages[index], order, encoding.small)

    is_compressed = any(storage.compression != tags.UNCOMPRESSED for storage in storages)
    bounds: dict[int, list[int]] = {}
    with map_on_threads(encode, all_segments(), encoding.threads if is_compressed else 1) as done:
        for index, data in done:
            offsets = bounds.setdefault(index, [file.tell()])
            offsets.append(offsets[-1] + file.write(data))
    return [np.array(offsets) for offsets in bounds.values()]


def _cut_segments(pixels: Pixels, frame: Frame, storage: Storage) -> Iterator[np.ndarray]:
    """Return the next frame's strips or tiles as (rows, columns, samples), in file order."""
    height, width, samples = frame.shape
    rows, columns = storage.tile or (_rows_per_strip(frame), width)
    if storage.planar and samples > 1:  # The file holds all of one plane before the next.
        planes = np.split(next(pixels), samples, axis=2)
        strips: Strips = (plane[y : y + rows] for plane in planes for y in range(0, height, rows))
    else:
        strips = take_strips(pixels, rows)
    return (strip[:, x : x + columns] for strip in strips for x in range(0, width, columns))


def _encode_segment(
    part: np.ndarray, frame: Frame, storage: Storage, order: ifd.ByteOrder, small: bool
) -> Any:
    """Encode one strip or tile of (rows, columns, samples) pixels."""
    if storage.tile:
        rows, columns = storage.tile
        part = np.pad(part, ((0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0)))
    if _uses_predictor(frame, storage):
        part = np.diff(part, axis=1, prepend=part.dtype.type(0))
    if frame.peak:
        data = pack(part.reshape(len(part), -1), frame.peak.bit_length()).tobytes()
    else:
        data = part.astype(part.dtype.newbyteorder(order), copy=False).tobytes()
    return _compress(data, storage.compression, small)


def _compress(data: bytes, compression: int, small: bool) -> Any:
    """Compress one strip or tile, at a high level if a `small` file is wanted."""
    if compression == tags.LZW:
        return imagecodecs.lzw_encode(data)
    if compression == tags.ZSTD:
        return imagecodecs.zstd_encode(data, level=15 if small else 1)
    if compression == tags.DEFLATE:
        return imagecodecs.deflate_encode(data, level=9 if small else 1)
    return data


def _build_directory(
    page_tags: Directory, frame: Frame, storage: Storage, variant: Variant, bounds: np.ndarray
) -> Directory:
    """Return a page's IFD: its input tags, with new ones that describe the storage.

    `bounds` has shape (segments + 1,). It holds the offset of each strip or tile, and then the end
    of the last.
    """
    height, width, samples = frame.shape
    bits = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    input_photometric = ifd.get_int(page_tags, tags.PHOTOMETRIC, tags.BLACK_IS_ZERO)
    photometric = {"rgb": tags.RGB, "cmyk": tags.CMYK}.get(frame.colour, input_photometric)
    same_depth = bits == ifd.get_int(page_tags, tags.BITS_PER_SAMPLE, 1)
    stale = set(tags.STORAGE_TAGS)
    if photometric == tags.PALETTE and same_depth:
        stale.remove(tags.COLOUR_MAP)
    elif input_photometric == tags.PALETTE or not same_depth:
        stale |= tags.SAMPLE_RANGE_TAGS
        photometric = tags.BLACK_IS_ZERO if photometric == tags.PALETTE else photometric
    elif frame.colour == "grey":  # ImageJ gives 16-bit grey a lookup table too.
        stale.remove(tags.COLOUR_MAP)
    directory = {code: value for code, value in page_tags.items() if code not in stale}
    directory |= {
        tags.IMAGE_WIDTH: tag(LONG, width),
        tags.IMAGE_LENGTH: tag(LONG, height),
        tags.BITS_PER_SAMPLE: tag(SHORT, *[bits] * samples),
        tags.COMPRESSION: tag(SHORT, storage.compression),
        tags.PHOTOMETRIC: tag(SHORT, photometric),
        tags.SAMPLES_PER_PIXEL: tag(SHORT, samples),
        tags.PLANAR_CONFIGURATION: tag(SHORT, tags.SEPARATE_PLANES if storage.planar else 1),
    }
    starts, sizes = variant.offsets(*bounds[:-1]), variant.offsets(*np.diff(bounds))
    if storage.tile:
        directory[tags.TILE_LENGTH], directory[tags.TILE_WIDTH] = (
            tag(LONG, n) for n in storage.tile
        )
        directory |= {tags.TILE_OFFSETS: starts, tags.TILE_BYTE_COUNTS: sizes}
    else:
        directory[tags.ROWS_PER_STRIP] = tag(LONG, _rows_per_strip(frame))
        directory |= {tags.STRIP_OFFSETS: starts, tags.STRIP_BYTE_COUNTS: sizes}
    if _uses_predictor(frame, storage):
        directory[tags.PREDICTOR] = tag(SHORT, tags.HORIZONTAL_DIFFERENCING)
    if frame.dtype.kind != "u":
        directory[tags.SAMPLE_FORMAT] = tag(
            SHORT, *[tags.SAMPLE_FORMATS[frame.dtype.kind]] * samples
        )
    if extras := range(1 if frame.colour == "other" else frame.colours, samples):
        alpha = tags.ASSOCIATED_ALPHA if frame.premultiplied else tags.UNASSOCIATED_ALPHA
        kinds = (alpha if index in frame.alphas else tags.UNSPECIFIED for index in extras)
        directory.setdefault(tags.EXTRA_SAMPLES, tag(SHORT, *kinds))
    return directory
