"""The planes that a preview shows. Each denoises any rectangle of itself as `pnlm denoise` would.

A plane of the file is wrapped in further planes that weave its fields, convert its colours, develop
it and turn it upright, as far as the file needs that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from pnlm import NoiseModel
from pnlm.diagnostics import Diagnostic
from pnlm.options import Options
from pnlm.pipeline import Limits

from ..formats.metadata import orientation
from ..formats.picture import Development, Frame, VideoSignal

Rectangle = tuple[slice, slice]  # These are rows and columns, each with a start and a stop.


@dataclass
class Run:
    """One request for denoised pixels, and what the pipeline found while it served that.

    `checkpoint` is called after each tile, and may raise an exception to cancel the run.
    """

    options: Options
    checkpoint: Callable[[], None] = lambda: None
    noise: list[tuple[NoiseModel, Limits]] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)


class Plane(Protocol):
    """An image `noisy` of the shape (y, x, channels), which `frame` describes."""

    frame: Frame
    noisy: np.ndarray

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray: ...


class Woven:
    """A frame of interlaced video, whose two fields are denoised apart."""

    def __init__(self, upper: Plane, lower: Plane) -> None:
        self._fields = upper, lower
        shape = len(upper.noisy) + len(lower.noisy), *upper.noisy.shape[1:]
        self.frame = replace(upper.frame, shape=shape)
        self.noisy = np.empty(shape, upper.noisy.dtype)
        self.noisy[::2], self.noisy[1::2] = upper.noisy, lower.noisy

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray:
        rows, columns = part
        result = np.empty_like(self.noisy[part])
        for parity, plane in enumerate(self._fields):
            own = slice((rows.start + 1 - parity) // 2, (rows.stop + 1 - parity) // 2)
            if own.start < own.stop:
                result[(parity - rows.start) % 2 :: 2] = plane.denoise(run, (own, columns))
        return result


class VideoColours:
    """The Y, U and V planes of a video as RGB. Chroma samples are repeated to the full size."""

    def __init__(self, components: Sequence[Plane], signal: VideoSignal) -> None:
        self._components, self._signal = components, signal
        luma, chroma = (each.noisy.shape for each in components[:2])
        self._factors = [-(-luma[axis] // chroma[axis]) for axis in (0, 1)]
        self.frame = replace(components[0].frame, shape=(*luma[:2], 3), colour="rgb")
        whole = slice(0, luma[0]), slice(0, luma[1])
        self.noisy = self._convert(whole, lambda plane, part: plane.noisy[part])

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray:
        return self._convert(part, lambda plane, own: plane.denoise(run, own))

    def _convert(
        self, part: Rectangle, read: Callable[[Plane, Rectangle], np.ndarray]
    ) -> np.ndarray:
        """Return a rectangle as RGB, by the equations of ITU-T H.273."""
        rows, columns = (
            np.arange(span.start, span.stop) // factor
            for span, factor in zip(part, self._factors, strict=True)
        )
        reduced = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        luma, *chroma = self._components
        y = read(luma, part)[..., 0].astype(np.float32)
        repeated = np.ix_(rows - rows[0], columns - columns[0])
        u, v = (read(plane, reduced)[..., 0].astype(np.float32)[repeated] for plane in chroma)

        peak = (self.frame.limits or (0, 1))[1]
        middle, unit = (peak + 1) / 2, (peak + 1) / 256
        u, v = u - middle, v - middle
        if not self._signal.is_full_range:
            y = (y - 16 * unit) * (peak / (219 * unit))
            u, v = (each * (peak / (224 * unit)) for each in (u, v))
        red_weight, blue_weight = self._signal.luma_weights
        red, blue = y + 2 * (1 - red_weight) * v, y + 2 * (1 - blue_weight) * u
        green = (y - red_weight * red - blue_weight * blue) / (1 - red_weight - blue_weight)
        return np.rint(np.dstack([red, green, blue])).clip(0, peak).astype(self.frame.dtype)


class Developed:
    """A sensor's samples, which are denoised as they are stored and then developed."""

    def __init__(self, samples: Plane, development: Development) -> None:
        self._samples, self._development = samples, development
        self.frame = development.frame
        self.noisy = development.frame.read()

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray:
        denoised = self._samples.denoise(run, self._development.samples_for(part))
        return self._development.develop_part(denoised, part)


class Upright:
    """A plane as it is meant to be seen, given its EXIF orientation."""

    def __init__(self, stored: Plane, turn: int) -> None:
        self._stored, self._turn = stored, turn
        self.noisy = orientation.upright(stored.noisy, turn)
        self.frame = replace(stored.frame, shape=self.noisy.shape)

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray:
        rows, columns = orientation.stored_region(part, self._stored.noisy.shape, self._turn)
        return orientation.upright(self._stored.denoise(run, (rows, columns)), self._turn)
