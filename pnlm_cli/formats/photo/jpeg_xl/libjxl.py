"""Call libjxl's public C interface, for the colour management that imagecodecs does not offer.

imagecodecs can neither write an ICC profile or an intensity target, nor tell the profile of a lossy
image, and under Python 3.11 it tells nothing about colour. pyjpegxl, pylibjxl, jxlpy, opencodecs
and pillow-jxl-plugin cannot decode a lossy image into its own profile either. The library is the
copy that imagecodecs' extension module links to. `LIBRARY` is None where its functions cannot be
reached that way, as on Windows, and `jxl_portable` then stands in.
"""

import contextlib
import ctypes
import importlib
from collections.abc import Iterator
from ctypes import byref, c_float, c_int32, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any, NamedTuple

import numpy as np

from .jxl_colour import ColourEncoding

# These are values of the enumerations in libjxl's headers.
_SUCCESS, _NEED_MORE_OUTPUT, _NEED_IMAGE_BUFFER = 0, 2, 5
_BASIC_INFO, _COLOUR_ENCODING, _FRAME, _FULL_IMAGE = 0x40, 0x100, 0x400, 0x1000
_ORIGINAL_PROFILE, _DATA_PROFILE = 0, 1
_DATA_TYPES = {"float32": 0, "uint8": 2, "uint16": 3, "float16": 5}
_EFFORT_SETTING, _RESAMPLING_SETTING, _BIT_DEPTH_FROM_CODESTREAM = 0, 2, 1
_OLDEST_VERSION = 9000  # Version 0.9 gave the functions for colour their present arguments.
_CHUNK_BYTES = 1 << 20

Colours = bytes | ColourEncoding  # A colour space is an ICC profile or an enumerated encoding.


class BasicInfo(ctypes.Structure):
    """Mirrors JxlBasicInfo. The field `rest` leaves room for the members that are not used."""

    _fields_ = (
        *(
            (name, c_uint32)
            for name in ("has_container", "width", "height", "bits", "exponent_bits")
        ),
        ("intensity_target", c_float),
        ("tone_mapping", c_uint32 * 3),
        *((name, c_uint32) for name in ("uses_original_profile", "has_preview", "has_animation")),
        *((name, c_uint32) for name in ("orientation", "colours", "extra_channels")),
        *(
            (name, c_uint32)
            for name in ("alpha_bits", "alpha_exponent_bits", "alpha_premultiplied")
        ),
        ("rest", ctypes.c_char * 256),
    )


class Header(NamedTuple):
    """Describes an image as it is displayed. With an `encoding`, `icc` is derived from that."""

    info: BasicInfo
    encoding: ColourEncoding | None
    icc: bytes
    decoded_icc: bytes  # This is the colour space that libjxl decodes it to by default.
    layers: int


class _PixelFormat(ctypes.Structure):
    """Mirrors JxlPixelFormat."""

    _fields_ = (
        ("channels", c_uint32),
        ("type", c_int32),
        ("endianness", c_int32),
        ("align", c_size_t),
    )


def _load() -> Any:
    """Return the shared library through which libjxl can be called, or None."""
    with contextlib.suppress(OSError, AttributeError, ImportError):
        library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
        for name in "JxlDecoderCreate", "JxlEncoderCreate", "JxlEncoderFrameSettingsCreate":
            getattr(library, name).restype = c_void_p
        if library.JxlDecoderVersion() >= _OLDEST_VERSION:
            return library
    return None


LIBRARY = _load()


@contextlib.contextmanager
def _create_handle(kind: str) -> Iterator[c_void_p]:
    """Create a libjxl "Decoder" or "Encoder", and destroy it when the block ends."""
    handle = c_void_p(getattr(LIBRARY, f"Jxl{kind}Create")(None))
    try:
        yield handle
    finally:
        getattr(LIBRARY, f"Jxl{kind}Destroy")(handle)


def _call(name: str, *arguments: Any) -> None:
    """Call the function Jxl<name>, and raise ValueError unless it succeeds."""
    if getattr(LIBRARY, f"Jxl{name}")(*arguments) != _SUCCESS:
        raise ValueError(f"libjxl's {name} failed")


def _advance(decoder: c_void_p, event: int) -> None:
    """Run the decoder up to its next event, and raise ValueError unless that is `event`."""
    if LIBRARY.JxlDecoderProcessInput(decoder) != event:
        raise ValueError("libjxl could not decode it")


def _read_profile(decoder: c_void_p, target: int, max_bytes: int) -> bytes:
    size = c_size_t()
    _call("DecoderGetICCProfileSize", decoder, target, byref(size))
    if size.value > max_bytes:
        raise ValueError("its colour profile is too large")
    profile = ctypes.create_string_buffer(size.value)
    _call("DecoderGetColorAsICCProfile", decoder, target, profile, size)
    return profile.raw


def read_header(data: bytes, max_profile_bytes: int) -> Header:
    """Describe the image without decoding its pixels."""
    info, encoding, layers = BasicInfo(), ColourEncoding(), 0
    with _create_handle("Decoder") as decoder:
        _call("DecoderSubscribeEvents", decoder, _BASIC_INFO | _COLOUR_ENCODING | _FRAME)
        _call("DecoderSetCoalescing", decoder, 0)
        _call("DecoderSetInput", decoder, data, c_size_t(len(data)))
        _advance(decoder, _BASIC_INFO)
        _call("DecoderGetBasicInfo", decoder, byref(info))
        _advance(decoder, _COLOUR_ENCODING)
        status = LIBRARY.JxlDecoderGetColorAsEncodedProfile(
            decoder, _ORIGINAL_PROFILE, byref(encoding)
        )
        icc = _read_profile(decoder, _ORIGINAL_PROFILE, max_profile_bytes)
        decoded_icc = _read_profile(decoder, _DATA_PROFILE, max_profile_bytes)
        while not info.has_animation and LIBRARY.JxlDecoderProcessInput(decoder) == _FRAME:
            layers += 1
    return Header(info, encoding if status == _SUCCESS else None, icc, decoded_icc, layers)


def _describe(pixels: np.ndarray) -> tuple[Any, c_void_p, c_size_t]:
    """Return the format, address and size of contiguous (height, width, samples) pixels."""
    pixel_format = _PixelFormat(pixels.shape[2], _DATA_TYPES[pixels.dtype.name], 0, 0)
    return byref(pixel_format), c_void_p(pixels.ctypes.data), c_size_t(pixels.nbytes)


def decode(data: bytes, info: BasicInfo, dtype: str, colours: ColourEncoding | None) -> np.ndarray:
    """Decode colour and alpha upright, as (height, width, samples) of the header's bit depth.

    `colours` asks for a colour space other than libjxl's default.
    """
    pixels = np.empty((info.height, info.width, info.colours + bool(info.alpha_bits)), dtype)
    with _create_handle("Decoder") as decoder:
        _call("DecoderSubscribeEvents", decoder, _COLOUR_ENCODING | _FULL_IMAGE)
        _call("DecoderSetInput", decoder, data, c_size_t(len(data)))
        _advance(decoder, _COLOUR_ENCODING)
        if colours:
            _call("DecoderSetOutputColorProfile", decoder, byref(colours), None, c_size_t(0))
        _advance(decoder, _NEED_IMAGE_BUFFER)
        _call("DecoderSetImageOutBuffer", decoder, *_describe(pixels))
        if pixels.dtype.kind == "u":
            _call("DecoderSetImageOutBitDepth", decoder, (c_uint32 * 3)(_BIT_DEPTH_FROM_CODESTREAM))
        _advance(decoder, _FULL_IMAGE)
    return pixels


def encode(
    pixels: np.ndarray, info: BasicInfo, colours: Colours, distance: float, effort: int
) -> bytes:
    """Encode (height, width, samples) pixels, as a bare codestream where libjxl allows that.

    A `distance` of 0 is lossless, and alpha always is.
    """
    pixels = np.ascontiguousarray(pixels)
    with _create_handle("Encoder") as encoder:
        _call("EncoderSetBasicInfo", encoder, byref(info))
        if isinstance(colours, bytes):
            _call("EncoderSetICCProfile", encoder, colours, c_size_t(len(colours)))
        else:
            _call("EncoderSetColorEncoding", encoder, byref(colours))
        settings = c_void_p(LIBRARY.JxlEncoderFrameSettingsCreate(encoder, None))
        _call("EncoderFrameSettingsSetOption", settings, _EFFORT_SETTING, c_int64(effort))
        _call("EncoderSetFrameDistance", settings, c_float(distance))
        _call("EncoderSetFrameLossless", settings, int(distance == 0))
        if info.alpha_bits:  # At a low quality, libjxl would halve the resolution of all channels.
            _call("EncoderSetExtraChannelDistance", settings, c_size_t(0), c_float(0))
            _call("EncoderFrameSettingsSetOption", settings, _RESAMPLING_SETTING, c_int64(1))
        if pixels.dtype.kind == "u":
            _call("EncoderSetFrameBitDepth", settings, (c_uint32 * 3)(_BIT_DEPTH_FROM_CODESTREAM))
        _call("EncoderAddImageFrame", settings, *_describe(pixels))
        LIBRARY.JxlEncoderCloseInput(encoder)
        return b"".join(_read_output(encoder))


def default_info() -> BasicInfo:
    """Return a `BasicInfo` with the encoder's defaults."""
    LIBRARY.JxlEncoderInitBasicInfo(byref(info := BasicInfo()))
    return info


def _read_output(encoder: c_void_p) -> Iterator[bytes]:
    """Run the encoder, and yield its output in chunks."""
    status, buffer = _NEED_MORE_OUTPUT, ctypes.create_string_buffer(_CHUNK_BYTES)
    while status == _NEED_MORE_OUTPUT:
        cursor, available = c_void_p(ctypes.addressof(buffer)), c_size_t(_CHUNK_BYTES)
        status = LIBRARY.JxlEncoderProcessOutput(encoder, byref(cursor), byref(available))
        yield buffer.raw[: _CHUNK_BYTES - available.value]
    if status != _SUCCESS:
        raise ValueError("libjxl could not encode it")
