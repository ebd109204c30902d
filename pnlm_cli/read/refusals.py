"""Files that pnlm does not read, and the way out for each."""

import re
import shlex
from typing import NamedTuple

from .. import formats
from ..messages.errors import UserError

_VIDEO = (
    "send it through ffmpeg: ffmpeg -i {name} -f yuv4mpegpipe -strict -1 - | pnlm denoise - - | "
    "ffmpeg -i - -i {name} -map 0:v -map '1:a?' -c:a copy clean.mp4"
)
_BIO_FORMATS = "convert it with Bio-Formats: bfconvert {name} converted.ome.tif"
_MAGICK = "convert it with ImageMagick: magick {name} converted.tif"
_FLOATS = "convert it with OpenImageIO: oiiotool {name} -d float -o converted.tif"


class Foreign(NamedTuple):
    kind: str
    extensions: str
    signature: bytes | None
    remedy: str


FOREIGN = [
    Foreign(
        "a video",
        "mp4 m4v mov avi mkv webm mts mpg wmv",
        rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3",
        _VIDEO,
    ),
    Foreign(
        "DICOM",
        "dcm dicom ima",
        rb".{128}DICM",
        "convert its folder to NIfTI: dcm2niix -z y FOLDER",
    ),
    Foreign("OpenEXR", "exr", rb"v/1\x01", _FLOATS),
    Foreign("a Radiance picture", "pic", rb"#\?R(ADIANCE|GBE)", _FLOATS),
    Foreign("a Gatan file", "dm3 dm4", None, _BIO_FORMATS),
    Foreign(
        "a microscope's file",
        "mrc oib oif oir vsi ims zvi dv lsm stk",
        rb".{208}MAP ",
        _BIO_FORMATS,
    ),
    Foreign(
        "HDF5", "h5 hdf5 nc mat", rb"\x89HDF", "save the array with numpy.save, or as a Zarr store"
    ),
    Foreign(
        "a volume",
        "hdr img mgz mnc nrrd mha",
        rb"NRRD",
        "convert it to one .nii file, as 3D Slicer can",
    ),
    Foreign("XISF", "xisf", rb"XISF", "save it as FITS"),
    Foreign("a PDF", "pdf", rb"%PDF", "take its images out: pdfimages -all {name} page"),
    Foreign("a picture", "gif psd jp2 j2k tga xcf ico", rb"GIF8|8BPS|\0\0\0\x0cjP  ", _MAGICK),
]


def refusal(name: str, head: bytes) -> UserError:
    """For a file of no known format, which begins with `head`."""
    if not head:
        return UserError(name, "is empty", "restore it from a good copy")
    extension = formats.extension(name)
    for kind, extensions, signature, remedy in FOREIGN:
        if extension in extensions.split() or (signature and re.match(signature, head, re.DOTALL)):
            cause = f"is {kind}, which pnlm does not read as it is"
            return UserError(name, cause, remedy.format(name=shlex.quote(name)))
    remedy = f"convert it to one of {', '.join(formats.FORMATS)}"
    return UserError(name, "is not an image that pnlm reads", remedy)
