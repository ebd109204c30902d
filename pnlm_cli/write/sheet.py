"""A contact sheet: images side by side, with enlarged crops and what each lacks."""

import os
from collections.abc import Sequence
from typing import IO

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..messages.scores import Score

PANEL, CROP, GAP, LINE = 384, 96, 8, 18


def draw(file: IO[bytes], scores: Sequence[Score]) -> None:
    """The first score is the reference's. With two images or more, their first is taken as the
    noisy one, and the last row is the method noise: the noisy image less each result.
    """
    reference = scores[0].plane
    base = scores[1 if len(scores) > 2 else 0]
    top, left = _busiest(reference)
    crop = slice(top, top + CROP), slice(left, left + CROP)
    shift = np.nan_to_num(scores[1].plane[crop] - reference[crop])
    gain = 0.15 / max(float(shift.std()), 1e-6)
    columns = []
    for score in scores:
        words = "reference" if score is scores[0] else score.in_words()
        other = scores[0] if score is base else score
        removed = 0.5 + gain * (base.plane[crop] - other.plane[crop])
        difference = " - ".join(os.path.basename(entry.name) for entry in (base, other))
        columns.append(
            [
                (f"{os.path.basename(score.name)}\n{words}", score.plane),
                (f"crop at x {left}, y {top}", score.plane[crop]),
                None if score is scores[0] else (f"{difference}, x{gain:.2g}", removed),
            ]
        )

    heights = [
        round(PANEL * view.shape[0] / max(view.shape[:2])) for view in (reference, shift, shift)
    ]
    captions = [2 * LINE, LINE, LINE]
    sheet = Image.new(
        "RGB", (GAP + len(scores) * (PANEL + GAP), sum(heights) + sum(captions) + 4 * GAP), "white"
    )
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for number, column in enumerate(columns):
        x, y = GAP + number * (PANEL + GAP), GAP
        for cell, height, caption in zip(column, heights, captions, strict=True):
            if cell:
                pen.multiline_text(
                    (x, y), cell[0].encode(errors="replace").decode(), "black", font, spacing=3
                )
                sheet.paste(_panel(cell[1]), (x, y + caption))
            y += caption + height + GAP
    sheet.save(file, "PNG")


def _panel(plane: np.ndarray) -> Image.Image:
    shown = plane[..., :3] if plane.shape[2] >= 3 else plane[..., 0]
    image = Image.fromarray(np.rint(np.clip(np.nan_to_num(shown), 0, 1) * 255).astype(np.uint8))
    zoom = PANEL / max(image.size)
    size = max(round(image.width * zoom), 1), max(round(image.height * zoom), 1)
    return image.resize(size, Image.Resampling.NEAREST if zoom >= 2 else Image.Resampling.LANCZOS)


def _busiest(plane: np.ndarray) -> tuple[int, int]:
    """The corner of the crop with the most detail."""
    corners = [
        (y, x)
        for y in range(0, max(plane.shape[0] - CROP, 0) + 1, max(CROP // 2, plane.shape[0] // 24))
        for x in range(0, max(plane.shape[1] - CROP, 0) + 1, max(CROP // 2, plane.shape[1] // 24))
    ]

    def detail(corner: tuple[int, int]) -> float:
        part = np.nan_to_num(plane[corner[0] : corner[0] + CROP, corner[1] : corner[1] + CROP])
        return float(sum(abs(np.diff(part, axis=axis)).sum() for axis in (0, 1)))

    return max(corners, key=detail)
