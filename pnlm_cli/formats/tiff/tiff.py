"""Read TIFF, BigTIFF, ImageJ and OME-TIFF files.

tifffile decodes the pixels and finds the axes. From TIFF to TIFF, every page and every tag is
carried over, except for tags that describe the storage or point into the old file. `tiff_layout`
chooses the output's tags, and `tiff_writer` writes it.
"""

import contextlib
import math
import os
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile

from ...messages.errors import UserError, decoding
from ..interface import Codec
from ..metadata import ifd, tags
from ..picture import COLOURS, Frame, Input, Metadata, Picture, Series
from . import ome
from .tiff_layout import Original, Page, accepts_metadata, adapt
from .tiff_writer import write

_COLOURS = {
    **dict.fromkeys((tags.WHITE_IS_ZERO, tags.BLACK_IS_ZERO, tags.MASK), "grey"),
    **dict.fromkeys((tags.RGB, tags.PALETTE, tags.YCBCR), "rgb"),
    tags.CMYK: "cmyk",
}
IMAGEJ_UNITS = dict.fromkeys(("um", "µm", "μm", "\\u00B5m", "micron", "microns"), "µm") | {
    unit: unit for unit in ("nm", "mm", "cm", "m")
}
# A colour map is a lookup table if its mean step is below this fraction of its largest value.
MAX_LOOKUP_TABLE_STEP = 0.02
# After the BigTIFF header, ScanImage writes a magic number, a version and the lengths of two texts.
_SCANIMAGE = struct.Struct("<16xI4xII")
_SCANIMAGE_MAGIC = 0x07030301


def read(source: Input) -> Picture:
    """Describe every page as a frame that is decoded on demand, and group them into series."""
    variant, first = ifd.Variant.from_header(source.file)
    if variant.has_loop(source.file, first):  # tifffile could follow it for ever.
        raise ValueError("its pages form a loop")
    issues = ifd.ReadIssues()
    pages = list(_walk_pages(source, variant, first, issues))
    if not pages:
        raise ValueError("it has no pages")
    directory = variant.read(source.file, first)[0]
    description = ifd.get_text(directory, tags.IMAGE_DESCRIPTION)
    source.admit_planes(_count_declared_planes(description))
    source.file.seek(0)
    tiff = tifffile.TiffFile(source.file, name=os.path.basename(source.name), _multifile=False)
    if tiff.is_dng:
        raise UserError(source.name, "is a DNG under another name", "rename it to .dng")
    if tiff.is_lsm or tiff.is_stk or tiff.is_ndpi:
        cause = "is a vendor's TIFF (LSM, STK or NDPI), whose private data would be broken"
        raise UserError(source.name, cause, "convert it to OME-TIFF with Bio-Formats' bfconvert")

    holds_measurements = tiff.is_ome or len(pages) > 1
    frames = [_describe_page(source, tiff, page, holds_measurements, issues) for page in pages]
    original = Original(
        source.file, variant, description, _read_scanimage_header(source), frames[0].dtype
    )
    picture = Picture(source.name, "TIFF", frames, native=original)
    _assign_series(picture, source, tiff)
    picture.metadata = _read_metadata(directory, variant.order, frames[0])
    picture.losses = list(issues.dropped)
    picture.warnings = [f"{damage}; the rest was read" for damage in issues.damage]
    if tiff.is_imagej or tiff.is_ome:
        picture.metadata.others.append("axes and calibration")
    if original.preamble:
        picture.metadata.others.append("ScanImage's header")
    if tiff.is_micromanager:
        picture.losses.append("Micro-Manager's summary, index, comments and display settings")
    return picture


def _walk_pages(
    source: Input, variant: ifd.Variant, first: int, issues: ifd.ReadIssues
) -> Iterator[Page]:
    """Yield every page, each followed by its sub-IFDs, such as the levels of a pyramid."""
    seen: set[int] = set()
    pending = [Page(first, None)]
    while pending:
        page = pending.pop()
        if not page.offset or page.offset in seen:
            continue
        source.admit_planes(len(seen))
        try:
            directory, next_offset = variant.read(source.file, page.offset, issues)
            if tags.IMAGE_WIDTH not in directory:
                raise ValueError("a page has no size")
        except ValueError:
            if not seen:
                raise
            issues.damage[
                f"a link after page {len(seen)} leads nowhere, so pages may be missing"
            ] = None
            continue
        seen.add(page.offset)
        yield page
        pending.append(Page(next_offset, page.parent))
        if isinstance(children := directory.get(tags.SUB_IFDS), ifd.Tag):
            pending += [Page(int(child), page.offset) for child in children.values[::-1]]


def _count_declared_planes(description: str) -> int:
    """Return the number of planes that an ImageJ or OME description declares."""
    if description.startswith("ImageJ="):
        sizes = dict(re.findall(r"(?m)^(images|channels|slices|frames)=(\d+)", description))
        return max(int(sizes.pop("images", 1)), math.prod(map(int, sizes.values())))
    return ome.count_declared_planes(description)


def _read_scanimage_header(source: Input) -> bytes:
    """Return the settings that ScanImage stores straight after the header, or no bytes."""
    source.file.seek(0)
    magic, *lengths = _SCANIMAGE.unpack(source.file.read(_SCANIMAGE.size).ljust(_SCANIMAGE.size))
    if magic != _SCANIMAGE_MAGIC or sum(lengths) > source.file.seek(0, os.SEEK_END):
        return b""
    source.file.seek(16)
    return source.file.read(16 + sum(lengths))


def _open_page(tiff: Any, offset: int) -> Any:
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, 0)


def _describe_page(
    source: Input, tiff: Any, location: Page, holds_measurements: bool, issues: ifd.ReadIssues
) -> Frame:
    """Check one page, and describe it as a (height, width, samples) frame.

    An indexed-colour page stays grey if its colour map is only a lookup table for display, which is
    assumed when the file `holds_measurements`. Otherwise it is expanded to RGB.
    """
    page = _open_page(tiff, location.offset)
    samples, bits, photometric = page.samplesperpixel, page.bitspersample, page.photometric
    source.admit(page.imagelength, page.imagewidth, samples)
    source.admit(page.tilelength or 1, page.tilewidth or 1, samples)
    _check_samples(source, page)

    dtype = np.dtype(np.uint8) if page.dtype.kind == "b" else page.dtype.newbyteorder("=")
    peak = 2**bits - 1 if dtype.kind == "u" and bits < 8 * dtype.itemsize else None
    colour, table = _COLOURS[photometric], None
    if photometric == tags.PALETTE:
        if bits >= 8 and (holds_measurements or bits > 8 or _is_lookup_table(page.colormap)):
            colour = "grey"
        else:
            table = _read_palette(page)
            dtype, peak, samples = table.dtype, None, samples + 2
    if samples < COLOURS[colour]:
        raise ValueError(f"{samples} samples are too few for its colours")
    frame = Frame(
        shape=(page.imagelength, page.imagewidth, samples),
        dtype=dtype,
        read=partial(_decode, source.name, tiff, location.offset, dtype, table),
        colour=colour,
        inverted=photometric == tags.WHITE_IS_ZERO,
        peak=peak,
        is_downsampled=page.is_reduced,
        native=location,
    )
    _describe_samples(frame, page)
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise ValueError("it ends early")
    if max(ends) > tiff.filehandle.size:
        frame.read()  # This raises if pixels are missing.
        issues.damage["it states more bytes for its pixels than it holds"] = None
    return frame


def _check_samples(source: Input, page: Any) -> None:
    """Raise UserError if the page's colour space, sample type or depth cannot be denoised."""
    is_jpeg = page.compression in (tags.OLD_JPEG, tags.JPEG)
    has_known_colours = page.photometric in _COLOURS and (page.photometric != tags.YCBCR or is_jpeg)
    is_numeric = (
        page.dtype is not None and page.dtype.kind in "biuf" and isinstance(page.bitspersample, int)
    )
    if not has_known_colours or not is_numeric or page.imagedepth > 1:
        kind = getattr(page.photometric, "name", page.photometric)
        cause = f"has samples that pnlm cannot denoise ({kind}, {page.dtype})"
        raise UserError(source.name, cause, "export it as grey, RGB or CMYK")


def _describe_samples(frame: Frame, page: Any) -> None:
    """Set the frame's alpha channels, mask channels and no-data value from the page's tags."""
    extras = dict(zip(range(frame.colours, frame.shape[2]), page.extrasamples, strict=False))
    if not extras and frame.colour == "rgb" and frame.shape[2] == 4:
        extras = {3: tags.UNASSOCIATED_ALPHA}
    frame.alphas = tuple(index for index, kind in extras.items() if kind != tags.UNSPECIFIED)
    frame.premultiplied = frame.alpha and extras[frame.alphas[0]] == tags.ASSOCIATED_ALPHA
    if tags.PHOTOSHOP in page.tags:  # Photoshop's extra channels are saved selections.
        frame.masks = tuple(index for index in extras if index not in frame.alphas)
    with contextlib.suppress(TypeError, ValueError):
        value = float(
            page.tags.valueof(tags.GDAL_NODATA).replace(",", ".")
            if tags.GDAL_NODATA in page.tags
            else "nan"
        )
        if math.isfinite(value):
            frame.no_data = float(frame.dtype.type(value)) if frame.dtype.kind == "f" else value


def _is_lookup_table(colours: np.ndarray) -> bool:
    """Return whether a (3, entries) colour map is smooth, as a picture's palette is not."""
    return bool(abs(np.diff(colours.astype(float))).mean() < MAX_LOOKUP_TABLE_STEP * colours.max())


def _read_palette(page: Any) -> np.ndarray:
    """Return the colour map as (entries, 3), in uint8 if that loses nothing and else in uint16.

    Most writers scale an 8-bit palette to 16 bits, by a factor of 256 or 257.
    """
    table = page.colormap.T
    if table.max() < 256:
        return table.astype(np.uint8)
    stretched = not (table % 257).any() or not (table % 256).any()
    return (table >> 8).astype(np.uint8) if stretched else table.astype(np.uint16)


def _decode(
    name: str, tiff: Any, offset: int, dtype: np.dtype, table: np.ndarray | None
) -> np.ndarray:
    """Decode the page at `offset` to (height, width, samples), through any palette `table`."""
    with decoding(name, "TIFF"):
        page = _open_page(tiff, offset)
        available = (max(tiff.filehandle.size - start, 1) for start in page.dataoffsets)
        page.databytecounts = tuple(map(min, page.databytecounts, available))
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        pixels = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        if table is None:
            return pixels.astype(dtype, copy=False)
        extra_samples = pixels[..., 1:] * (np.iinfo(dtype).max / (2**page.bitspersample - 1))
        return np.dstack(
            [table[pixels[..., 0].astype(np.intp)], extra_samples.round().astype(dtype)]
        )


def _assign_series(picture: Picture, source: Input, tiff: Any) -> None:
    """Give each frame its series and its position. A page in no series becomes its own series."""
    by_offset = {frame.native.offset: frame for frame in picture.frames}
    for number, frame in enumerate(picture.frames):
        frame.series = -1 - number
    spacings = (
        ome.voxel_sizes(picture.native.description) if tiff.is_ome else [_imagej_spacing(tiff)]
    )
    names = ome.channel_names(picture.native.description) if tiff.is_ome else []
    unit = "µm" if tiff.is_ome else IMAGEJ_UNITS.get(str((tiff.imagej_metadata or {}).get("unit")))
    levels = (
        (image, depth, level)
        for image, each in enumerate(tiff.series)
        for depth, level in enumerate(each.levels)
    )
    for number, (image, depth, series) in enumerate(levels):
        rank = max(len(series.shape) - len(series.keyframe.shape), 0)
        axes, leading = series.axes[:rank], series.shape[:rank]
        source.admit_planes(math.prod(leading))
        if series.is_truncated:
            members = _add_contiguous_frames(picture, source, tiff, series, math.prod(leading))
        else:
            members = [by_offset.get(page.offset) if page else None for page in series]
        if math.prod(leading) != len(members):
            axes, leading = "I", (len(members),)
        spacing = spacings[image] if image < len(spacings) else None
        own_names = names[image] if image < len(names) else ()
        picture.series[number] = Series(axes, spacing, channel_names=own_names, unit=unit)
        for member, position in zip(members, np.ndindex(leading), strict=True):
            if member is not None:
                member.series, member.position = number, position
                member.is_downsampled = depth > 0 or (
                    member.is_downsampled and len(picture.frames) > 1
                )
    declared = (tiff.imagej_metadata or {}).get("images", 1)
    if isinstance(declared, int) and declared > len(picture.frames) * picture.frames[0].shape[2]:
        raise ValueError(f"{len(picture.frames)} of its {declared} images are there")


def _imagej_spacing(tiff: Any) -> tuple[float, float, float] | None:
    """Return an ImageJ file's voxel size along (z, y, x), or None if it has no valid one."""
    with contextlib.suppress(LookupError, TypeError, ValueError, ZeroDivisionError):
        x_resolution, y_resolution = tiff.pages[0].resolution
        sizes = float(tiff.imagej_metadata["spacing"]), 1 / y_resolution, 1 / x_resolution
        return sizes if all(1e-50 < size < 1e50 for size in sizes) else None
    return None


def _add_contiguous_frames(
    picture: Picture, source: Input, tiff: Any, series: Any, count: int
) -> list[Frame | None]:
    """Add frames for the planes that have no IFD, and return all `count` frames.

    ImageJ writes a single IFD for a stack over 4 GB, and the other planes directly follow the
    first. tifffile calls such a series truncated.
    """
    first, *others = picture.frames
    if others or not series.dataoffset:
        cause = "holds several series whose planes have no directories"
        raise UserError(
            source.name, cause, "save it again without truncation, or one series to a file"
        )
    size, stored = math.prod(first.shape), first.dtype.newbyteorder(tiff.byteorder)
    if series.dataoffset + count * size * stored.itemsize > tiff.filehandle.size:
        raise ValueError("it ends early")

    def read_plane(index: int) -> np.ndarray:
        with decoding(source.name, "TIFF"):
            source.file.seek(series.dataoffset + index * size * stored.itemsize)
            values = np.frombuffer(source.file.read(size * stored.itemsize), stored)
            return values.astype(first.dtype).reshape(first.shape)

    picture.frames += [
        replace(first, read=partial(read_plane, i), native=Page(0, None)) for i in range(1, count)
    ]
    return [*picture.frames]


def _read_metadata(directory: ifd.Directory, order: ifd.ByteOrder, first: Frame) -> Metadata:
    """Extract the metadata that other formats can hold, and name what they cannot."""
    metadata = Metadata(
        icc=ifd.get_bytes(directory, tags.ICC), xmp=ifd.get_bytes(directory, tags.XMP)
    )
    if exif := {code: value for code, value in directory.items() if code in tags.EXIF_TAGS}:
        metadata.exif = ifd.build_exif(exif, order)
    unit = ifd.get_int(directory, tags.RESOLUTION_UNIT, tags.INCH)
    per_inch = {tags.INCH: 1.0, tags.CENTIMETRE: 2.54}.get(unit, 0)
    x, y = (
        ifd.get_rational(directory, code) * per_inch
        for code in (tags.X_RESOLUTION, tags.Y_RESOLUTION)
    )
    metadata.dpi = (x, y) if x > 0 and y > 0 else None
    # ImageJ's, OME's and tifffile's descriptions describe the layout of this file only.
    text = ifd.get_text(directory, tags.IMAGE_DESCRIPTION)
    if text and not text.startswith(("ImageJ=", "<?xml", "<OME", '{"shape"')):
        metadata.text["Description"] = text
    metadata.records = ifd.get_text(directory, tags.IMAGE_HISTORY).splitlines()
    only_in_tiff = {
        tags.IPTC: "IPTC",
        tags.GDAL_NODATA: "the no-data value",
        tags.GEO_KEY_DIRECTORY: "the map's coordinates",
    }
    if first.colour == "grey":
        only_in_tiff[tags.COLOUR_MAP] = "the lookup table"
    metadata.others = [name for code, name in only_in_tiff.items() if code in directory]
    return metadata


CODEC = Codec(read, write, adapt=adapt, accepts_metadata=accepts_metadata)
