"""Makes a tile's noise uniform for the methods, and undoes that afterwards.

The methods see one plane per noisy component, each with variance 1. Every step is elementwise or
local, with no BLAS call, so that a pixel's value does not depend on its tile.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..regions import Block, Box, Reach, Source, box_sums
from . import packed, repair
from .anscombe import anscombe, inverse_anscombe
from .grain import Grain
from .model import OPPONENT, NoiseModel
from .sample import Limits

# A sample at black or white was, on average, about this many σ beyond it. Moving it there leaves a
# bias below 0.04σ at every brightness, where clipping alone leaves up to 0.4σ.
OVERSHOOT = 0.73
SMOOTHING = 2  # the radius over which brightness is averaged to look up a camera's variance


class Stabiliser:
    """`level` is a typical brightness. It is subtracted first, to spare float32's precision."""

    def __init__(
        self, model: NoiseModel, level: float, limits: Limits, declip: bool, impulses: bool
    ) -> None:
        self.model, self.limits, self.impulses = model, limits, impulses
        self.poisson = model.kind == "poisson"
        self.roomy = 1e-15 < model.sigma < 1e15  # whether float32 has the range
        self.declip = declip and limits is not None and model.kind != "camera"
        self.deviations = model.sigma * np.sqrt(np.mean(model.relative_variances, axis=1))
        # Rounded coarsely, so that no single pixel can move it.
        step = 256 * model.sigma
        self.level = float(np.round(level / step) * step) if step else 0.0
        self.curved = model.kind == "camera" and np.ptp(model.relative_variances, axis=1).any()

        grain = Grain.from_radial(np.array(model.spectra))
        rotation = OPPONENT if model.opponent else np.eye(len(self.deviations))
        self.noisy = (
            (grain.deviations > 0) & (abs(rotation) @ self.deviations > 0) & (model.sigma > 0)
        )
        self.grain = Grain(grain.power[self.noisy]).normalised()
        self.chroma = (np.arange(len(rotation)) > 0)[self.noisy] & model.opponent
        scales, rotation = grain.deviations[self.noisy, None], rotation[self.noisy]
        gains = np.ones_like(self.deviations) if self.poisson else self.deviations
        self.forward = rotation / scales / np.where(gains > 0, gains, np.inf)
        self.backward = (rotation * scales * gains).T
        self.reach = Reach(
            0, repair.FILL_REACH + impulses * repair.IMPULSE_REACH + self.curved * SMOOTHING
        )

    def __call__(
        self, tile: Source, inner: Box, out: np.ndarray
    ) -> tuple[Block, Callable[[np.ndarray], None]]:
        """The uniform block for `tile`, and the function that turns its denoised planes over
        `inner` back into samples, in `out`.
        """
        raw, holes = tile.pixels, None
        if tile.hidden is not None and tile.hidden.any():
            holes = tile.hidden[None]
        if raw.dtype.kind == "f" and not (finite := np.moveaxis(np.isfinite(raw), -1, 0)).all():
            holes = ~finite if holes is None else holes | ~finite
        linear = holes is None and tile.sigma_map is None and not (self.poisson or self.impulses)
        if linear and self.roomy and packed.fits(raw) and packed.fits(out):
            return self._packed(tile, inner, out)
        return self._general(tile, holes, inner, out)

    def _packed(
        self, tile: Source, inner: Box, out: np.ndarray
    ) -> tuple[Block, Callable[[np.ndarray], None]]:
        """The same bits as `_general` gives, sooner."""
        raw, box, region = tile.pixels, tile.box, inner.slices(tile.box)
        shifts = np.outer([-OVERSHOOT, OVERSHOOT], self.declip * self.deviations).astype(np.float32)
        combined = partial(packed.enter, raw, shifts=shifts)
        pixels = combined(self.forward, self.level)
        undo = partial(packed.leave, raw[region], self.backward, shifts, pixels[:, *region], out)
        return Block(pixels, box, self._variance(combined, tile)), undo

    def _general(
        self, tile: Source, holes: np.ndarray | None, inner: Box, out: np.ndarray
    ) -> tuple[Block, Callable[[np.ndarray], None]]:
        source, sigma_map = np.moveaxis(tile.pixels, -1, 0), tile.sigma_map
        dtype = np.result_type(source.dtype, "f4" if self.roomy else "f8")
        values = source.astype(dtype, order="C")
        if holes is not None:
            values = repair.fill_holes(values, holes, self.level)
        if self.impulses:
            values = repair.remove_impulses(values, self._deviation(values, sigma_map))
        if self.declip and self.limits:
            # Photon counts of zero are real, not clipped.
            for rail, way in [(self.limits[1], 1), (self.limits[0], -1)][: 2 - self.poisson]:
                if (clipped := values == rail).any():
                    deviation = self._deviation(np.full((1, 1, 1, 1), rail), sigma_map)
                    values += clipped * (way * OVERSHOOT * deviation).astype(dtype)
        if self.poisson:
            values = anscombe(values, *self._lines(dtype))
        pixels = _entered(values, self.forward, 0 if self.poisson else self.level)
        block = Block(pixels, tile.box, self._variance(partial(_entered, values), tile))

        region = (slice(None), *inner.slices(tile.box))
        before = values[region].copy()  # so that the margin's memory can go

        def undo(denoised: np.ndarray) -> None:
            result = _combine(self.backward, (denoised - pixels[region]).astype(dtype, copy=False))
            result += before
            if self.poisson:
                result = inverse_anscombe(result, *self._lines(dtype))
                result[self.deviations == 0] = source[region][self.deviations == 0]
            for untouched in holes, None if sigma_map is None else (sigma_map == 0)[None]:
                if untouched is not None:
                    np.copyto(result, source[region], where=untouched[region])
            if self.limits:
                # The largest 64-bit integers round up, out of range, as floats.
                black, white = self.limits
                top = white if white < 2**53 else np.nextafter(float(white), 0)
                np.clip(np.rint(result, out=result), black, top, out=result)
            for channel, plane in enumerate(result):
                out[..., channel] = plane

        return block, undo

    def _lines(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        gain, intercept = self.model.lines()
        intercept = np.where(self.deviations > 0, intercept, 1)
        return tuple(column.astype(dtype)[:, None, None, None] for column in (gain, intercept))

    def _deviation(self, values: np.ndarray, sigma_map: np.ndarray | None) -> np.ndarray:
        if sigma_map is not None:
            return sigma_map[None]
        if self.poisson:
            gain, intercept = self._lines(np.dtype(float))
            return np.sqrt(np.maximum(gain * values + intercept, gain**2))
        return self.deviations[:, None, None, None]

    def _variance(
        self, combined: Callable[[np.ndarray, float], np.ndarray], tile: Source
    ) -> np.ndarray | None:
        """`combined(matrix, level)` gives matrix @ (samples − level)."""
        if tile.sigma_map is not None:
            relative = np.clip(tile.sigma_map[None] / self.model.sigma, 1e-4, 1e6)
            return np.square(relative).astype(np.float32)
        if not self.curved:
            return None
        levels, curve = self.model.levels, np.mean(self.model.relative_variances, axis=0)
        table = np.interp(np.linspace(levels[0], levels[-1], 256), levels, curve / curve.mean())
        channels = len(self.deviations)
        shares = np.full((1, channels), 255 / (levels[-1] - levels[0]) / channels)
        position = combined(shares, levels[0])
        np.clip(position, 0, 255, out=position)
        padded = Block(position, tile.box).take(tile.box.grown(Reach(0, SMOOTHING)))
        index = box_sums(padded, 2 * SMOOTHING + 1) * np.float32(1 / (2 * SMOOTHING + 1) ** 2)
        return np.maximum(table, 1e-4).astype(np.float32).take(index.astype(np.uint8))


def _entered(values: np.ndarray, matrix: np.ndarray, level: float) -> np.ndarray:
    planes = _combine(matrix, values - values.dtype.type(level) if level else values)
    np.clip(planes, -packed.LARGEST, packed.LARGEST, out=planes)
    return planes.astype(np.float32, copy=False)


def _combine(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, along the first axis."""
    out = np.empty((len(matrix), *planes.shape[1:]), planes.dtype)
    for row, result in zip(matrix.astype(planes.dtype), out, strict=True):
        np.multiply(planes[0], row[0], out=result)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            if factor:
                result += plane * factor
    return out
