"""Makes a tile's noise uniform for the methods, and undoes that afterwards.

The methods see one plane per noisy component, each with variance 1. Every step is elementwise or
local, with no BLAS call, so that a pixel's value does not depend on its tile.
"""

from collections.abc import Callable

import numpy as np

from ..regions import Block, Box, Reach, box_sums
from . import repair
from .grain import Grain
from .model import OPPONENT, NoiseModel
from .sample import Limits

# A sample at black or white was, on average, about this many σ beyond it. Moving it there leaves a
# bias below 0.04σ at every brightness, where clipping alone leaves up to 0.4σ.
OVERSHOOT = 0.73
LARGEST = 1e9  # in σ; sums of squares of this stay finite in float32
SMOOTHING = 2  # the radius over which brightness is averaged to look up a camera's variance


class Stabiliser:
    """`level` is a typical brightness. It is subtracted first, to spare float32's precision."""

    def __init__(
        self, model: NoiseModel, level: float, limits: Limits, declip: bool, impulses: bool
    ) -> None:
        self.model, self.limits, self.impulses = model, limits, impulses
        self.poisson = model.kind == "poisson"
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
        self,
        raw: np.ndarray,
        box: Box,
        inner: Box,
        sigma_map: np.ndarray | None,
        hidden: np.ndarray | None,
    ) -> tuple[Block, Callable[[np.ndarray], np.ndarray]]:
        """The uniform block for `raw` (z, y, x, channels), and the function that turns its denoised
        planes over `inner` back into (channels, z, y, x) sample values.
        """
        source = np.moveaxis(raw, -1, 0)
        roomy = 1e-15 < self.model.sigma < 1e15
        values = source.astype(np.result_type(raw.dtype, "f4" if roomy else "f8"), order="C")
        holes = None if hidden is None or not hidden.any() else hidden[None]
        if raw.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            holes = ~finite if holes is None else holes | ~finite
        if holes is not None:
            values = repair.fill_holes(values, holes, self.level)
        if self.impulses:
            values = repair.remove_impulses(values, self._deviation(values, sigma_map))
        if self.declip and self.limits:
            # Photon counts of zero are real, not clipped.
            for rail, way in [(self.limits[1], 1), (self.limits[0], -1)][: 2 - self.poisson]:
                if (clipped := values == rail).any():
                    beyond = (
                        way * OVERSHOOT * self._deviation(np.full((1, 1, 1, 1), rail), sigma_map)
                    )
                    values += clipped * beyond.astype(values.dtype)

        if self.poisson:
            uniform = anscombe(values, *self._lines(values.dtype))
        else:
            uniform = values - values.dtype.type(self.level) if self.level else values
        pixels = _combine(self.forward, uniform)
        if raw.dtype.kind == "f" or raw.dtype.itemsize > 2 or self.model.sigma < 1e-4:
            pixels = np.clip(pixels, -LARGEST, LARGEST, out=pixels).astype(np.float32, copy=False)
        block = Block(pixels, box, self._variance(values, box, sigma_map))

        region = (slice(None), *inner.slices(box))
        # Under a wide margin, a copy lets most of the memory go.
        before = (uniform if self.poisson else values)[region]
        before = before.copy() if 3 * before.size < 2 * values.size else before

        def undo(denoised: np.ndarray) -> np.ndarray:
            change = (denoised - pixels[region]).astype(before.dtype, copy=False)
            result = _combine(self.backward, change)
            result += before
            if self.poisson:
                result = inverse_anscombe(result, *self._lines(before.dtype))
                result[self.deviations == 0] = source[region][self.deviations == 0]
            for untouched in holes, None if sigma_map is None else (sigma_map == 0)[None]:
                if untouched is not None:
                    np.copyto(result, source[region], where=untouched[region])
            return result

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
        self, values: np.ndarray, box: Box, sigma_map: np.ndarray | None
    ) -> np.ndarray | None:
        if sigma_map is not None:
            relative = np.clip(sigma_map[None] / self.model.sigma, 1e-4, 1e6)
            return np.square(relative).astype(np.float32)
        if not self.curved:
            return None
        levels, curve = self.model.levels, np.mean(self.model.relative_variances, axis=0)
        table = np.interp(np.linspace(levels[0], levels[-1], 256), levels, curve / curve.mean())
        shares = np.full((1, len(values)), 255 / (levels[-1] - levels[0]) / len(values))
        position = _combine(shares, values - values.dtype.type(levels[0]))
        position = np.clip(position, 0, 255, out=position).astype(np.float32, copy=False)
        padded = Block(position, box).take(box.grown(Reach(0, SMOOTHING)))
        index = box_sums(padded, 2 * SMOOTHING + 1) * np.float32(1 / (2 * SMOOTHING + 1) ** 2)
        return np.maximum(table, 1e-4).astype(np.float32).take(index.astype(np.uint8))


def _combine(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, along the first axis."""
    out = np.empty((len(matrix), *planes.shape[1:]), planes.dtype)
    for row, result in zip(matrix.astype(planes.dtype), out, strict=True):
        np.multiply(planes[0], row[0], out=result)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            if factor:
                result += plane * factor
    return out


def anscombe(x: np.ndarray, gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The generalised Anscombe transform: variance gain·x + intercept becomes about 1.

    It is written as (2 / gain) (√(gain·x + c) − √c₀) without the subtraction, so that it also holds
    as the gain goes to 0.
    """
    c = intercept + 3 / 8 * gain**2
    origin = np.maximum(c, 3 / 8 * gain**2)
    darkest = np.where(gain > 0, -c / np.where(gain > 0, gain, 1), -np.inf)
    x = np.maximum(x, darkest)
    root = np.sqrt(np.maximum(gain * x + c, 0))
    return 2 * (x - _black(gain, intercept)) / (root + np.sqrt(origin))


def _black(gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The brightness at which the variance reaches 0, if that is positive; else 0."""
    return np.maximum(-intercept, 0) / np.where(gain > 0, gain, 1)


def inverse_anscombe(t: np.ndarray, gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The mean x whose noisy samples have the mean transform t.

    The algebraic inverse is too dark by up to a quarter of a photon. The correction is Mäkitalo and
    Foi's closed-form approximation (2013) to the exact unbiased inverse.
    """
    root = np.sqrt(np.maximum(intercept, 0) + 3 / 8 * gain**2)
    algebraic = _black(gain, intercept) + t * (root + gain * t / 4)
    r = gain / np.maximum(gain * t + 2 * root, 1.5**0.5 * gain)  # 1 / the usual transform
    photons = 1 / 4 + r * (1.5**0.5 / 4 + r * (-11 / 8 + r * (5 / 8 * 1.5**0.5)))
    return algebraic + gain * photons
