"""Writes a picture in any format, fitting it to what that format can hold. Nothing is narrowed or
dropped without a word.
"""

import contextlib
import io
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import IO

import numpy as np

from ..errors import Problem
from ..picture import Encoding, Frame, Metadata, Picture, Pixels
from . import Format

_NAMES = {"icc": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "DPI", "text": "text"}


class Conversion:
    """Raises at once if the format cannot take it. `losses` says what it changes or drops."""

    def __init__(self, picture: Picture, target: Format, name: str) -> None:
        self.target, self.picture = target, picture
        self.losses = [f"drops {loss}" for loss in picture.losses]
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = []
        if target.name == picture.format:
            return
        _check(picture, target, name)
        metadata = replace(picture.metadata)
        frame = self._fit_colour(self._fit_depth(picture.frames[0]), metadata)
        self._fit_metadata(metadata, frame)
        frames = [replace(frame, position=each.position) for each in picture.frames]
        self.picture = Picture(picture.name, target.name, frames, metadata)

    def write(self, file: IO[bytes], pixels: Pixels, encoding: Encoding) -> None:
        for step in self._steps:
            pixels = map(step, pixels)
        self.target.module.write(file, self.picture, pixels, encoding)

    def _fit_depth(self, frame: Frame) -> Frame:
        bits, limits = self.target.bits, frame.limits
        if frame.key is not None and limits:
            keyed, opaque = frame, frame.dtype.type(limits[1])
            self._steps.append(lambda p: np.dstack([p, ~np.asarray(keyed.hidden(p)) * opaque]))
            frame = replace(
                frame, shape=(*frame.shape[:2], frame.shape[2] + 1), key=None, alpha=True
            )
        if self.target.name == "NPY":
            return frame
        if frame.inverted:
            white = np.zeros(frame.shape[2], frame.dtype)
            white[0] = sum(limits) if limits else 1
            self._steps.append(lambda p: np.where(np.arange(len(white)) == 0, white - p, p))
        unsigned = frame.dtype.kind == "u" and frame.dtype.itemsize <= 2
        if bits is None and not frame.peak:
            return replace(frame, inverted=False)
        dtype: np.dtype = np.dtype(
            np.uint8 if bits == 8 or frame.dtype.itemsize == 1 else np.uint16
        )
        if dtype != frame.dtype or frame.peak:
            low, high = limits if limits and unsigned else _value_range(frame, dtype)
            top = np.iinfo(dtype).max
            self._steps.append(lambda p: _rescaled(p, low, high, dtype))
            if not unsigned or high > top:
                self.losses.append(
                    f"narrows {frame.dtype} samples to {8 * dtype.itemsize} bits "
                    f"({low:g} to {high:g} becomes 0 to {top})"
                )
        return replace(frame, dtype=dtype, peak=None, inverted=False)

    def _fit_colour(self, frame: Frame, metadata: Metadata) -> Frame:
        holds = self.target.holds
        if self.target.bits is None:
            return frame
        if frame.colour == "other":
            frame = replace(frame, colour="rgb" if frame.shape[2] > 2 else "grey", alpha=True)
        dtype, top = frame.dtype, np.iinfo(frame.dtype).max
        if frame.premultiplied:
            self._steps.append(lambda p: _straightened(p, top))
        if frame.colour == "cmyk" and "cmyk" not in holds:
            self._steps.append(lambda p, icc=metadata.icc: _to_rgb(p, icc))  # type: ignore[misc]
            self.losses.append("turns CMYK into RGB")
            frame = replace(frame, colour="rgb", shape=(*frame.shape[:2], frame.shape[2] - 1))
            metadata.icc = None
        if frame.alpha and "alpha" not in holds:
            paper = 0 if frame.colour == "cmyk" else top

            def flatten(p: np.ndarray) -> np.ndarray:
                opacity = p[..., -1:] / np.float32(top)
                return np.rint(p[..., :-1] * opacity + paper * (1 - opacity)).astype(dtype)

            self._steps.append(flatten)
            self.losses.append("flattens transparency onto white")
            frame = replace(frame, alpha=False, shape=(*frame.shape[:2], frame.shape[2] - 1))
        return frame

    def _fit_metadata(self, metadata: Metadata, frame: Frame) -> None:
        dropped = list(metadata.others)
        for field, label in _NAMES.items():
            if (value := getattr(metadata, field)) and not self._holds(field, value, frame):
                setattr(metadata, field, {} if field == "text" else None)
                dropped.append(label)
        if dropped:
            self.losses.append("drops " + ", ".join(dropped))

    def _holds(self, field: str, value: bytes, frame: Frame) -> bool:
        name = self.target.name
        if name == "JPEG" and field in ("exif", "xmp"):
            from .jpeg import LARGEST_SEGMENT

            return len(value) <= LARGEST_SEGMENT
        if name == "TIFF" and field == "exif":
            from .ifd import parse_exif

            try:
                parse_exif(value)
            except (ValueError, struct.error):
                return False
        # WebP has no grey, so a grey profile would not fit its pixels.
        return field in self.target.holds and (name, field, frame.colour) != ("WebP", "icc", "grey")


def _check(picture: Picture, target: Format, name: str) -> None:
    frames, first = picture.frames, picture.frames[0]
    cause = None
    if target.bits and len(frames) > 1:
        cause = f"holds one image, so {len(frames) - 1} of the {len(frames)} pages would be lost"
    elif target.bits and first.shape[2] > first.colours + first.alpha:
        cause = f"cannot hold all {first.shape[2]} channels"
    elif len({(frame.shape, frame.dtype) for frame in frames}) > 1:
        cause = "cannot hold pages of different kinds"
    elif max(first.shape[:2]) > target.longest_side:
        cause = f"holds at most {target.longest_side} pixels a side"
    if cause:
        raise Problem(name, f"{target.name} {cause}", "write a .tif instead")


def _value_range(frame: Frame, dtype: np.dtype) -> tuple[float, float]:
    """For samples without a natural white: the plainest range that holds them, noise aside."""
    pixels = frame.read()
    values = pixels[np.isfinite(pixels)]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values.astype(float), [1, 99])
    if frame.dtype.kind == "f":
        for peak in 1, 255:
            if -peak / 2 <= low and peak / 50 < high <= 1.5 * peak:
                return 0, peak
    low, high = float(values.min()), float(values.max())
    if frame.dtype.kind != "f" and low >= 0 and high <= np.iinfo(dtype).max:
        return 0, np.iinfo(dtype).max
    return low, high if high > low else low + 1


def _rescaled(pixels: np.ndarray, low: float, high: float, dtype: np.dtype) -> np.ndarray:
    top, out = np.iinfo(dtype).max, np.empty(pixels.shape, dtype)
    for y in range(0, len(pixels), 256):
        scaled = (pixels[y : y + 256].astype(float) - low) * (top / (high - low))
        out[y : y + 256] = np.rint(np.clip(np.nan_to_num(scaled), 0, top))
    return out


def _straightened(pixels: np.ndarray, top: int) -> np.ndarray:
    colours = pixels[..., :-1] * (np.float32(top) / np.maximum(pixels[..., -1:], 1))
    return np.dstack([np.rint(np.minimum(colours, top)).astype(pixels.dtype), pixels[..., -1]])


def _to_rgb(pixels: np.ndarray, icc: bytes | None) -> np.ndarray:
    """By the picture's own profile where there is one that Pillow can use."""
    top = np.float32(np.iinfo(pixels.dtype).max)
    rgb = np.rint((top - pixels[..., :3]) * (1 - pixels[..., 3:4] / top)).astype(pixels.dtype)
    if icc and pixels.dtype == np.uint8:
        from PIL import Image, ImageCms

        inks = Image.frombytes("CMYK", pixels.shape[1::-1], pixels[..., :4].tobytes())
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            rgb = np.asarray(
                ImageCms.profileToProfile(inks, io.BytesIO(icc), srgb, outputMode="RGB")
            )
    return np.dstack([rgb, pixels[..., 4:]])
