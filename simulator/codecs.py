"""Lossy compression.

A codec takes a sequence of 8-bit frames (y, x, channels), and returns the last one as it is after
encoding and decoding.
"""

import io
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np
from PIL import Image

from .random_utils import Random, choice

Codec = Callable[[Sequence[np.ndarray]], np.ndarray]


def _pillow_round_trip(frames: Sequence[np.ndarray], **options: object) -> np.ndarray:
    """Encode and decode the last frame with Pillow, whose `save` gets the options."""
    image, file = Image.fromarray(frames[-1].squeeze()), io.BytesIO()
    image.save(file, **options)
    return np.atleast_3d(np.asarray(Image.open(file).convert(image.mode)))


def _ffmpeg_round_trip(
    frames: Sequence[np.ndarray], name: str, options: dict[str, str]
) -> np.ndarray:
    """Encode all frames as 4:2:0 video with the named encoder, and decode the last one."""
    import av

    layout = "rgb24" if frames[0].shape[2] == 3 else "gray"
    encoder = av.CodecContext.create(name, "w")
    encoder.time_base = Fraction(1, 25)
    encoder.height, encoder.width = frames[0].shape[:2]
    encoder.pix_fmt, encoder.thread_count, encoder.options = "yuv420p", 1, options
    packets = []
    for number, pixels in enumerate(frames):
        frame = av.VideoFrame.from_ndarray(pixels.squeeze(), layout).reformat(format="yuv420p")
        frame.pts = number
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    decoder = av.CodecContext.create(name.replace("libx", "h"), "r")
    decoded = [frame for packet in (*packets, None) for frame in decoder.decode(packet)]
    return np.atleast_3d(decoded[-1].to_ndarray(format=layout))


def jpeg(random: Random) -> Codec:
    """Draw a JPEG codec with a random quality and chroma subsampling."""
    quality = choice(random, (75, int(random.integers(55, 100)), int(random.integers(85, 100))))
    subsampling = choice(random, ("4:4:4", "4:2:2", "4:2:0", "4:2:0"))
    return partial(_pillow_round_trip, format="JPEG", quality=quality, subsampling=subsampling)


def webp(random: Random) -> Codec:
    """Draw a lossy WebP codec with a random quality."""
    return partial(
        _pillow_round_trip, format="WEBP", quality=int(random.integers(65, 98)), method=1
    )


def video(random: Random) -> Codec:
    """Draw an H.264 or MPEG-4 codec with a random quantiser."""
    quantiser = str(random.integers(2, 7))
    choices = [
        ("libx264", {"qp": str(random.integers(14, 30)), "preset": "veryfast"}),
        ("mpeg4", {"qmin": quantiser, "qmax": quantiser}),
    ]
    name, options = choice(random, choices)
    return partial(_ffmpeg_round_trip, name=name, options=options)
