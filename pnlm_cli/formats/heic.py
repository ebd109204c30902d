"""Read HEIC.

pi-heif decodes the primary image. Its ICC profile or colour encoding, EXIF and XMP are carried
over. HEIC is not written, because no encoder has a suitable licence.
"""

import numpy as np
import pi_heif

from ..picture import Cicp, Input, Metadata, Picture, plain_frame


def read(source: Input) -> Picture:
    """Decode the primary image at its own depth, and list the file's other contents as losses."""
    file = pi_heif.open_heif(source.file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = file[file.primary_index]
    source.admit(*image.size[::-1])
    info = image.info
    pi_heif.set_orientation(info)  # libheif has already rotated the pixels, so EXIF is reset.
    bits = info["bit_depth"]
    frame = plain_frame(np.array(image), peak=2**bits - 1 if bits % 8 else None)
    frame.premultiplied = image.premultiplied_alpha
    exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0")
    metadata = Metadata(icc=info.get("icc_profile"), exif=exif or None, xmp=info.get("xmp"))
    if (nclx := info.get("nclx_profile")) and not metadata.icc:
        cicp = Cicp(nclx["color_primaries"], nclx["transfer_characteristics"])
        metadata.cicp = None if cicp.is_like_srgb else cicp
    extras = {
        f"{len(file) - 1} further image(s)": len(file) > 1,
        "the depth map": info.get("depth_images"),
        "gain maps and mattes": info.get("aux"),
        "IPTC or other metadata": info.get("metadata"),
    }
    losses = [name for name, is_present in extras.items() if is_present]
    return Picture(source.name, "HEIC", [frame], metadata, lossy=True, losses=losses)
