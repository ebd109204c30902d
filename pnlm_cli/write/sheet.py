"""Draw a contact sheet: images side by side, with an enlarged crop and a difference for each."""

import os
from collections.abc import Sequence
from typing import IO

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..messages.scores import Score

PANEL_SIZE, CROP_SIZE, GAP, LINE_HEIGHT = 384, 96, 8, 18  # These are in pixels.
FONT_SIZE = 14
# Differences are amplified so that the first image's error has this standard deviation.
DIFFERENCE_STD = 0.15
CROP_STEPS = 24  # The search for a crop takes about this many steps along a large image's side.


def draw(file: IO[bytes], scores: Sequence[Score]) -> None:
    """Write the sheet as a PNG, with one column for each score.

    The first score is the reference's. If two or more images follow, the first of them is taken as
    the noisy one, and the last row shows the method noise: the noisy image minus each result.
    """
    reference = scores[0].plane
    base = scores[1 if len(scores) > 2 else 0]
    top, left = _find_detailed_crop(reference)
    crop = slice(top, top + CROP_SIZE), slice(left, left + CROP_SIZE)
    error = np.nan_to_num(scores[1].plane[crop] - reference[crop])
    gain = DIFFERENCE_STD / max(float(error.std()), 1e-6)
    columns = []
    for score in scores:
        summary = "reference" if score is scores[0] else score.in_words()
        other = scores[0] if score is base else score
        removed = 0.5 + gain * (base.plane[crop] - other.plane[crop])
        difference = " - ".join(os.path.basename(entry.name) for entry in (base, other))
        columns.append(
            [
                (f"{os.path.basename(score.name)}\n{summary}", score.plane),
                (f"crop at x {left}, y {top}", score.plane[crop]),
                None if score is scores[0] else (f"{difference}, x{gain:.2g}", removed),
            ]
        )

    heights = [
        round(PANEL_SIZE * view.shape[0] / max(view.shape[:2]))
        for view in (reference, error, error)
    ]
    captions = [2 * LINE_HEIGHT, LINE_HEIGHT, LINE_HEIGHT]
    sheet = Image.new(
        "RGB",
        (GAP + len(scores) * (PANEL_SIZE + GAP), sum(heights) + sum(captions) + 4 * GAP),
        "white",
    )
    canvas, font = ImageDraw.Draw(sheet), ImageFont.load_default(FONT_SIZE)
    for number, column in enumerate(columns):
        x, y = GAP + number * (PANEL_SIZE + GAP), GAP
        for cell, height, caption in zip(column, heights, captions, strict=True):
            if cell:
                canvas.multiline_text(
                    (x, y), cell[0].encode(errors="replace").decode(), "black", font, spacing=3
                )
                sheet.paste(_render_panel(cell[1]), (x, y + caption))
            y += caption + height + GAP
    sheet.save(file, "PNG")


def _render_panel(plane: np.ndarray) -> Image.Image:
    """Return a (height, width, channels) image with values from 0 to 1, resized to fit a panel."""
    shown = plane[..., :3] if plane.shape[2] >= 3 else plane[..., 0]
    image = Image.fromarray(np.rint(np.clip(np.nan_to_num(shown), 0, 1) * 255).astype(np.uint8))
    zoom = PANEL_SIZE / max(image.size)
    size = max(round(image.width * zoom), 1), max(round(image.height * zoom), 1)
    return image.resize(size, Image.Resampling.NEAREST if zoom >= 2 else Image.Resampling.LANCZOS)


def _find_detailed_crop(plane: np.ndarray) -> tuple[int, int]:
    """Return the (top, left) of the crop of (height, width, channels) with most total variation."""
    corners = [
        (y, x)
        for y in range(
            0,
            max(plane.shape[0] - CROP_SIZE, 0) + 1,
            max(CROP_SIZE // 2, plane.shape[0] // CROP_STEPS),
        )
        for x in range(
            0,
            max(plane.shape[1] - CROP_SIZE, 0) + 1,
            max(CROP_SIZE // 2, plane.shape[1] // CROP_STEPS),
        )
    ]

    def total_variation(corner: tuple[int, int]) -> float:
        part = np.nan_to_num(
            plane[corner[0] : corner[0] + CROP_SIZE, corner[1] : corner[1] + CROP_SIZE]
        )
        return float(sum(abs(np.diff(part, axis=axis)).sum() for axis in (0, 1)))

    return max(corners, key=total_variation)
