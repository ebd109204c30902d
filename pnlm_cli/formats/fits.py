"""FITS, through astropy. Image HDUs are denoised; tables, masks and error maps are copied."""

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

STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BAYER = "RGGB", "BGGR", "GRBG", "GBRG"
# Names of extensions that describe the image, and are none themselves.
NO_PICTURES = re.compile(
    r"DQ|MASK|FLAG|BPM|ERR|UNCERT|SIGMA|VAR|WEIGHT|WHT|WMAP|CON|CTX|SEG|SAMP|TIME|AREA|WCSDVARR|D2IMARR|WAVE|QUAL"
)
TYPE_CARDS = "BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"
HISTORY = f"Denoised with pnlm {__version__}"

log.setLevel(logging.CRITICAL)  # it would print to stdout


class Original(NamedTuple):
    hdus: Any
    scalings: dict[int, Scaling]


def read(source: Input) -> Picture:
    path = source.path
    if (
        source.file.read(2) == b"\x1f\x8b"
    ):  # planes are read in any order, which gzip does not allow
        path = str(source.resources.enter_context(scratch_file("fits")))
        with gzip.open(source.path) as packed, open(path, "wb") as plain:
            shutil.copyfileobj(packed, plain)
    hdus = source.resources.enter_context(
        fits.open(path, do_not_scale_image_data=True, lazy_load_hdus=False)
    )
    _check_is_whole(hdus, os.path.getsize(path))
    picture = Picture(source.name, "FITS", [], native=Original(hdus, {}))
    picture.metadata.others = ["the header's cards", *(["the other HDUs"] if len(hdus) > 1 else [])]
    copied = []
    for number, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape):
            if number and NO_PICTURES.search(hdu.name) and hdu.name != "COMPRESSED_IMAGE":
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


def _check_is_whole(hdus: Any, size: int) -> None:
    last = hdus[-1].fileinfo()
    block = 2880
    left_over = size - last["datLoc"] - last["datSpan"]
    is_compressed = isinstance(hdus[-1], fits.CompImageHDU)
    if size < last["datLoc"] + (last["datSpan"] - block if is_compressed else hdus[-1].size):
        raise ValueError("it ends early")
    if left_over > 0:
        with open(hdus.filename(), "rb") as file:
            file.seek(size - left_over)
            if file.read(8) == b"XTENSION":
                raise ValueError("it ends in the middle of a header")


def _add_frames(picture: Picture, source: Input, number: int, hdu: Any) -> None:
    header, (*leading, height, width) = hdu.header, hdu.shape
    source.admit(height, width)
    source.admit_planes(len(picture.frames) + math.prod(leading))
    stored = np.dtype(STORED[header["BITPIX"]])
    blank = header.get("BLANK") if stored.kind != "f" else None
    scaling = Scaling(stored, header.get("BSCALE", 1), header.get("BZERO", 0), blank)
    picture.native.scalings[number] = scaling
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pattern not in ("", "NONE", *BAYER):
        cause = f"has the colour pattern {pattern}, and pnlm knows only Bayer's"
        raise UserError(source.name, cause, "debayer it first")
    is_rgb = leading == [3] and header.get("CTYPE3", "RGB").strip() in ("RGB", "")

    def planes(position: tuple[int, ...]) -> np.ndarray:
        with decoding(source.name, "FITS"):
            values = scaling.values(np.asarray(hdu.section[(*position, ...)]))
            return np.moveaxis(values.reshape(-1, height, width), 0, -1)

    picture.series[number] = Series("" if is_rgb else "Q" * len(leading))
    for position in [()] if is_rgb else np.ndindex(*leading):
        frame = Frame(
            shape=(height, width, 3 if is_rgb else 1),
            dtype=scaling.dtype,
            read=partial(planes, position),
            colour="rgb" if is_rgb else "grey",
            no_data=scaling.no_data,
            mosaic=True if pattern in BAYER and not is_rgb else None,
            series=number,
            position=position,
        )
        picture.frames.append(frame)


def adapt(picture: Picture, name: str) -> Picture:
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
    hdus = _renewed(picture, pixels) if picture.native else _new(picture, pixels)
    has_checksums = picture.native and any(_has_checksum(hdu) for hdu in picture.native.hdus)
    with scratch_file("fits") as path:  # astropy wants a file that it has opened itself
        hdus.writeto(path, output_verify="ignore", overwrite=True, checksum=bool(has_checksums))
        with path.open("rb") as written, _packing(file, encoding) as out:
            shutil.copyfileobj(written, out)


def _has_checksum(hdu: Any) -> bool:
    table = getattr(hdu, "_bintable", None) or hdu
    return any(card in each.header for card in ("CHECKSUM", "DATASUM") for each in (hdu, table))


def _packing(file: IO[bytes], encoding: Encoding) -> Any:
    if encoding.name.lower().endswith(".gz"):
        return gzip.GzipFile("", "wb", 9 if encoding.small else 1, file, mtime=0)
    return contextlib.nullcontext(file)


def _stacked(frames: list[Frame], pixels: Pixels) -> np.ndarray:
    height, width, samples = frames[0].shape
    values = np.empty((len(frames), samples, height, width), frames[0].dtype)
    for planes in values:
        planes[...] = np.moveaxis(next(pixels), -1, 0)
    return values


def _new(picture: Picture, pixels: Pixels) -> Any:
    height, width, samples = picture.frames[0].shape
    leading = array_shape(picture)[: -3 if samples > 1 else -2]
    shape = (*leading, *([samples] if samples > 1 else []), height, width)
    hdu = fits.PrimaryHDU(_stacked(picture.frames, pixels).reshape(shape))
    hdu.header.add_history(HISTORY)
    return fits.HDUList([hdu])


def _renewed(picture: Picture, pixels: Pixels) -> Any:
    hdus = list(picture.native.hdus)
    for number, members in groupby(picture.frames, lambda frame: frame.series):
        old, scaling, frames = hdus[number], picture.native.scalings[number], list(members)
        values, header = _stacked(frames, pixels).reshape(old.shape), old.header.copy()
        header.add_history(HISTORY)
        keeps_its_type = values.dtype == scaling.dtype
        if not keeps_its_type:
            for card in TYPE_CARDS:
                header.remove(card, ignore_missing=True)
            if frames[0].no_data is not None and values.dtype.kind == "f":
                values[values == frames[0].no_data] = np.nan
        data = scaling.as_stored(values) if keeps_its_type else values
        hdus[number] = new = _like(old, data, header)
        for card in TYPE_CARDS if keeps_its_type else ():  # astropy has taken the data as unscaled
            if card in header and card not in new.header:
                new.header.insert(min(header.index(card), len(new.header)), header.cards[card])
    return fits.HDUList(hdus)


def _like(old: Any, data: np.ndarray, header: Any) -> Any:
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
