"""The images of a benchmark: each clean one, and its noisy versions."""

import os
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pnlm
from pnlm.options import resolve_sigma

from ..formats.picture import Frame, Picture
from ..formats.row_order import are_opposite
from ..formats.table import MAX_PIXELS
from ..messages.errors import UserError, accessing
from ..read.opening import open_picture
from ..write.conversion import value_range

BYTE_WHITE = 255
USEFUL_SIGMAS = 0.002, 2  # Beyond these multiples of an image's range, σ has the wrong units.


class Level(NamedTuple):
    """One σ as the user wrote it. A default level is on the scale from 0 to 255, at any depth."""

    text: str
    is_default: bool = False

    def for_range(self, span: float) -> float:
        return resolve_sigma(self.text, span) * (span / BYTE_WHITE if self.is_default else 1)


class Source(NamedTuple):
    """The file of a clean image, and that of its real noisy version if it has one."""

    name: str
    clean: Path
    noisy: Path | None = None


@dataclass(frozen=True)
class Scene:
    """An image as (planes, y, x, channels), whose nominal range has this `black` and `span`."""

    name: str
    clean: np.ndarray
    black: float
    span: float
    real: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def noisy(self, sigma: float | None, seed: int, trial: int) -> np.ndarray:
        """Return the real noisy image, or else add white noise in floating point, unclipped.

        The noise depends on the image's name, and not on which other images are in the folder.
        """
        if self.real is not None:
            return self.real
        random = np.random.default_rng([seed, trial, zlib.crc32(os.fsencode(self.name))])
        noise = random.standard_normal(self.clean.shape, np.float32)
        return self.clean + noise * np.float32(sigma or 0)

    def scores(self, result: np.ndarray) -> tuple[float, float]:
        """Return the PSNR and the SSIM. The result is clipped where an integer file would be."""
        if self.clean.dtype.kind != "f":
            result = np.clip(result, self.black, self.black + self.span)
        is_known = np.isfinite(self.clean) & np.isfinite(result)
        a, b = (
            np.where(is_known, each - np.float32(self.black), 0) for each in (self.clean, result)
        )
        return pnlm.psnr(a[is_known], b[is_known], self.span), pnlm.ssim(
            a, b, self.span, channel_axis=-1
        )

    def doubt_about(self, sigma: float) -> str | None:
        """Return a warning if σ seems to be meant for another depth."""
        least, most = np.multiply(USEFUL_SIGMAS, self.span)
        extent = np.ptp(self.clean[np.isfinite(self.clean)].astype(float))
        if sigma > most or sigma < least * extent / self.span:
            cause = f"sigma {sigma:g} is in its own values, whose range is {self.span:g}"
            return f"{cause}; for images of any depth, give a percentage, as in --sigma 10%"
        return None

    def centre(self, side: int) -> "Scene":
        """Return the middle of the middle plane, with up to `side` pixels each way."""
        planes, height, width, _ = self.clean.shape
        top, left = (max(size - side, 0) // 2 for size in (height, width))
        part = np.s_[planes // 2 : planes // 2 + 1, top : top + side, left : left + side]
        return replace(
            self, clean=self.clean[part], real=None if self.real is None else self.real[part]
        )


def load(source: Source, max_pixels: int = MAX_PIXELS) -> Scene:
    """Read a scene. Alpha is left out, and so are pages of another kind than the first."""
    first, clean, warnings = _read(source.clean, max_pixels)
    if not np.isfinite(clean).any():
        raise UserError(source.clean, "holds nothing but NaN or Inf", "leave it out")
    black, white = first.limits or value_range(replace(first, read=lambda: clean), BYTE_WHITE)
    if source.noisy is None:
        return Scene(source.name, clean, black, white - black, warnings=tuple(warnings))
    other, real, more = _read(source.noisy, max_pixels)
    if real.shape != clean.shape:
        raise UserError(
            source.noisy,
            f"differs in size or channels from {source.clean}",
            "give images of one size",
        )
    if other.limits and first.limits != other.limits:  # The noisy image keeps its own values.
        black, white, unit = *other.limits, (other.limits[1] - other.limits[0]) / (white - black)
        clean = (
            (clean - np.float32(first.limits[0] if first.limits else 0)) * unit + black
        ).astype(np.float32)
    real = real[:, ::-1] if are_opposite(first.bottom_up, other.bottom_up) else real
    return Scene(source.name, clean, black, white - black, real, tuple(warnings + more))


def _read(path: Path, max_pixels: int) -> tuple[Frame, np.ndarray, list[str]]:
    with open_picture(str(path), max_pixels) as picture, accessing(path, "read"):
        frames = _alike_frames(picture)
        pixels = np.stack([frame.without_alpha(frame.read()) for frame in frames])
    warnings, first = list(picture.warnings), frames[0]
    if len(frames) < sum(not frame.is_downsampled for frame in picture.frames):
        warnings.append(f"only the {len(frames)} page(s) of the first one's kind were used")
    if first.no_data is not None and pixels.dtype.kind == "f":
        pixels[pixels == first.no_data] = np.nan
    return first, pixels, warnings


def _alike_frames(picture: Picture) -> list[Frame]:
    first = picture.frames[0]
    return [
        each for each in picture.frames if (each.shape, each.dtype) == (first.shape, first.dtype)
    ]
