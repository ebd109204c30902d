"""The table of formats: how each is recognised, what it can hold, and which module has it."""

import importlib
import os
import re
import zlib
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

from pnlm.options import DEPTHS

from ..messages.errors import UserError, importing_extra

if TYPE_CHECKING:
    from .interface import Codec

MAX_PIXELS = 1_000_000_000
HEAD_BYTES = 1024


@dataclass(frozen=True)
class Format:
    """One file format. `signature` is a regular expression for the first bytes of its files."""

    name: str
    module: str  # It has an `interface.Codec` named `CODEC`, and is imported on first use.
    extensions: str
    signature: bytes
    bits: int | None = None  # This is its greatest depth. None allows any dtype and many pages.
    holds: str = ""  # The words are alpha, cmyk, and the names of the fields of `Metadata`.
    longest_side: int = 2**31 - 1
    extra: str | None = None
    written_as: str | None = None  # If it cannot be written, this extension takes its place.
    only_from_itself: bool = False
    stack: str = "planes"  # Its files get this stack mode by default.
    # `batch` passes over such a file with a warning if it cannot try it, because an extra is
    # missing or the name of its output is taken. For the other formats, that is an error.
    is_skippable: bool = True
    is_container: bool = False  # True for the video containers.

    @property
    def extension(self) -> str:
        return self.extensions.split()[0]

    def ignores(self, flag: str, name: str) -> bool:
        """Return whether --quality or --small has no effect on an output of this name."""
        has_both = self.is_container or self.name in ("WebP", "AVIF", "JPEG XL")
        if flag == "--quality":
            return not (has_both or self.name == "JPEG")
        return not (has_both or self.name in ("PNG", "TIFF") or name.lower().endswith(".gz"))

    @property
    def depths(self) -> tuple[int, ...]:
        """The values of --depth that it can hold. A raw file keeps the sensor's own."""
        if self.name in ("PNG", "Raw"):
            return (8, 16) if self.name == "PNG" else ()
        return tuple(depth for depth in DEPTHS if depth <= (self.bits or 16))

    @property
    def holds_record(self) -> bool:
        """Whether an output always has a place for the record of how it was denoised."""
        return self.name not in ("BMP", "NPY") and not self.is_video

    @property
    def is_video(self) -> bool:
        return self.is_container or self.name == "Y4M"

    def load(self, file_name: str) -> "Codec":
        """Import the format's codec. An error about a missing extra names `file_name`."""
        with importing_extra(file_name, self.extra or "all"):
            return importlib.import_module(f"{__package__}.{self.module}").CODEC


def _container(name: str, extensions: str, signature: bytes) -> Format:
    return Format(
        name,
        "video.container",
        extensions,
        signature,
        extra="video",
        only_from_itself=True,
        stack="time",
        is_container=True,
    )


_PHOTO = "icc exif xmp"
_HDR = "cicp light_level mastering_display"
_RAW = (
    "dng 3fr arw cr2 cr3 crw dcr erf fff iiq kdc mef "
    "mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw"
)
# fmt: off
_ROWS = [
    Format("PNG", "photo.png", "png", rb"\x89PNG\r\n\x1a\n",
           bits=16, holds=f"{_PHOTO} {_HDR} alpha dpi text", is_skippable=False),
    Format("Raw", "raw.raw", _RAW,
           rb"FUJIFILMCCD|IIR[OS]|IIU\0|\0MRM|....ftypcrx |II\*\0....CR\x02",
           bits=16, extra="raw", only_from_itself=True),
    Format("TIFF", "tiff.tiff", "tif tiff btf tf8", rb"II[*+]\0|MM\0[*+]",
           holds=f"{_PHOTO} alpha cmyk dpi text", is_skippable=False),
    Format("JPEG", "photo.jpeg", "jpg jpeg jpe jfif", rb"\xff\xd8\xff",
           bits=8, holds=f"{_PHOTO} cmyk dpi text", longest_side=65500, is_skippable=False),
    Format("WebP", "photo.webp", "webp", rb"RIFF....WEBP",
           bits=8, holds=f"{_PHOTO} alpha", longest_side=16383, is_skippable=False),
    Format("BMP", "photo.bmp", "bmp dib", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
           bits=8, holds="alpha dpi", is_skippable=False),
    Format("PNM", "photo.pnm", "pnm pgm ppm pbm", rb"P[1-6]\s+[#\d]",
           bits=16, holds="text", is_skippable=False),
    Format("NPY", "science.npy", "npy", rb"\x93NUMPY", holds="alpha cmyk", is_skippable=False),
    Format("AVIF", "photo.heif.avif", "avif", rb"....ftyp(avi[fs]|m[is]f1(....){1,6}avi[fs])",
           bits=12, holds=f"{_PHOTO} {_HDR} alpha", longest_side=65536),
    Format("JPEG XL", "photo.jpeg_xl.jpeg_xl", "jxl", rb"\xff\x0a|\0\0\0\x0cJXL ",
           bits=16, holds=f"{_PHOTO} alpha cicp intensity_target"),
    Format("HEIC", "photo.heif.heic", "heic heif hif", rb"....ftyp(he[iv][cxms]|m[is]f1)",
           extra="heif", written_as="png"),
    Format("FITS", "science.fits", "fits fit fts fits.gz fits.fz fz", rb"SIMPLE  =", extra="fits"),
    Format("NIfTI", "science.nifti", "nii nii.gz", rb".{344}n\+1\0|....n\+2\0",
           extra="nifti", stack="series"),
    Format("ND2", "microscopy.nd2", "nd2", rb"\xda\xce\xbe\x0a",
           extra="microscopy", written_as="ome.tif"),
    Format("CZI", "microscopy.czi", "czi", rb"ZISRAWFILE",
           extra="microscopy", written_as="ome.tif"),
    Format("LIF", "microscopy.lif", "lif", rb"\x70\0\0\0....\x2a",
           extra="microscopy", written_as="ome.tif"),
    Format("Y4M", "video.y4m", "y4m", rb"YUV4MPEG2 ", only_from_itself=True, stack="time"),
    _container("MOV", "mov", rb"....(ftypqt  |moov|mdat|wide)"),
    _container("MP4", "mp4 m4v", rb"....ftyp"),
    _container("WebM", "webm", rb"\x1aE\xdf\xa3.{,40}\x42\x82.{1,8}webm"),
    _container("MKV", "mkv", rb"\x1aE\xdf\xa3"),
    _container("AVI", "avi", rb"RIFF....AVI "),
]
# fmt: on
FORMATS = {row.name: row for row in _ROWS}
EXTENSIONS = {extension: row for row in _ROWS for extension in row.extensions.split()}
RAW, Y4M = FORMATS["Raw"], FORMATS["Y4M"]
WRITABLE = {
    extension: row
    for extension, row in EXTENSIONS.items()
    if not row.written_as and (row is not RAW or extension == RAW.extension)
}
USUAL_EXTENSIONS = ", ".join(row.extension for row in _ROWS if not row.written_as)


def extension_of(name: str) -> str:
    """Return a name's extension in lower case, with both parts of one such as "nii.gz"."""
    stem, last = os.path.splitext(name.lower())
    both = os.path.splitext(stem)[1][1:] + last
    return both if both in EXTENSIONS else last[1:]


def recognise(file: IO[bytes], name: str = "") -> Format | None:
    """Recognise a file by its content. Most raw files look like TIFFs, so their name counts too."""
    head = file.read(HEAD_BYTES)
    file.seek(0)
    rows = _ROWS
    if head.startswith(b"\x1f\x8b"):
        rows = [row for row in _ROWS if ".gz" in row.extensions]
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
        except zlib.error:
            return None
    found = next((row for row in rows if re.match(row.signature, head, re.DOTALL)), None)
    could_be_raw = bool(head) and found in (None, FORMATS["TIFF"])
    return RAW if could_be_raw and EXTENSIONS.get(extension_of(name)) is RAW else found


def choose_output_format(target: str, chosen: str | None, source: str = "") -> Format | None:
    """Return the format that `chosen` or the name asks for. None means the input's own."""
    suffix = chosen or extension_of(target)
    if suffix in WRITABLE:
        return WRITABLE[suffix]
    if suffix in EXTENSIONS:
        row = EXTENSIONS[suffix]
        remedy = f"write a .{row.written_as or row.extension} instead"
    elif suffix in ("", extension_of(source)):
        return None
    else:
        remedy = f"use one of {USUAL_EXTENSIONS}, or --format"
    raise UserError(target, f"pnlm does not write .{suffix} files", remedy)
