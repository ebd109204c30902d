"""Choose a video encoder for a container, and translate --quality into its options."""

import os
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np
from av.codec.context import Flags

from ..picture import Encoding
from .pixels import planar_format
from .reader import BOTTOM_FIELD_FIRST, ContainerReader, codec_name

DEFAULT_QUALITY = 95
LAMBDA_PER_QUANTISER = 118  # FFmpeg's own encoders take their quantiser in these units.
MOST_RATE_DENOMINATOR = 1001
ENCODER_THREADS = 4  # An encoder's result depends on their number, so --threads does not set it.
HIGHEST_RATE = 1000
FULL_RANGE = 2
UNSPECIFIED, RGB_MATRIX = 2, 0  # These are code points of ITU-T H.273.


class Encoder(NamedTuple):
    """One of FFmpeg's encoders.

    `scale` gives its rate factor or quantiser at --quality 1, 95 and 99. It is None if the encoder
    is always lossless.
    """

    name: str
    codec: str
    scale: tuple[int, int, int] | None = None
    can_be_lossless: bool = True
    codes_fields: bool = False


# The usual rate factors, such as 18 for H.264, smear the faint detail of dark footage, so the
# defaults are lower. `_options` chooses fast presets, which cost size rather than quality.
ENCODERS = [
    Encoder("libx264", "h264", (40, 12, 6), codes_fields=True),
    Encoder("libx264rgb", "h264", (40, 12, 6), codes_fields=True),
    Encoder("libx265", "hevc", (40, 12, 6)),
    Encoder("libvpx-vp9", "vp9", (60, 8, 3)),
    Encoder("libvpx", "vp8", (60, 6, 4), can_be_lossless=False),
    Encoder("libsvtav1", "av1", (60, 8, 3), can_be_lossless=False),
    Encoder("prores_ks", "prores", (31, 2, 1), can_be_lossless=False, codes_fields=True),
    Encoder("mjpeg", "mjpeg", (31, 2, 1), can_be_lossless=False),
    Encoder("mpeg4", "mpeg4", (31, 2, 1), can_be_lossless=False, codes_fields=True),
    Encoder("mpeg2video", "mpeg2video", (31, 2, 1), can_be_lossless=False, codes_fields=True),
    *(
        Encoder(name, name)
        for name in ("ffv1", "huffyuv", "ffvhuff", "utvideo", "magicyuv", "png", "qtrle", "v210")
    ),
    Encoder("rawvideo", "rawvideo"),
]
# Each container has the codecs that replace the input's, best first, and then the others that it
# takes over from another container. FFmpeg would write more, but players would not read them.
CONTAINER_CODECS = {
    "MP4": ("h264 hevc vp9", "av1 mpeg4 mpeg2video mjpeg"),
    "MOV": ("h264 hevc prores png", "mpeg4 mpeg2video mjpeg v210"),
    "MKV": ("h264 hevc vp9 ffv1", "av1 vp8 prores mpeg4 mpeg2video mjpeg"),
    "WebM": ("vp9 av1", "vp8"),
    "AVI": ("h264 ffv1", "mpeg4 mpeg2video mjpeg huffyuv ffvhuff utvideo magicyuv png v210"),
}
# Only these containers have a place for the alpha of VP8 and VP9, and only with 8-bit 4:2:0.
CONTAINERS_WITH_VPX_ALPHA = "MKV", "WebM"
PRORES_PROFILES = {"Proxy": 0, "LT": 1, "Standard": 2, "HQ": 3, "4444": 4, "XQ": 5}


class EncoderChoice(NamedTuple):
    """An encoder, and the pixel format that it is given."""

    encoder: Encoder
    pixel_format: str


def same_samples(a: str, b: str) -> bool:
    """Return whether two pixel formats have the same components, depth and chroma format."""
    try:
        return planar_format(a) == planar_format(b)
    except ValueError:
        return False


def encoder_choices(
    reader: ContainerReader, container: str, quality: int | None
) -> Iterator[EncoderChoice]:
    """Yield the ways to encode a video for a container, best first. Some may fail to open.

    The encoders that keep the pixel format come before those that need a conversion.
    """
    source, has_alpha = reader.result_format, bool(reader.components[-1].masks)
    converting = []
    for encoder in _rank_encoders(reader, container, quality):
        names = _pixel_formats(encoder, container, source)
        if exact := [name for name in names if same_samples(name, source)]:
            # A format yuvj* would stretch a limited range.
            exact.sort(key=lambda name: (name != source, name.startswith("yuvj")))
            yield EncoderChoice(encoder, exact[0])
        elif names:
            # Players know YUV best, and grey needs no more chroma than 4:2:0.
            usual = ("gray", "yuv420") if source.startswith("gray") else ("yuv",)
            names = [name for name in names if name.startswith(usual)] or names
            nearest, _ = av.codec.find_best_pix_fmt_of_list(names, source, has_alpha)
            # ProRes 4444 is read at 12 bits and written at 10, and editors need it to stay ProRes.
            if encoder.codec == codec_name(reader.stream) == "prores":
                yield EncoderChoice(encoder, nearest.name)
            else:
                converting.append(EncoderChoice(encoder, nearest.name))
    yield from converting


def _rank_encoders(reader: ContainerReader, container: str, quality: int | None) -> list[Encoder]:
    """List the encoders for a container, with the input's codec first if the quality allows."""
    own = codec_name(reader.stream) if reader.format.name != "Y4M" else None
    replacements, others = (words.split() for words in CONTAINER_CODECS[container])
    if reader.result_layout.bits > 8:  # Few devices play H.264 of more than 8 bits.
        replacements.sort(key=lambda codec: codec != "hevc")
    if "MASTERING_DISPLAY_METADATA" in reader.side_data:
        replacements.sort(key=lambda codec: codec == "vp9")  # VP9 has no place for this.
    keeps_codec = own in replacements + others or reader.format.name == container
    ranked = [
        encoder
        for codec in dict.fromkeys([*[own] * keeps_codec, *replacements])
        for encoder in ENCODERS
        if encoder.codec == codec and encoder.name in av.codecs_available
    ]
    if quality == 100:
        ranked.sort(key=lambda encoder: not encoder.can_be_lossless)
    elif quality is not None:
        ranked.sort(key=lambda encoder: encoder.scale is None)
    elif any(encoder.codec == own and encoder.scale is None for encoder in ENCODERS):
        ranked.sort(key=lambda encoder: encoder.scale is not None)
    return ranked


def _pixel_formats(encoder: Encoder, container: str, source: str) -> list[str]:
    """List the pixel formats that survive an encoder and a container. Raw video keeps `source`."""
    known = av.Codec(encoder.name, "w").video_formats or [av.VideoFormat(source)]
    names = [
        each.name
        for each in known
        # A palette, or fewer than 8 bits, cannot hold the denoised values.
        if not each.has_palette and all(component.bits >= 8 for component in each.components)
    ]
    if encoder.codec == "h264":  # Decoders return its grey as 4:2:0.
        return [name for name in names if not name.startswith("gray")]
    if encoder.scale and encoder.codec != "prores":
        has_alpha = encoder.codec in ("vp8", "vp9") and container in CONTAINERS_WITH_VPX_ALPHA
        opaque = [name for name in names if not name.startswith(("yuva", "gbrap"))]
        return opaque + ["yuva420p"] * has_alpha
    return names


def nominal_rate(reader: ContainerReader) -> Fraction:
    """Return the frame rate that the encoder is told. The timestamps do not depend on it."""
    rate = reader.rate if reader.rate < HIGHEST_RATE else reader.stream.average_rate or reader.rate
    return Fraction(rate).limit_denominator(MOST_RATE_DENOMINATOR) or Fraction(1)


def configure(
    context: Any,
    choice: EncoderChoice,
    reader: ContainerReader,
    container: str,
    encoding: Encoding,
) -> None:
    """Give an encoder's context the input's geometry and colour tags, and the chosen quality."""
    os.environ.setdefault("SVT_LOG", "0")  # Otherwise SVT-AV1 prints its settings on stderr.
    first, encoder = reader.first, choice.encoder
    context.width, context.height, context.pix_fmt = first.width, first.height, choice.pixel_format
    context.framerate = nominal_rate(reader)
    context.time_base = 1 / nominal_rate(reader)
    context.bit_rate = 0
    context.thread_count, context.thread_type = ENCODER_THREADS, "AUTO"
    if aspect := reader.stream.sample_aspect_ratio:
        context.sample_aspect_ratio = aspect
    context.color_primaries, context.color_trc = first.color_primaries, first.color_trc
    context.color_range, context.colorspace = first.color_range, first.colorspace
    was_rgb = reader.components[0].colour == "rgb"
    if av.VideoFormat(choice.pixel_format).is_rgb:
        context.colorspace, context.color_range = RGB_MATRIX, FULL_RANGE
    elif was_rgb:
        context.colorspace, context.color_range = 1, 1  # RGB becomes BT.709 of limited range.
    elif first.colorspace == RGB_MATRIX:
        context.colorspace = UNSPECIFIED
    if len(reader.components) == 1 and not was_rgb:  # Grey has full range unless it says otherwise.
        context.color_range = first.color_range or FULL_RANGE
    context.field_order = reader.field_order
    if reader.is_interlaced and encoder.codes_fields:
        context.flags |= Flags.interlaced_dct
        context.flags |= Flags.interlaced_me if encoder.codec != "prores" else 0
    if container != "AVI":
        context.flags |= Flags.global_header
    options = _options(encoder, reader, encoding)
    if container == "AVI":  # AVI has no timestamps by which to put frames back in order.
        options["bf"] = "0"
    if location := reader.chroma_location():
        options["chroma_sample_location"] = location
    context.options = options


def _options(encoder: Encoder, reader: ContainerReader, encoding: Encoding) -> dict[str, str]:
    """Return the options that set an encoder's quality and speed, and its HDR metadata."""
    if encoder.scale is None:
        ffv1 = {"level": "3", "g": "1"} | ({"coder": "1", "context": "1"} if encoding.small else {})
        return ffv1 if encoder.name == "ffv1" else {}
    quality = encoding.quality or DEFAULT_QUALITY
    is_lossless = quality == 100 and encoder.can_be_lossless
    level = round(float(np.interp(quality, (1, DEFAULT_QUALITY, 99), encoder.scale)))
    display, light = _hdr_metadata(reader.side_data, as_integers=encoder.codec != "av1")
    if encoder.codec == "h264":
        # Without this, x264's code for AVX-512 gives another result in each run.
        params = {"cpu-independent": "1", "mastering-display": display, "cll": light}
        params["bff"] = "1" if reader.field_order in BOTTOM_FIELD_FIRST else ""
        rate = {"qp": "0"} if is_lossless else {"crf": str(level)}
        return rate | {"preset": "slow" if encoding.small else "fast", "x264-params": _join(params)}
    if encoder.codec == "hevc":
        params = {"master-display": display, "max-cll": light, "log-level": "none"}
        params |= {"pools": str(ENCODER_THREADS), "lossless": str(int(is_lossless))}
        preset = "medium" if encoding.small else "veryfast"
        return {"crf": str(level), "preset": preset, "x265-params": _join(params)}
    if encoder.codec == "av1":
        params = {"mastering-display": display, "content-light": light}
        preset = "6" if encoding.small else "9"
        return {"crf": str(level), "preset": preset, "svtav1-params": _join(params)}
    if encoder.codec == "vp9":
        rate = {"lossless": "1", "crf": "0"} if is_lossless else {"crf": str(level)}
        return rate | {"cpu-used": "2" if encoding.small else "4", "row-mt": "1"}
    if encoder.codec == "vp8":  # VP8 needs a limit on the bit rate, and this one is never reached.
        return {"crf": str(level), "qmax": str(level + 4), "b": "1G", "auto-alt-ref": "0"}
    quantiser = {"flags": "+qscale", "global_quality": str(level * LAMBDA_PER_QUANTISER)}
    if encoder.codec != "prores":
        return quantiser | {"qmin": str(level), "qmax": str(level)}
    own = reader.stream.profile if codec_name(reader.stream) == "prores" else None
    profile = {"profile": str(PRORES_PROFILES[own])} if own in PRORES_PROFILES else {}
    return profile | (quantiser if encoding.quality else {})  # A profile has its own bit rate.


def _join(params: dict[str, str]) -> str:
    return ":".join(f"{key}={value}" for key, value in params.items() if value)


def mastering_display(side_data: dict[str, bytes]) -> list[float]:
    """Return x and y of red, green, blue and white, and the least and greatest luminance.

    The list is empty if the video has no complete description of its mastering display.
    """
    data = side_data.get("MASTERING_DISPLAY_METADATA")
    if data is None:
        return []
    *parts, has_primaries, has_luminance = struct.unpack_from("22i", data)
    if not (has_primaries and has_luminance):
        return []
    return [top / (bottom or 1) for top, bottom in zip(parts[::2], parts[1::2], strict=True)]


def _hdr_metadata(side_data: dict[str, bytes], as_integers: bool) -> tuple[str, str]:
    """Return the mastering display and the content light level as encoders take them, or "".

    H.264 and HEVC count chromaticity in steps of 0.00002, and luminance in steps of 0.0001 cd/m².
    """
    display = light = ""
    if values := mastering_display(side_data):
        steps = [50_000] * 8 + [10_000] * 2
        words = [
            round(value * step) if as_integers else f"{value:.5f}"
            for value, step in zip(values, steps, strict=True)
        ]
        display = "G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*words)
    if data := side_data.get("CONTENT_LIGHT_LEVEL"):
        light = "{},{}".format(*struct.unpack_from("2I", data))
    return display, light
