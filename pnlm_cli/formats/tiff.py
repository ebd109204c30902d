"""Reading TIFF, BigTIFF, ImageJ and OME files. tifffile decodes the pixels and finds the axes."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile

from ..errors import Problem, decoding
from ..picture import Frame, Input, Metadata, Picture
from . import ifd
from .tiff_writer import DESCRIPTION, EXIF_TAGS, ICC, SUBPAGES, XMP, Original, Page, write

__all__ = ["read", "write"]

_COLOURS = {0: "grey", 1: "grey", 2: "rgb", 3: "rgb", 4: "grey", 5: "cmyk", 6: "rgb"}
_PALETTE, _YCBCR, _JPEG = 3, 6, (6, 7)


def read(source: Input) -> Picture:
    flavour, first = ifd.Flavour.of(source.file)
    # tifffile stops at a broken link and carries on without the pages behind it.
    pages = list(_walk(source, flavour, [first], None, set()))
    if not pages:
        raise ValueError("it has no pages")
    source.file.seek(0)
    tiff = tifffile.TiffFile(source.file, name=os.path.basename(source.name), _multifile=False)
    if tiff.is_lsm or tiff.is_stk or tiff.is_ndpi or tiff.is_dng:
        cause = "is a vendor's TIFF (LSM, STK, NDPI or DNG), whose private data would be broken"
        raise Problem(source.name, cause, "export it as OME-TIFF or plain TIFF")
    frames = [_frame(source, tiff, page) for page in pages]
    picture = Picture(source.name, "TIFF", frames, native=Original(source.file, flavour))
    _place(picture, source, tiff)
    picture.metadata = _metadata(flavour.read(source.file, first)[0], flavour.order)
    if tiff.is_imagej or tiff.is_ome:
        picture.metadata.others.append("axes and calibration")
    return picture


def _walk(
    source: Input, flavour: ifd.Flavour, offsets: list[int], parent: int | None, seen: set[int]
) -> Iterator[Page]:
    """Every page, each followed by its sub-pages, such as the levels of a pyramid."""
    for offset in offsets:
        while offset and (parent is None or offset not in seen):
            if offset in seen:
                raise ValueError("its pages form a loop")
            seen.add(offset)
            directory, following = flavour.read(source.file, offset)
            yield Page(offset, parent)
            if isinstance(children := directory.get(SUBPAGES), ifd.Tag):
                yield from _walk(source, flavour, children.values.tolist(), offset, seen)
            offset = following


def _open_page(tiff: Any, offset: int) -> Any:
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, 0)


def _frame(source: Input, tiff: Any, place: Page) -> Frame:
    page = _open_page(tiff, place.offset)
    samples, bits, photometric = page.samplesperpixel, page.bitspersample, page.photometric
    source.admit(page.imagelength, page.imagewidth, samples)
    source.admit(page.tilelength or 1, page.tilewidth or 1, samples)
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > tiff.filehandle.size or len(page.dataoffsets) < math.prod(page.chunked):
        raise ValueError("it ends early")
    if (
        photometric not in _COLOURS
        or (photometric == _YCBCR and page.compression not in _JPEG)
        or page.dtype is None
        or page.dtype.kind not in "biuf"
        or page.imagedepth > 1
        or not isinstance(bits, int)
    ):
        kind = getattr(photometric, "name", photometric)
        cause = f"has samples that pnlm cannot denoise ({kind}, {page.dtype})"
        raise Problem(source.name, cause, "export it as grey, RGB or CMYK")

    dtype = np.dtype(np.uint8) if page.dtype.kind == "b" else page.dtype.newbyteorder("=")
    peak = 2**bits - 1 if dtype.kind == "u" and bits < 8 * dtype.itemsize else None
    table = _palette(page) if photometric == _PALETTE else None
    if table is not None:
        dtype, peak, samples = table.dtype, None, samples + 2
    colour = _COLOURS[photometric]
    if samples < {"grey": 1, "rgb": 3, "cmyk": 4}[colour]:
        raise ValueError(f"{samples} samples are too few for its colours")
    extra = page.extrasamples[0] if page.extrasamples else 0
    frame = Frame(
        (page.imagelength, page.imagewidth, samples),
        dtype,
        partial(_decode, source.name, tiff, place.offset, dtype, table),
        colour,
        inverted=photometric == 0,
        peak=peak,
        native=place,
    )
    frame.alpha = samples > frame.colours and (
        extra > 0 or (colour == "rgb" and samples == 4 and not page.extrasamples)
    )
    frame.premultiplied = frame.alpha and extra == 1
    return frame


def _palette(page: Any) -> np.ndarray:
    """Eight bits where that loses nothing: most writers stretch an 8-bit palette to 16."""
    table = page.colormap.T
    if table.max() < 256:
        return table.astype(np.uint8)
    stretched = not (table % 257).any() or not (table % 256).any()
    return (table >> 8).astype(np.uint8) if stretched else table.astype(np.uint16)


def _decode(
    name: str, tiff: Any, offset: int, dtype: np.dtype, table: np.ndarray | None
) -> np.ndarray:
    with decoding(name, "TIFF"):
        page = _open_page(tiff, offset)
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        pixels = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        if table is None:
            return pixels.astype(dtype, copy=False)
        rest = pixels[..., 1:] * (np.iinfo(dtype).max / (2**page.bitspersample - 1))
        return np.dstack([table[pixels[..., 0].astype(np.intp)], rest.round().astype(dtype)])


def _place(picture: Picture, source: Input, tiff: Any) -> None:
    """Give each frame its series and its position. Pages in no series are each their own."""
    by_offset = {frame.native.offset: frame for frame in picture.frames}
    for number, frame in enumerate(picture.frames):
        frame.series = -1 - number
    for number, series in enumerate(level for each in tiff.series for level in each.levels):
        rank = max(len(series.shape) - len(series.keyframe.shape), 0)
        axes, leading = series.axes[:rank], series.shape[:rank]
        members = [by_offset.get(page.offset) if page else None for page in series]
        if series.is_truncated and len(picture.frames) == 1 and series.dataoffset:
            members = [*picture.frames]
            members += _headless(source, tiff, series, members[0], math.prod(leading))
            picture.frames += filter(None, members[1:])
        if math.prod(leading) != len(members):
            axes, leading = "I", (len(members),)
        picture.axes[number] = axes
        for member, position in zip(members, np.ndindex(leading), strict=True):
            if member is not None:
                member.series, member.position = number, position
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if isinstance(promised, int) and promised > len(picture.frames) * picture.frames[0].shape[2]:
        raise ValueError(f"{len(picture.frames)} of its {promised} images are there")


def _headless(source: Input, tiff: Any, series: Any, first: Any, count: int) -> Iterator[Frame]:
    """ImageJ writes one directory for a stack over 4 GB; the other planes just follow the first."""
    size, stored = math.prod(first.shape), first.dtype.newbyteorder(tiff.byteorder)
    if series.dataoffset + count * size * stored.itemsize > tiff.filehandle.size:
        raise ValueError("it ends early")

    def plane(index: int) -> np.ndarray:
        with decoding(source.name, "TIFF"):
            source.file.seek(series.dataoffset + index * size * stored.itemsize)
            values = np.frombuffer(source.file.read(size * stored.itemsize), stored)
            return values.astype(first.dtype).reshape(first.shape)

    for index in range(1, count):
        yield replace(first, read=partial(plane, index), native=Page(0, None))


def _metadata(directory: ifd.Directory, order: ifd.Order) -> Metadata:
    tags = {code: value for code, value in directory.items() if isinstance(value, ifd.Tag)}
    icc, xmp = (tags[code].values.tobytes() if code in tags else None for code in (ICC, XMP))
    found = Metadata(icc=icc, xmp=xmp)
    exif = {code: value for code, value in directory.items() if code in EXIF_TAGS}
    if exif:
        found.exif = ifd.build_exif(exif, order)
    per_unit = {2: 1.0, 3: 2.54}.get(int(tags[296].values[0]) if 296 in tags else 2)
    ratios = [tags[code].values for code in (282, 283) if code in tags]
    if per_unit and len(ratios) == 2 and all(len(ratio) == 2 and ratio.all() for ratio in ratios):
        x, y = (float(ratio[0] / ratio[1]) * per_unit for ratio in ratios)
        found.dpi = x, y
    # ImageJ's, OME's and tifffile's descriptions tell the layout of this very file.
    text = tags[DESCRIPTION].text if DESCRIPTION in tags else ""
    if text and not text.startswith(("ImageJ=", "<?xml", "<OME", '{"shape"')):
        found.text["Description"] = text
    if 33723 in tags:
        found.others.append("IPTC")
    return found
