"""Read and write FITS.

Image HDUs are denoised, and keep their header cards, scaling and tile compression. Tables, masks
and error maps are copied unchanged. astropy handles the headers and the tile compression. The
data of other images goes through `fits_data` in strips, so that it is never in memory whole.
"""

import contextlib
import gzip
import logging
import math
import shutil
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from astropy import log
from astropy.io import fits

from ...messages.errors import UserError, decoding
from ...write.atomic import scratch_file
from ..interface import Codec
from ..picture import Encoding, Frame, Input, Picture, Pixels, Series
from . import fits_data, fits_headers
from .npy import array_shape
from .scaling import Scaling

BITPIX_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BAYER_PATTERNS = "RGGB", "BGGR", "GRBG", "GBRG"
SCALING_CARDS = "BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"
GZIP_MAGIC = b"\x1f\x8b"
HISTORY_COLUMNS = 72
RECLASSIFY = "to denoise such an image, set its HDUCLAS2 card to DATA"

log.setLevel(logging.CRITICAL)  # astropy would otherwise print to stdout.


class Original(NamedTuple):
    """Holds the input's open HDUs, and the scaling of each denoised HDU by its index."""

    hdus: Any
    scalings: dict[int, Scaling]


def read(source: Input) -> Picture:
    """Describe each image HDU as one series, whose planes are decoded on demand."""
    path = source.path
    if source.file.read(2) == GZIP_MAGIC:
        # Planes are read in any order, which gzip does not allow.
        path = str(source.resources.enter_context(scratch_file("fits")))
        with gzip.open(source.path) as compressed, open(path, "wb") as uncompressed:
            shutil.copyfileobj(compressed, uncompressed)
    file = source.resources.enter_context(open(path, "rb"))  # noqa: SIM115
    fits_headers.admit_sizes(source, file)
    hdus = source.resources.enter_context(
        fits.open(path, do_not_scale_image_data=True, lazy_load_hdus=False)
    )
    picture = Picture(source.name, "FITS", [], native=Original(hdus, {}))
    images = [number for number, hdu in enumerate(hdus) if _is_image(hdu)]
    if not images:
        raise UserError(
            source.name, "holds no image of two axes or more", "give a FITS file with one"
        )
    is_auxiliary = fits_headers.find_auxiliary([hdu.header for hdu in hdus])
    science = [number for number in images if not is_auxiliary[number]]
    if not science and images[0]:
        cause = f"holds only errors, weights or masks ({_list_hdus(hdus, images)})"
        raise UserError(source.name, cause, RECLASSIFY)
    # A primary image without any science image is what the user means, such as a map of σ.
    for number in science or [0]:
        _add_frames(picture, source, number, hdus[number], file)
    picture.metadata.others = ["the header's cards"]
    if copied := _copied_hdus(picture.native):
        picture.metadata.others.append(f"the other HDUs ({_list_hdus(hdus, copied)})")
    return picture


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape))


def _copied_hdus(original: Original) -> list[int]:
    """Return the indices of the HDUs that are not denoised, except an empty primary one."""
    return [
        number
        for number, hdu in enumerate(original.hdus)
        if number not in original.scalings and (number or hdu.size)
    ]


def _list_hdus(hdus: Any, numbers: Collection[int]) -> str:
    """Name some HDUs. An index is added where a name is missing, or an unlisted HDU has it too."""
    unclear = {"", *(hdu.name for number, hdu in enumerate(hdus) if number not in numbers)}
    names = (
        f"{hdus[n].name} in HDU {n}".removeprefix(" in ")
        if hdus[n].name in unclear
        else hdus[n].name
        for n in numbers
    )
    return ", ".join(dict.fromkeys(names))


def _add_frames(picture: Picture, source: Input, number: int, hdu: Any, file: IO[bytes]) -> None:
    """Append the planes of the HDU with index `number` to the picture, as one series.

    A (3, height, width) cube is one RGB frame, unless CTYPE3 gives its third axis another meaning.
    Any other array gives (height, width, 1) frames. `file` is the file that holds the HDU.
    """
    header, (*leading, height, width) = hdu.header, hdu.shape
    source.admit_planes(len(picture.frames) + math.prod(leading))
    stored = np.dtype(BITPIX_DTYPES[header["BITPIX"]])
    blank = header.get("BLANK") if stored.kind != "f" else None
    scaling = Scaling(stored, header.get("BSCALE", 1), header.get("BZERO", 0), blank)
    picture.native.scalings[number] = scaling
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pattern not in ("", "NONE", *BAYER_PATTERNS):
        cause = f"has the colour pattern {pattern}, and pnlm knows only Bayer's"
        raise UserError(source.name, cause, "debayer it first")
    is_rgb = leading == [3] and header.get("CTYPE3", "RGB").strip() in ("RGB", "")

    def read_frame(position: tuple[int, ...]) -> np.ndarray:
        with decoding(source.name, "FITS"):
            values = scaling.to_physical(np.asarray(hdu.section[(*position, ...)]))
            return np.moveaxis(values.reshape(-1, height, width), 0, -1)

    def read_rows(unit: fits_data.DataUnit, planes: range, rows: range) -> np.ndarray:
        with decoding(source.name, "FITS"):
            return np.moveaxis(scaling.to_physical(unit.read_rows(file, planes, rows)), 0, -1)

    bottom_up = fits_headers.is_bottom_up(header, picture.native.hdus[0].header)
    unit = None  # A compressed image has no rows that can be read straight from the file.
    if not isinstance(hdu, fits.CompImageHDU):
        unit = fits_data.DataUnit(hdu.fileinfo()["datLoc"], stored, height, width)
    picture.series[number] = Series("" if is_rgb else "Q" * len(leading))
    for plane, position in enumerate([()] if is_rgb else np.ndindex(*leading)):
        frame = Frame(
            shape=(height, width, 3 if is_rgb else 1),
            dtype=scaling.dtype,
            read=partial(read_frame, position),
            colour="rgb" if is_rgb else "grey",
            no_data=scaling.no_data,
            mosaic=True if pattern in BAYER_PATTERNS and not is_rgb else None,
            series=number,
            position=position,
            bottom_up=bottom_up,
        )
        if unit is not None:
            planes = range(3) if is_rgb else range(plane, plane + 1)
            frame.read_rows = partial(read_rows, unit, planes)
            frame.read = partial(frame.read_rows, range(height))
        picture.frames.append(frame)


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse float16. Name the HDUs that are copied, and floats that are not quantised again."""
    if picture.frames[0].dtype == np.float16:
        raise UserError(name, "FITS cannot hold float16", "give --dtype float32")
    if (original := picture.native) is None:
        return picture
    hdus, copied, notes = original.hdus, _copied_hdus(original), []
    if images := [number for number in copied if _is_image(hdus[number])]:
        names = _list_hdus(hdus, images)
        verbs = "are copied, and describe" if "," in names else "is copied, and describes"
        notes.append(f"{names} {verbs} the noisy image; {RECLASSIFY}")
    if others := [number for number in copied if number not in images]:
        names = _list_hdus(hdus, others)
        verbs = "are copied, as they hold" if "," in names else "is copied, as it holds"
        notes.append(f"{names} {verbs} no image")
    if any(
        isinstance(hdus[frame.series], fits.CompImageHDU) and frame.dtype.kind == "f"
        for frame in picture.frames
    ):
        notes.append(
            "its floats are compressed without loss, as quantising them would add noise again"
        )
    return replace(picture, warnings=[*picture.warnings, *notes])


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the HDUs, with new checksums if the input had any.

    astropy writes only whole arrays. So it writes a template, in which each denoised image has a
    single sample, and the images are put in while the template is copied. That does not work for
    compressed tiles, so a file that has any is written by astropy alone.
    """
    original: Original | None = picture.native
    images = {
        number: list(frames)
        for number, frames in groupby(picture.frames, lambda frame: frame.series if original else 0)
    }
    has_tiles = original and any(isinstance(original.hdus[n], fits.CompImageHDU) for n in images)
    hdus = list(original.hdus) if original else [None]
    shapes = {n: original.hdus[n].shape if original else _shape_of(picture) for n in images}
    for number, frames in images.items():
        values = (
            _stack_frames(frames, pixels).reshape(shapes[number])
            if has_tiles
            else np.zeros([1] * len(shapes[number]), frames[0].dtype)
        )
        hdus[number] = _build_hdu(original, frames[0], values, encoding.record)
    has_checksums = bool(original and any(map(_has_checksum, original.hdus)))

    def write_image(out: IO[bytes], number: int, header: bytes) -> None:
        frames = images[number]
        to_stored = partial(_to_stored, original, frames[0])
        fits_data.write_hdu(out, header, shapes[number], frames, pixels, to_stored, has_checksums)

    with scratch_file("fits") as path:  # astropy needs a file that it has opened itself.
        fits.HDUList(hdus).writeto(
            path, output_verify="ignore", overwrite=True, checksum=has_checksums
        )
        with path.open("rb") as template, _compress_if_gz(file, encoding) as out:
            for number, (start, data_start, end) in _locate(path, () if has_tiles else images):
                fits_data.copy_bytes(template, out, start - template.tell())
                write_image(out, number, template.read(data_start - start))
                template.seek(end)
            shutil.copyfileobj(template, out)


def _locate(path: Path, numbers: Collection[int]) -> list[tuple[int, tuple[int, int, int]]]:
    """Return each of the numbered HDUs with the offsets of its header, its data and its end."""
    with fits.open(path, disable_image_compression=True) as hdus:
        places = {number: hdus[number].fileinfo() for number in numbers}
    return [
        (number, (place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"]))
        for number, place in places.items()
    ]


def _has_checksum(hdu: Any) -> bool:
    """Return whether an HDU, or the table that holds its compressed tiles, has a checksum card."""
    table = getattr(hdu, "_bintable", None) or hdu
    return any(card in each.header for card in ("CHECKSUM", "DATASUM") for each in (hdu, table))


@contextlib.contextmanager
def _compress_if_gz(file: IO[bytes], encoding: Encoding) -> Iterator[IO[bytes]]:
    """Yield a seekable file, whose bytes reach `file` in gzip if the output's name ends in .gz."""
    if not encoding.name.lower().endswith(".gz"):
        yield file
        return
    with scratch_file("fits") as path, path.open("r+b") as uncompressed:
        yield uncompressed
        uncompressed.seek(0)
        with gzip.GzipFile("", "wb", 9 if encoding.small else 1, file, mtime=0) as compressed:
            shutil.copyfileobj(uncompressed, compressed)


def _stack_frames(frames: list[Frame], pixels: Pixels) -> np.ndarray:
    """Take one array from `pixels` for each frame, and return (frames, samples, height, width)."""
    height, width, samples = frames[0].shape
    values = np.empty((len(frames), samples, height, width), frames[0].dtype)
    for planes in values:
        planes[...] = np.moveaxis(next(pixels), -1, 0)
    return values


def _shape_of(picture: Picture) -> tuple[int, ...]:
    """Return the shape of the one HDU that holds a picture from another format."""
    height, width, samples = picture.frames[0].shape
    leading = array_shape(picture)[: -3 if samples > 1 else -2]
    return (*leading, *([samples] if samples > 1 else []), height, width)


def _to_stored(original: Original | None, frame: Frame, values: np.ndarray) -> np.ndarray:
    """Convert denoised values of any shape to the samples of the HDU that holds `frame`."""
    if original is None:
        return values
    if values.dtype == (scaling := original.scalings[frame.series]).dtype:
        return scaling.to_stored(values)
    if frame.no_data is not None and values.dtype.kind == "f":
        values[values == frame.no_data] = np.nan
    return values


def _build_hdu(original: Original | None, frame: Frame, values: np.ndarray, record: str) -> Any:
    """Return the HDU that holds `frame`, with `values` as its data."""
    if original is None:
        new = fits.PrimaryHDU(values)
        new.header["ROWORDER"] = "TOP-DOWN" if frame.bottom_up is False else "BOTTOM-UP"
        _add_history(new.header, record)
        return new
    old = original.hdus[frame.series]
    header = old.header.copy()
    _add_history(header, record)
    same_dtype = values.dtype == original.scalings[frame.series].dtype
    if not same_dtype:
        for card in SCALING_CARDS:
            header.remove(card, ignore_missing=True)
    new = _hdu_like(old, _to_stored(original, frame, values), header)
    # astropy drops EXTEND, and the scaling too, as it takes the data to be unscaled.
    for card in sorted(filter(header.__contains__, ("EXTEND", *SCALING_CARDS)), key=header.index):
        if card not in new.header:
            new.header.insert(min(header.index(card), len(new.header)), header.cards[card])
    return new


def _add_history(header: Any, record: str) -> None:
    """Add HISTORY cards. astropy would break the text in the middle of a word."""
    text = record.encode("ascii", "replace").decode()
    for sentence in text.splitlines():
        for line in textwrap.wrap(sentence, HISTORY_COLUMNS, break_on_hyphens=False):
            header.add_history(line)


def _hdu_like(old: Any, data: np.ndarray, header: Any) -> Any:
    """Return an HDU of the class and compression of `old`. Floats are compressed losslessly."""
    if not isinstance(old, fits.CompImageHDU):
        return type(old)(data, header.copy(), do_not_scale_image_data=True)
    is_float = data.dtype.kind == "f"
    return fits.CompImageHDU(
        data,
        header.copy(),
        compression_type="GZIP_2" if is_float else old.compression_type,
        tile_shape=old.tile_shape,
        quantize_level=0,
        do_not_scale_image_data=True,
    )


CODEC = Codec(read, write, adapt=adapt)
