"""Read the Netpbm formats PBM, PGM and PPM, and write their binary forms.

They are parsed here, because Pillow rescales to its own maxval and reduces 16-bit colour to 8 bits.
The maxval and the header's comments are carried over.
"""

import re
from typing import IO

import numpy as np

from ...messages.errors import UserError
from ..interface import Codec
from ..picture import Encoding, Input, Metadata, Picture, Pixels, plain_frame
from ..table import extension_of

# This matches one number of the header, after any white space and comments.
_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,100})"


def read(source: Input) -> Picture:
    """Decode the file's one image, and refuse a file that holds several."""
    head = source.file.read(1 << 16)
    # P1, P2 and P3 are PBM, PGM and PPM as text, and P4, P5 and P6 are the same in binary.
    kind = head[1] - ord("0")
    bilevel, samples = kind in (1, 4), 3 if kind in (3, 6) else 1
    if not (header := re.match(b"P." + _NUMBER * (3 - bilevel) + rb"\s", head)):
        raise ValueError("bad header")
    width, height, peak = (*map(int, header.groups()), 1)[:3]
    source.admit(height, width)
    source.file.seek(header.end())
    data, count = source.file.read(), height * width * samples
    stored = np.dtype(">u2" if peak > 255 else "u1")
    if kind == 1:
        values = np.frombuffer(re.sub(rb"\s", b"", data), stored, count) - ord("0")
    elif kind < 4:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", data).split()).astype(np.int64)
    else:
        values = np.frombuffer(data, stored, height * -(-width // 8) if bilevel else count)
        if data[values.nbytes :].strip()[:1] == b"P":
            raise UserError(
                source.name, "holds several images, which would be lost", "split it first"
            )
        if bilevel:
            values = np.unpackbits(values.reshape(height, -1), axis=1, count=width)
    if not 0 < peak < 65536 or values.min() < 0 or values.max() > peak:
        raise ValueError("samples beyond the stated maximum")
    pixels = (1 - values if bilevel else values).astype(stored.newbyteorder("="))
    frame = plain_frame(
        pixels.reshape(height, width, samples), peak=None if peak in (255, 65535) else peak
    )
    comments = b"\n".join(re.findall(rb"# ?([^\r\n]*)", header[0])).decode(errors="replace")
    return Picture(
        source.name, "PNM", [frame], Metadata(text={"Comment": comments} if comments else {})
    )


def _promised_kind(picture: Picture, name: str) -> str:
    """Return "pbm", "pgm" or "ppm" if the name promises that, unless it is the input's name too."""
    extension = extension_of(name)
    is_promise = extension in ("pbm", "pgm", "ppm") and extension != extension_of(picture.name)
    return extension if is_promise else ""


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse colour in a .pgm, and anything but black and white in a .pbm."""
    frame, kind = picture.frames[0], _promised_kind(picture, name)
    if (kind == "pgm" and frame.shape[2] > 1) or (kind == "pbm" and not frame.bilevel):
        content, remedy = ("colour", ".ppm") if frame.shape[2] > 1 else ("shades of grey", ".pgm")
        raise UserError(name, f"a .{kind} cannot hold {content}", f"write a {remedy} instead")
    return picture


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write one (height, width, samples) frame, with the picture's text as comments."""
    frame, image = picture.frames[0], next(pixels)
    height, width, samples = frame.shape
    texts = (
        text if key == "Comment" else f"{key}: {text}"
        for key, text in picture.metadata.text.items()
    )
    lines = (line for text in (*texts, encoding.record) for line in text.splitlines())
    header = "".join(f"# {line}\n" for line in lines) + f"{width} {height}\n"
    if frame.bilevel and extension_of(encoding.name) == "pbm":  # There, 1 is black.
        file.write(f"P4\n{header}".encode() + np.packbits(image[..., 0] == 0, axis=1).tobytes())
        return
    if _promised_kind(picture, encoding.name) == "ppm":
        image, samples = np.broadcast_to(image, (height, width, 3)), 3
    peak = frame.peak or np.iinfo(frame.dtype).max
    file.write(f"P{5 if samples == 1 else 6}\n{header}{peak}\n".encode())
    file.write(np.ascontiguousarray(image, frame.dtype.newbyteorder(">")).data)


CODEC = Codec(read, write, adapt=adapt)
