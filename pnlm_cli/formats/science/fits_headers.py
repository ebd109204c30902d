"""Interpret FITS headers: the sizes that they claim, their row order, and what each HDU holds."""

import contextlib
import math
import os
import re
from collections.abc import Sequence
from typing import IO, Any

from astropy.io import fits

from ..picture import Input
from .fits_data import BLOCK_BYTES

# ESO, OGIP and Starlink class an HDU by HDUCLAS2, Rubin by EXTTYPE, the Dark Energy Survey by
# DES_EXT, and NOIRLab by PRODTYPE.
CLASS_CARDS = "HDUCLAS2", "EXTTYPE", "DES_EXT", "PRODTYPE"
SCIENCE_CLASSES = "DATA", "IMAGE", "SCI", "SCIENCE", "TOTAL", "NET"
# The value of each of these cards is the name of another extension.
SCIENCE_LINKS = "SCIDATA", "FLUXEXT"
AUXILIARY_LINKS = "ERRDATA", "QUALDATA", "CONFDATA", "ERREXT", "MASKEXT"
_AUXILIARY_WORD = re.compile(
    r"""
    (SCI|FLUX|DATA|PIX|PIXEL|GROUP|BAD|BADPIX|BADPIXEL|BP|BIT|DQ|INV|INVERSE|I)?
    ( ERR|ERROR|UNC|UNCERT|UNCERTAINTY|UNCERTAINTIES|SIGMA|STD|STDEV|STDDEV|RMS|NOISE
    | VAR|VARIANCE|COVAR|COVARIANCE|STAT|WEIGHT|WHT|WGT|WT|CONF|CONFIDENCE
    | DQ|QUAL|QUALITY|MASK|MSK|FLAG|FLG|BPM|BADPIX|BADPIXEL|CTX|CONTEXT|SEGMENTATION
    | COVERAGE|EXPTIME|WAVELENGTH|WCSDVARR|IMARR
    )S?(MAP|IMG|IMAGE|BITS)?
    | (W|EXP|EXPOSURE|SEG|COV|WAVE|TIME|AREA)MAP
    """,
    re.VERBOSE,
)
# These words also qualify or number science images, as in TIME_SERIES and EXPOSURE2, so they count
# only at the very end of a name.
_AUXILIARY_ENDING = re.compile(r"(?<![A-Z])(TIME|AREA|WAVE|SAMP|CON|SEG|SIG|COV|EXPOSURE|PSF)$")


def admit_sizes(source: Input, file: IO[bytes]) -> None:
    """Refuse an absurd or truncated HDU. astropy seeks past the data as soon as it has a header."""
    end, start = file.seek(0, os.SEEK_END), 0
    while file.seek(start) < end and (not start or file.read(8) == b"XTENSION"):
        file.seek(start)
        try:
            header = fits.Header.fromfile(file, padding=False)
        except (OSError, ValueError, EOFError):
            raise ValueError("it ends in the middle of a header") from None
        lengths = _axis_lengths(header, "NAXIS")
        if header.get("ZIMAGE"):
            _admit_image(source, _axis_lengths(header, "ZNAXIS"))
        elif text_of(header, "XTENSION") in ("", "IMAGE"):
            _admit_image(source, lengths)
        if header.get("GROUPS") and lengths[:1] == [0]:  # This marks random groups.
            del lengths[0]
        count = header.get("PCOUNT", 0) + math.prod(lengths) if lengths else 0
        size = abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * count
        if min([size, *lengths]) < 0:
            raise ValueError("it states a negative size")
        if file.tell() + size > end:
            raise ValueError("it ends early")
        start = -(-(file.tell() + size) // BLOCK_BYTES) * BLOCK_BYTES


def _axis_lengths(header: Any, keyword: str) -> list[int]:
    return [int(header[f"{keyword}{axis + 1}"]) for axis in range(header.get(keyword, 0))]


def _admit_image(source: Input, lengths: list[int]) -> None:
    if len(lengths) >= 2 and min(lengths) > 0:
        width, height, *leading = lengths
        source.admit(height, width)
        source.admit_planes(math.prod(leading))


def text_of(header: Any, keyword: str) -> str:
    """Return a card's text in upper case. It is empty if the card is missing or malformed."""
    with contextlib.suppress(fits.VerifyError):
        if isinstance(value := header.get(keyword), str):
            return value.strip().upper()
    return ""


def is_bottom_up(header: Any, primary: Any) -> bool:
    """Return whether an image's first row is its lowest, as it is unless ROWORDER denies that."""
    order = text_of(header, "ROWORDER") or text_of(primary, "ROWORDER")
    return _words(order) != ["TOP", "DOWN"]


def find_auxiliary(headers: Sequence[Any]) -> list[bool]:
    """Return for each HDU whether it describes another image, as errors, weights and masks do.

    The HDU's own class decides. Without one, the links between the HDUs do, and then its name.
    """
    names = [text_of(header, "EXTNAME") for header in headers]
    science, auxiliary = (
        {text_of(header, card) for header in headers for card in cards} & set(names) - {""}
        for cards in (SCIENCE_LINKS, AUXILIARY_LINKS)
    )

    def is_auxiliary(header: Any, name: str) -> bool:
        for stated in (text_of(header, card) for card in CLASS_CARDS):
            if stated in SCIENCE_CLASSES or _has_auxiliary_word(stated):
                return stated not in SCIENCE_CLASSES
        if name in science | auxiliary:
            return name not in science
        if text_of(header, "SCIDATA") in science:
            return True
        has_own_errors = text_of(header, "ERRDATA") in auxiliary
        return not has_own_errors and _has_auxiliary_word(name)

    return list(map(is_auxiliary, headers, names))


def _words(text: str) -> list[str]:
    return re.findall("[A-Z]+", text)


def _has_auxiliary_word(text: str) -> bool:
    return any([_AUXILIARY_ENDING.search(text), *map(_AUXILIARY_WORD.fullmatch, _words(text))])
