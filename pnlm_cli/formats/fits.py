"""Read and write FITS.

astropy decodes and encodes the data. Image HDUs are denoised, and keep their header cards, scaling
and tile compression. Tables, masks and error maps are copied unchanged.
"""

import contextlib
import gzip
import logging
import math
import os
import re
import shutil
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np
from astropy import log
from astropy.io import fits

from pnlm import __version__

from ..messages.errors import UserError, decoding
from ..picture import Encoding, Frame, Input, Picture, Pixels, Series
from ..write.atomic import scratch_file
from .npy import array_shape
from .scaling import Scaling

BITPIX_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BAYER_PATTERNS = "RGGB", "BGGR", "GRBG", "GBRG"
# Extensions with these names hold masks, errors or other data about an image, and are only copied.
AUXILIARY_EXTENSIONS = re.compile(
    r"DQ|MASK|FLAG|BPM|ERR|UNCERT|SIGMA|VAR|WEIGHT|WHT|WMAP|CON|CTX|SEG|SAMP|TIME|AREA|WCSDVARR|D2IMARR|WAVE|QUAL"
)
SCALING_CARDS = "BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"
GZIP_MAGIC = b"\x1f\x8b"
BLOCK_BYTES = 2880  # Every header and data unit is padded to a multiple of this.
HISTORY = f"Denoised with pnlm {__version__}"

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
    hdus = source.resources.enter_context(
        fits.open(path, do_not_scale_image_data=True, lazy_load_hdus=False)
    )
    _check_not_truncated(hdus, os.path.getsize(path))
    picture = Picture(source.name, "FITS", [], native=Original(hdus, {}))
    picture.metadata.others = ["the header's cards", *(["the other HDUs"] if len(hdus) > 1 else [])]
    copied = []
    for number, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape):
            if number and AUXILIARY_EXTENSIONS.search(hdu.name) and hdu.name != "COMPRESSED_IMAGE":
                copied.append(hdu.name)
            else:
                _add_frames(picture, source, number, hdu)
    if not picture.frames:
        raise UserError(
            source.name, "holds no image of two axes or more", "give a FITS file with one"
        )
    if copied:
        picture.warnings.append(
            f"{', '.join(dict.fromkeys(copied))} is copied, and describes the noisy image"
        )
    return picture


def _check_not_truncated(hdus: Any, size: int) -> None:
    """Raise ValueError if a file of `size` bytes ends within its last HDU or a further header."""
    last = hdus[-1].fileinfo()
    trailing_bytes = size - last["datLoc"] - last["datSpan"]
    is_compressed = isinstance(hdus[-1], fits.CompImageHDU)
    if size < last["datLoc"] + (last["datSpan"] - BLOCK_BYTES if is_compressed else hdus[-1].size):
        raise ValueError("it ends early")
    if trailing_bytes > 0:
        with open(hdus.filename(), "rb") as file:
            file.seek(size - trailing_bytes)
            if file.read(8) == b"XTENSION":
                raise ValueError("it ends in the middle of a header")


def _add_frames(picture: Picture, source: Input, number: int, hdu: Any) -> None:
    """Append the planes of the HDU with index `number` to the picture, as one series.

    A (3, height, width) cube is one RGB frame, unless CTYPE3 gives its third axis another meaning.
    Any other array gives (height, width, 1) frames.
    """
    header, (*leading, height, width) = hdu.header, hdu.shape
    source.admit(height, width)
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

    picture.series[number] = Series("" if is_rgb else "Q" * len(leading))
    for position in [()] if is_rgb else np.ndindex(*leading):
        frame = Frame(
            shape=(height, width, 3 if is_rgb else 1),
            dtype=scaling.dtype,
            read=partial(read_frame, position),
            colour="rgb" if is_rgb else "grey",
            no_data=scaling.no_data,
            mosaic=True if pattern in BAYER_PATTERNS and not is_rgb else None,
            series=number,
            position=position,
        )
        picture.frames.append(frame)


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse float16, and warn that tile-compressed floats are not quantised again."""
    if picture.frames[0].dtype == np.float16:
        raise UserError(name, "FITS cannot hold float16", "give --dtype float32")
    original = picture.native
    for number, frames in groupby(picture.frames if original else (), lambda frame: frame.series):
        is_quantised = (
            isinstance(original.hdus[number], fits.CompImageHDU) and next(frames).dtype.kind == "f"
        )
        if is_quantised:
            note = (
                "its floats are compressed without loss, as quantising them would add noise again"
            )
            return replace(picture, warnings=[*picture.warnings, note])
    return picture


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the HDUs, with new checksums if the input had any."""
    hdus = _replace_hdu_data(picture, pixels) if picture.native else _build_hdus(picture, pixels)
    has_checksums = picture.native and any(_has_checksum(hdu) for hdu in picture.native.hdus)
    with scratch_file("fits") as path:  # astropy needs a file that it has opened itself.
        hdus.writeto(path, output_verify="ignore", overwrite=True, checksum=bool(has_checksums))
        with path.open("rb") as written, _compress_if_gz(file, encoding) as out:
            shutil.copyfileobj(written, out)


def _has_checksum(hdu: Any) -> bool:
    """Return whether an HDU, or the table that holds its compressed tiles, has a checksum card."""
    table = getattr(hdu, "_bintable", None) or hdu
    return any(card in each.header for card in ("CHECKSUM", "DATASUM") for each in (hdu, table))


def _compress_if_gz(file: IO[bytes], encoding: Encoding) -> Any:
    """Return a context that gives `file`, wrapped in gzip if the output's name ends in .gz."""
    if encoding.name.lower().endswith(".gz"):
        return gzip.GzipFile("", "wb", 9 if encoding.small else 1, file, mtime=0)
    return contextlib.nullcontext(file)


def _stack_frames(frames: list[Frame], pixels: Pixels) -> np.ndarray:
    """Take one array from `pixels` for each frame, and return (frames, samples, height, width)."""
    height, width, samples = frames[0].shape
    values = np.empty((len(frames), samples, height, width), frames[0].dtype)
    for planes in values:
        planes[...] = np.moveaxis(next(pixels), -1, 0)
    return values


def _build_hdus(picture: Picture, pixels: Pixels) -> Any:
    """Return an HDU list with one primary HDU, for a picture from another format."""
    height, width, samples = picture.frames[0].shape
    leading = array_shape(picture)[: -3 if samples > 1 else -2]
    shape = (*leading, *([samples] if samples > 1 else []), height, width)
    hdu = fits.PrimaryHDU(_stack_frames(picture.frames, pixels).reshape(shape))
    hdu.header.add_history(HISTORY)
    return fits.HDUList([hdu])


def _replace_hdu_data(picture: Picture, pixels: Pixels) -> Any:
    """Return the input's HDU list, with the data of each denoised HDU replaced."""
    hdus = list(picture.native.hdus)
    for number, members in groupby(picture.frames, lambda frame: frame.series):
        old, scaling, frames = hdus[number], picture.native.scalings[number], list(members)
        values, header = _stack_frames(frames, pixels).reshape(old.shape), old.header.copy()
        header.add_history(HISTORY)
        same_dtype = values.dtype == scaling.dtype
        if not same_dtype:
            for card in SCALING_CARDS:
                header.remove(card, ignore_missing=True)
            if frames[0].no_data is not None and values.dtype.kind == "f":
                values[values == frames[0].no_data] = np.nan
        data = scaling.to_stored(values) if same_dtype else values
        hdus[number] = new = _hdu_like(old, data, header)
        # astropy has taken the data as unscaled and dropped these cards, so they are put back.
        for card in SCALING_CARDS if same_dtype else ():
            if card in header and card not in new.header:
                new.header.insert(min(header.index(card), len(new.header)), header.cards[card])
    return fits.HDUList(hdus)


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
