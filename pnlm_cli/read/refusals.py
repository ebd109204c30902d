"""Recognise the formats that pnlm does not read, and tell the user how to convert each."""

import re
from typing import NamedTuple

from ..formats.table import FORMATS, extension_of
from ..messages import shell
from ..messages.errors import UserError

_USE_FFMPEG = "repack it without loss: ffmpeg -i {name} -c copy repacked.mkv"
_USE_BIO_FORMATS = "convert it with Bio-Formats: bfconvert {name} converted.ome.tif"
_USE_IMAGEMAGICK = "convert it with ImageMagick: magick {name} converted.tif"
_USE_OPENIMAGEIO = "convert it with OpenImageIO: oiiotool {name} -d float -o converted.tif"


class UnsupportedFormat(NamedTuple):
    """Describes how to recognise a format, and the remedy, in which {name} is the file's name."""

    kind: str
    extensions: str
    signature: bytes | None
    remedy: str


UNSUPPORTED_FORMATS = [
    UnsupportedFormat(
        "a video",
        "mts m2ts ts mpg mpeg vob wmv flv mxf ogv dv",
        rb"\0\0\x01\xba|FLV\x01|\x30\x26\xb2\x75",
        _USE_FFMPEG,
    ),
    UnsupportedFormat(
        "DICOM",
        "dcm dicom ima",
        rb".{128}DICM",
        "convert its folder to NIfTI: dcm2niix -z y FOLDER",
    ),
    UnsupportedFormat("OpenEXR", "exr", rb"v/1\x01", _USE_OPENIMAGEIO),
    UnsupportedFormat("a Radiance picture", "pic", rb"#\?R(ADIANCE|GBE)", _USE_OPENIMAGEIO),
    UnsupportedFormat("a Gatan file", "dm3 dm4", None, _USE_BIO_FORMATS),
    UnsupportedFormat(
        "a microscope's file",
        "mrc oib oif oir vsi ims zvi dv lsm stk",
        rb".{208}MAP ",
        _USE_BIO_FORMATS,
    ),
    UnsupportedFormat(
        "HDF5", "h5 hdf5 nc mat", rb"\x89HDF", "save the array with numpy.save, or as a Zarr store"
    ),
    UnsupportedFormat(
        "a volume",
        "hdr img mgz mnc nrrd mha",
        rb"NRRD",
        "convert it to one .nii file, as 3D Slicer can",
    ),
    UnsupportedFormat("XISF", "xisf", rb"XISF", "save it as FITS"),
    UnsupportedFormat("a PDF", "pdf", rb"%PDF", "take its images out: pdfimages -all {name} page"),
    UnsupportedFormat(
        "a picture", "gif psd jp2 j2k tga xcf ico", rb"GIF8|8BPS|\0\0\0\x0cjP  ", _USE_IMAGEMAGICK
    ),
]


def is_dicom(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def unsupported_format_error(name: str, head: bytes) -> UserError:
    """Return the error for a file that begins with `head` and is in no supported format."""
    if not head:
        return UserError(name, "is empty", "restore it from a good copy")
    extension = extension_of(name)
    for kind, extensions, signature, remedy in UNSUPPORTED_FORMATS:
        if extension in extensions.split() or (signature and re.match(signature, head, re.DOTALL)):
            cause = f"is {kind}, which pnlm does not read as it is"
            return UserError(
                name, cause, remedy.format(name=shell.quote(shell.file_argument(name)))
            )
    remedy = f"convert it to one of {', '.join(FORMATS)}"
    return UserError(name, "is not an image that pnlm reads", remedy)
