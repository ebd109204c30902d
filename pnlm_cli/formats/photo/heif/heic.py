"""Read HEIC.

pi-heif decodes the primary image, cropped and upright. Its ICC profile, colour encoding, HDR
metadata, EXIF and XMP are carried over. HEIC is not written, because no encoder has a suitable
licence.
"""

import numpy as np
import pi_heif

from ...interface import Codec
from ...metadata import xmp
from ...picture import Input, Picture, plain_frame
from . import heif


def read(source: Input) -> Picture:
    """Decode the primary image at its own depth, and list the file's other contents as losses."""
    contents = heif.Contents(source)
    file = pi_heif.open_heif(contents.data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = file[file.primary_index]
    source.admit(*image.size[::-1])
    info = image.info
    pi_heif.set_orientation(info)  # libheif has already rotated the pixels, so EXIF is reset.
    bits = info["bit_depth"]
    frame = plain_frame(np.array(image), peak=2**bits - 1 if bits % 8 else None)
    frame.premultiplied = image.premultiplied_alpha
    metadata = contents.metadata(
        info.get("icc_profile"), info.get("exif"), xmp.upright(info.get("xmp"))
    )
    return Picture(source.name, "HEIC", [frame], metadata, lossy=True, losses=contents.losses())


CODEC = Codec(read)
