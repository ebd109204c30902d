"""Writes a picture in any format, fitting it to what that format can hold. Nothing is narrowed or
dropped without a word.
"""

import contextlib
import io
from collections.abc import Callable
from dataclasses import replace
from typing import IO

import numpy as np

from ..formats import FORMATS, Format, xmp
from ..messages.errors import UserError
from ..picture import Encoding, Frame, Metadata, Picture, Pixels

LABELS = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "DPI",
    "cicp": "the colour encoding (wide gamut or HDR)",
    "text": "text",
}
BAND_ROWS = 256
NO_COLOURS = "FITS", "NIfTI"  # these take any channels as one more axis


class Conversion:
    """Raises at once if the format cannot take it.

    `source` is the picture with its frames in the order that `write` wants their pixels. These
    have the type `dtype` if that is given.
    """

    def __init__(
        self, picture: Picture, target: Format | None, name: str, dtype: str | None = None
    ) -> None:
        self.target = target = target or FORMATS[picture.format]
        self.name = name
        self._check_is_writable(picture)
        self._module = target.load(name)
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = []
        self._losses: list[str] = []
        is_same = target.name == picture.format
        is_retyped = dtype is not None and any(frame.dtype != dtype for frame in picture.frames)
        self.keeps_the_format = is_same and not is_retyped
        self.source = picture if is_same else _in_array_order(picture)
        if dtype is not None:
            self._check_holds(picture, dtype)
        fitted = _retyped(self.source, np.dtype(dtype)) if is_retyped else self.source
        # What a photo's own format carries along describes samples of the old type.
        if not is_same or (is_retyped and target.bits):
            fitted = self._converted(fitted)
        if hasattr(self._module, "adapt"):
            fitted = self._module.adapt(fitted, name)
        self._losses[:0] = [f"drops {loss}" for loss in fitted.losses]
        self._picture = fitted
        self._notes = [warning for warning in fitted.warnings if warning not in picture.warnings]

    @property
    def warnings(self) -> list[str]:
        losses = [f"writing {self.target.name} " + "; ".join(self._losses)] if self._losses else []
        return losses + self._notes

    def write(self, file: IO[bytes], pixels: Pixels, encoding: Encoding) -> None:
        for step in self._steps:
            pixels = map(step, pixels)
        self._module.write(file, self._picture, pixels, replace(encoding, name=self.name))

    def _check_is_writable(self, picture: Picture) -> None:
        target = self.target
        if target.written_as:
            remedy = f"name a .{target.written_as}, or give --format"
            raise UserError(self.name, f"pnlm does not write {target.name} files", remedy)
        if target.only_from_itself and picture.format != target.name:
            cause = f"a .{target.extension} can be written only from a {target.name} file"
            raise UserError(self.name, cause, "write a .tif instead")

    def _check_holds(self, picture: Picture, dtype: str) -> None:
        bits = self.target.bits
        if picture.development and dtype != "uint16":
            raise UserError(self.name, "a raw file's samples stay uint16", "leave --dtype out")
        held = ["uint8", "uint16"][: (bits or 0) // 8]
        if bits and dtype not in held:
            cause = f"{self.target.name} cannot hold {dtype}"
            raise UserError(self.name, cause, f"write a .tif or .npy, or give --dtype {held[-1]}")

    def _converted(self, picture: Picture) -> Picture:
        frames, metadata = (
            picture.frames,
            replace(picture.metadata, others=[*picture.metadata.others]),
        )
        if picture.development:
            frames = [picture.development.frame]
            self._steps.append(picture.development.develop)
        keeps_series = self.target.name == "TIFF" and all(s.ome for s in picture.series.values())
        if keeps_series and picture.series:
            return replace(picture, format="TIFF", metadata=Metadata(), native=None)
        self._check_fits(frames)
        frame = self._fit_colour(self._fit_depth(frames[0]), metadata)
        self._fit_metadata(metadata, frame)
        return Picture(
            name=picture.name,
            format=self.target.name,
            frames=[replace(frame, position=each.position) for each in frames],
            metadata=metadata,
            series={0: picture.series_of(frames[0])},
            losses=picture.losses,
        )

    def _check_fits(self, frames: list[Frame]) -> None:
        target, first = self.target, frames[0]
        colours = min(first.colours, 4) if first.colour == "other" else first.colours
        if target.bits and len(frames) > 1:
            cause = (
                f"holds one image, so {len(frames) - 1} of the {len(frames)} pages would be lost"
            )
        elif target.bits and first.shape[2] > colours + first.alpha:
            cause = f"cannot hold all {first.shape[2]} channels"
        elif len({(frame.shape, frame.dtype) for frame in frames}) > 1:
            cause = "cannot hold pages of different kinds"
        elif max(first.shape[:2]) > target.longest_side:
            cause = f"holds at most {target.longest_side} pixels a side"
        else:
            return
        raise UserError(self.name, f"{target.name} {cause}", "write a .tif instead")

    def _fit_depth(self, frame: Frame) -> Frame:
        bits, limits = self.target.bits, frame.limits
        if frame.key is not None and limits:
            keyed, opaque = frame, frame.dtype.type(limits[1])
            height, width, samples = frame.shape
            self._steps.append(lambda p: np.dstack([p, ~np.asarray(keyed.hidden(p)) * opaque]))
            frame = replace(frame, shape=(height, width, samples + 1), key=None, alphas=(samples,))
        if self.target.name in ("NPY", *NO_COLOURS):
            return frame
        if frame.inverted:
            is_grey = np.arange(frame.shape[2]) == 0
            white = frame.dtype.type(sum(limits) if limits else 1)
            self._steps.append(lambda p: np.where(is_grey, white - p, p))
            frame = replace(frame, inverted=False)
        if bits is None and not frame.peak:
            return frame
        return self._as_unsigned(frame, 8 if frame.dtype.itemsize == 1 else bits or 16)

    def _as_unsigned(self, frame: Frame, bits: int) -> Frame:
        """At full scale, but for AVIF, which has depths of its own."""
        if bits == 12 and frame.peak == 2**10 - 1:
            bits = 10
        dtype: np.dtype = np.dtype(np.uint8 if bits == 8 else np.uint16)
        top, limits = 2**bits - 1, frame.limits
        if dtype != frame.dtype or limits != (0, top):
            has_white = frame.dtype.kind == "u" and frame.dtype.itemsize <= 2
            low, high = limits if limits and has_white else _value_range(frame, top)
            self._steps.append(lambda p: _rescaled(p, low, high, top, dtype))
            if not has_white or high > top:
                mapping = f"{low:g} to {high:g} becomes 0 to {top}"
                self._losses.append(f"narrows {frame.dtype} samples to {bits} bits ({mapping})")
        return replace(frame, dtype=dtype, peak=top if bits % 8 else None)

    def _fit_colour(self, frame: Frame, metadata: Metadata) -> Frame:
        holds, (height, width, samples) = self.target.holds.split(), frame.shape
        if self.target.bits is None:
            return frame
        if frame.colour == "other":
            frame = replace(frame, colour="rgb" if samples > 2 else "grey", alphas=(samples - 1,))
        top = frame.peak or np.iinfo(frame.dtype).max
        if frame.premultiplied:
            self._steps.append(lambda p: _straightened(p, top))
        if frame.colour == "cmyk" and "cmyk" not in holds:
            profile, metadata.icc, samples = metadata.icc, None, samples - 1
            self._steps.append(lambda p: _to_rgb(p, profile))
            self._losses.append("turns CMYK into RGB")
            alphas = (samples - 1,) if frame.alpha else ()
            frame = replace(frame, colour="rgb", shape=(height, width, samples), alphas=alphas)
        if frame.alpha and "alpha" not in holds:
            paper = 0 if frame.colour == "cmyk" else top
            self._steps.append(lambda p: _flattened(p, top, paper))
            self._losses.append("flattens transparency onto white")
            frame = replace(frame, alphas=(), shape=(height, width, samples - 1))
        return frame

    def _fit_metadata(self, metadata: Metadata, frame: Frame) -> None:
        dropped = metadata.others
        metadata.xmp = metadata.xmp and xmp.without_promises(metadata.xmp)
        takes = getattr(self._module, "takes", lambda field, value, frame: True)
        for field, label in LABELS.items():
            value = getattr(metadata, field)
            if value and not (field in self.target.holds.split() and takes(field, value, frame)):
                setattr(metadata, field, {} if field == "text" else None)
                dropped.append(label)
        if dropped:
            self._losses.append("drops " + ", ".join(dropped))


def _in_array_order(picture: Picture) -> Picture:
    """An OME file may hold its planes in any order."""
    ranks = {
        series: rank for rank, series in enumerate(dict.fromkeys(f.series for f in picture.frames))
    }
    return replace(
        picture, frames=sorted(picture.frames, key=lambda f: (ranks[f.series], f.position))
    )


def _retyped(picture: Picture, dtype: np.dtype) -> Picture:
    return replace(
        picture, frames=[replace(frame, dtype=dtype, peak=None) for frame in picture.frames]
    )


def _value_range(frame: Frame, top: int) -> tuple[float, float]:
    """For samples without a natural white: the plainest range that holds them, noise aside."""
    pixels = frame.read()
    values = pixels[np.isfinite(pixels) & (pixels != frame.no_data)]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values.astype(float), [1, 99])
    if frame.dtype.kind == "f":
        for peak in 1, 255:
            if -peak / 2 <= low and peak / 50 < high <= 1.5 * peak:
                return 0, peak
    low, high = float(values.min()), float(values.max())
    if frame.dtype.kind != "f" and low >= 0 and high <= top:
        return 0, top
    return low, high if high > low else low + 1


def _rescaled(pixels: np.ndarray, low: float, high: float, top: int, dtype: np.dtype) -> np.ndarray:
    out = np.empty(pixels.shape, dtype)
    for y in range(0, len(pixels), BAND_ROWS):
        scaled = (pixels[y : y + BAND_ROWS].astype(float) - low) * (top / (high - low))
        out[y : y + BAND_ROWS] = np.rint(np.clip(np.nan_to_num(scaled), 0, top))
    return out


def _straightened(pixels: np.ndarray, top: int) -> np.ndarray:
    colours = pixels[..., :-1] * (np.float32(top) / np.maximum(pixels[..., -1:], 1))
    return np.dstack([np.rint(np.minimum(colours, top)).astype(pixels.dtype), pixels[..., -1]])


def _flattened(pixels: np.ndarray, top: int, paper: int) -> np.ndarray:
    opacity = pixels[..., -1:] / np.float32(top)
    return np.rint(pixels[..., :-1] * opacity + paper * (1 - opacity)).astype(pixels.dtype)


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
