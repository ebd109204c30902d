"""Picks the crops that tell the most about a denoiser."""

from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT = 384, 256
MOST_STEPS = 24  # candidates along each side
PROBE_STRIDE = 4


class Place(NamedTuple):
    """In the picture as it is shown."""

    name: str
    left: int
    top: int
    width: int
    height: int

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def overlap(self, other: "Place") -> float:
        across = max(self.width - abs(self.left - other.left), 0)
        down = max(self.height - abs(self.top - other.top), 0)
        return across * down / (self.width * self.height)


def around(name: str, x: int, y: int, shape: tuple[int, ...]) -> Place:
    height, width = min(HEIGHT, shape[0]), min(WIDTH, shape[1])
    left = min(max(x - width // 2, 0), shape[1] - width)
    top = min(max(y - height // 2, 0), shape[0] - height)
    return Place(name, left, top, width, height)


def telling(pixels: np.ndarray) -> list[Place]:
    """Detailed, flat, dark, and colourful or else bright, in (y, x, colours)."""
    ys, xs = (
        np.linspace(
            side // 2, size - side // 2, min(MOST_STEPS, max(4 * size // side - 3, 2))
        ).astype(int)
        for size, side in zip(pixels.shape, (HEIGHT, WIDTH), strict=False)
    )
    candidates = list(
        dict.fromkeys(around("", int(x), int(y), pixels.shape) for y in ys for x in xs)
    )
    detail, brightness, colour, blank = np.array([_traits(pixels[c.region]) for c in candidates]).T
    last = {"Colourful": colour} if colour.any() else {"Bright": brightness}
    chosen: list[Place] = []
    for name, merit in {"Detailed": detail, "Flat": -detail, "Dark": -brightness, **last}.items():
        ranks = np.argsort(np.argsort(merit)) / len(merit)
        overlaps = [max((c.overlap(other) for other in chosen), default=0) for c in candidates]
        best = int(np.argmax(ranks - 2 * blank - 2 * np.array(overlaps)))
        if overlaps[best] < 1:
            chosen.append(candidates[best]._replace(name=name))
    return chosen


def _traits(crop: np.ndarray) -> tuple[float, float, float, float]:
    """Its detail, brightness and colour, and the share of it that is blank or blown."""
    probe = np.nan_to_num(crop[::PROBE_STRIDE, ::PROBE_STRIDE].astype(float), posinf=0, neginf=0)
    grey = np.pad(probe.mean(2), ((0, 3), (0, 3)), "edge")
    smooth = (
        grey[:-1, :-1] + grey[1:, :-1] + grey[:-1, 1:] + grey[1:, 1:]
    )  # so that noise is no detail
    detail = abs(smooth[2:] - smooth[:-2]).mean() + abs(smooth[:, 2:] - smooth[:, :-2]).mean()
    colour = np.ptp(probe, axis=2).mean() if probe.shape[2] >= 3 else 0
    blank = (grey[:, 1:] == grey[:, :-1]).mean()
    return detail, grey.mean(), colour, blank**2
