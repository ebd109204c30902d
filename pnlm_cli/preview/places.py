"""Choose the crops that show best how a denoiser behaves."""

from typing import NamedTuple

import numpy as np

CROP_WIDTH, CROP_HEIGHT = 384, 256
MAX_CANDIDATES = 24  # This limits the number of candidates along each side.
SAMPLE_STRIDE = 4


class Crop(NamedTuple):
    """Describes a named crop, in the coordinates of the upright image."""

    name: str
    left: int
    top: int
    width: int
    height: int

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def overlap(self, other: "Crop") -> float:
        """Return the fraction of this crop that another of the same size covers."""
        overlap_width = max(self.width - abs(self.left - other.left), 0)
        overlap_height = max(self.height - abs(self.top - other.top), 0)
        return overlap_width * overlap_height / (self.width * self.height)


def crop_around(name: str, x: int, y: int, shape: tuple[int, ...]) -> Crop:
    """Return the crop centred on (x, y), moved or shrunk to fit an image of this `shape`."""
    height, width = min(CROP_HEIGHT, shape[0]), min(CROP_WIDTH, shape[1])
    left = min(max(x - width // 2, 0), shape[1] - width)
    top = min(max(y - height // 2, 0), shape[0] - height)
    return Crop(name, left, top, width, height)


def is_small(shape: tuple[int, ...]) -> bool:
    """Return whether a whole image has no more pixels than four crops."""
    return shape[0] * shape[1] <= 4 * CROP_WIDTH * CROP_HEIGHT


def choose_crops(pixels: np.ndarray) -> list[Crop]:
    """Choose up to four crops of (height, width, colours) pixels.

    They are a detailed, a flat and a dark one, and a colourful one or, in grey, a bright one.
    Candidates on a grid are ranked by each measure, with penalties for constant areas and for
    overlap with the crops already chosen.
    """
    ys, xs = (
        np.linspace(
            side // 2, size - side // 2, min(MAX_CANDIDATES, max(4 * size // side - 3, 2))
        ).astype(int)
        for size, side in zip(pixels.shape, (CROP_HEIGHT, CROP_WIDTH), strict=False)
    )
    candidates = list(
        dict.fromkeys(crop_around("", int(x), int(y), pixels.shape) for y in ys for x in xs)
    )
    detail, brightness, colour, blank = np.array(
        [_measure_crop(pixels[c.region]) for c in candidates]
    ).T
    last = {"Colourful": colour} if colour.any() else {"Bright": brightness}
    chosen: list[Crop] = []
    for name, score in {"Detailed": detail, "Flat": -detail, "Dark": -brightness, **last}.items():
        ranks = np.argsort(np.argsort(score)) / len(score)
        overlaps = [max((c.overlap(other) for other in chosen), default=0) for c in candidates]
        best = int(np.argmax(ranks - 2 * blank - 2 * np.array(overlaps)))
        if overlaps[best] < 1:
            chosen.append(candidates[best]._replace(name=name))
    return chosen


def _measure_crop(crop: np.ndarray) -> tuple[float, float, float, float]:
    """Return the detail, brightness and chroma of a (height, width, colours) crop, and a penalty.

    The penalty is the square of the fraction that is constant, as blank or clipped areas are.
    """
    sample = np.nan_to_num(crop[::SAMPLE_STRIDE, ::SAMPLE_STRIDE].astype(float), posinf=0, neginf=0)
    grey = np.pad(sample.mean(2), ((0, 3), (0, 3)), "edge")
    # A 2 × 2 box filter keeps noise from counting as detail.
    smooth = grey[:-1, :-1] + grey[1:, :-1] + grey[:-1, 1:] + grey[1:, 1:]
    detail = abs(smooth[2:] - smooth[:-2]).mean() + abs(smooth[:, 2:] - smooth[:, :-2]).mean()
    colour = np.ptp(sample, axis=2).mean() if sample.shape[2] >= 3 else 0
    blank = (grey[:, 1:] == grey[:, :-1]).mean()
    return detail, grey.mean(), colour, blank**2
