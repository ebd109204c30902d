"""Call the parts of libjxl that imagecodecs does not expose: the header and the colour profile.

The library is the copy that imagecodecs has loaded. `LIBRARY` is None where its functions cannot be
reached that way, as in a static build.
"""

import contextlib
import ctypes
import importlib
from collections.abc import Iterator
from ctypes import byref, c_float, c_int32, c_size_t, c_uint32, c_void_p
from typing import Any

import numpy as np

# These are values of the enumerations in libjxl's headers.
_SUCCESS, _NEED_MORE_OUTPUT, _BASIC_INFO, _COLOUR_ENCODING = 0, 2, 0x40, 0x100
_PROFILE_TARGET_DATA = 1
_DATA_TYPES = {"float32": 0, "uint8": 2, "uint16": 3, "float16": 5}
_EFFORT_SETTING, _BIT_DEPTH_FROM_CODESTREAM = 0, 1
_CHUNK_BYTES = 1 << 20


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


def _call(name: str, *arguments: Any, expected: int = _SUCCESS) -> None:
    """Call the function Jxl<name>, and raise ValueError unless it returns `expected`."""
    if getattr(LIBRARY, f"Jxl{name}")(*arguments) != expected:
        raise ValueError(f"libjxl's {name} failed")


def read_header(data: bytes, max_profile_bytes: int) -> tuple[BasicInfo, bytes]:
    """Return the basic info, and the ICC profile of the pixels as they will be decoded."""
    info, size = BasicInfo(), c_size_t()
    with _create_handle("Decoder") as decoder:
        _call("DecoderSubscribeEvents", decoder, _BASIC_INFO | _COLOUR_ENCODING)
        _call("DecoderSetKeepOrientation", decoder, 1)
        _call("DecoderSetInput", decoder, data, c_size_t(len(data)))
        _call("DecoderProcessInput", decoder, expected=_BASIC_INFO)
        _call("DecoderGetBasicInfo", decoder, byref(info))
        _call("DecoderProcessInput", decoder, expected=_COLOUR_ENCODING)
        _call("DecoderGetICCProfileSize", decoder, _PROFILE_TARGET_DATA, byref(size))
        if size.value > max_profile_bytes:
            raise ValueError("its colour profile is too large")
        profile = ctypes.create_string_buffer(size.value)
        _call("DecoderGetColorAsICCProfile", decoder, _PROFILE_TARGET_DATA, profile, size)
    return info, profile.raw


def encode(
    pixels: np.ndarray, info: BasicInfo, icc: bytes | None, distance: float, effort: int
) -> bytes:
    """Encode (height, width, samples) pixels, as a bare codestream where libjxl allows that.

    A `distance` of 0 is lossless. Without a profile, the pixels are marked as sRGB.
    """
    pixels = np.ascontiguousarray(pixels)
    pixel_format = _PixelFormat(pixels.shape[2], _DATA_TYPES[pixels.dtype.name], 0, 0)
    with _create_handle("Encoder") as encoder:
        _call("EncoderSetBasicInfo", encoder, byref(info))
        if icc:
            _call("EncoderSetICCProfile", encoder, icc, c_size_t(len(icc)))
        else:
            srgb = ctypes.create_string_buffer(256)  # This has room for a JxlColorEncoding.
            LIBRARY.JxlColorEncodingSetToSRGB(srgb, int(info.colours == 1))
            _call("EncoderSetColorEncoding", encoder, srgb)
        settings = c_void_p(LIBRARY.JxlEncoderFrameSettingsCreate(encoder, None))
        _call("EncoderFrameSettingsSetOption", settings, _EFFORT_SETTING, ctypes.c_int64(effort))
        _call("EncoderSetFrameDistance", settings, c_float(distance))
        _call("EncoderSetFrameLossless", settings, int(distance == 0))
        if pixels.dtype.kind == "u":
            _call("EncoderSetFrameBitDepth", settings, (c_uint32 * 3)(_BIT_DEPTH_FROM_CODESTREAM))
        address = c_void_p(pixels.ctypes.data)
        _call(
            "EncoderAddImageFrame", settings, byref(pixel_format), address, c_size_t(pixels.nbytes)
        )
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
