"""Scores a picture against a reference by PSNR and SSIM, for `pnlm compare`."""

import json
import math
from dataclasses import dataclass

import numpy as np

from pnlm import psnr, ssim
from pnlm.pipeline import full_scale

from ..formats.picture import Frame, Picture
from ..formats.row_order import are_opposite
from .errors import UserError


@dataclass(frozen=True)
class Score:
    """One picture's scores. `plane` is its middle frame, scaled from 0 to 1, for the sheet."""

    name: str
    psnr: float
    ssim: float
    plane: np.ndarray

    def as_json(self) -> str:
        finite = {
            key: value if math.isfinite(value) else None
            for key, value in (("psnr", self.psnr), ("ssim", self.ssim))
        }
        return json.dumps({"file": self.name, **finite})

    def in_words(self) -> str:
        return f"PSNR {self.psnr:.2f} dB, SSIM {self.ssim:.4f}"


def _scale(frame: Frame, other: Frame) -> tuple[float, float]:
    """Return black and the range. Floats run from 0 to 1 if they seem to, or else as `other`."""
    if frame.limits:
        return frame.limits[0], full_scale(frame.limits)
    values = frame.read()
    values = values[np.isfinite(values)]
    if not values.size or abs(values).mean() <= 1:
        return 0, 1
    if other.limits:
        return other.limits[0], full_scale(other.limits)
    return float(values.min()), float(np.ptp(values)) or 1


def score(reference: Picture, image: Picture) -> Score:
    def shapes(picture: Picture) -> list[tuple[int, ...]]:
        return [(*frame.shape[:2], frame.shape[2] - len(frame.alphas)) for frame in picture.frames]

    if shapes(image) != shapes(reference):
        own, wanted = (
            "{0} page(s) of {2} × {1} × {3}".format(len(p.frames), *shapes(p)[0])
            for p in (image, reference)
        )
        raise UserError(
            image.name, f"is {own}, but {reference.name} is {wanted}", "compare images of one size"
        )
    middle = len(image.frames) // 2
    a, b = reference.frames[middle], image.frames[middle]
    scales = _scale(a, b), _scale(b, a) if a.limits or b.limits else _scale(a, b)
    errors, similarities, sizes = [], [], []
    for index, pair in enumerate(zip(reference.frames, image.frames, strict=True)):
        x, y = (
            np.subtract(
                frame.without_alpha(frame.read()),
                black,
                dtype=np.result_type(frame.dtype, np.float32),
            )
            / span
            for frame, (black, span) in zip(pair, scales, strict=True)
        )
        if are_opposite(pair[0].bottom_up, pair[1].bottom_up):
            y = y[::-1]
        holes = ~np.isfinite(x) & ~np.isfinite(y)
        x[holes] = y[holes] = 0
        errors.append(10 ** (-psnr(x, y, 1) / 10))
        similarities.append(ssim(x, y, 1, channel_axis=-1))
        sizes.append(x.size)
        if index == middle:
            plane = y[::-1] if a.bottom_up else y
    error, similarity = (
        float(np.average(values, weights=sizes)) for values in (errors, similarities)
    )
    return Score(image.name, -10 * math.log10(error) if error else math.inf, similarity, plane)
