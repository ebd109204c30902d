"""Makes a tile's noise uniform for the methods, and undoes that afterwards.

The methods see one plane per noisy component, each with variance 1. Every step is elementwise or
local, with no BLAS call, so that a pixel's value does not depend on its tile.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..estimation.sample import Limits, limits_of
from ..noise.model import OPPONENT, NoiseModel
from ..noise.psd import NoisePSD
from ..regions import Box, FloatPlanes, Halo, PixelRegion
from . import packed, repair, transforms, variation

# A sample at black or white was, on average, about this many σ beyond it. Moving it there leaves a
# bias below 0.04σ at every brightness, where clipping alone leaves up to 0.4σ.
OVERSHOOT = 0.73
FLOAT32_SIGMAS = 1e-15, 1e15  # beyond these, squares leave its range
LEVEL_STEP = 256  # in σ

Combiner = Callable[[np.ndarray, float], np.ndarray]  # gives matrix @ (samples − level)
Finisher = Callable[[np.ndarray, np.ndarray], None]  # fills the samples from the denoised planes


class Uniform(NamedTuple):
    """A tile as the methods see it. `finish` takes its denoised planes over `wanted`."""

    block: FloatPlanes
    wanted: Box
    finish: Callable[[np.ndarray], None]


class VarianceStabiliser:
    """`level` is a typical brightness. It is subtracted first, to spare float32's precision.

    `rotation` turns the channels into luma and chroma, where the model does not say how.
    """

    def __init__(
        self,
        model: NoiseModel,
        level: float,
        limits: Limits,
        *,
        declip: bool,
        impulses: bool,
        rotation: np.ndarray | None = None,
    ) -> None:
        self.model = model
        self.limits = limits
        self.impulses = impulses
        self.declip = declip
        self.transform = transforms.for_model(model)
        self.fits_float32 = FLOAT32_SIGMAS[0] < model.sigma < FLOAT32_SIGMAS[1]
        self.deviations = model.sigma * np.sqrt(np.mean(model.relative_variances, axis=1))
        step = LEVEL_STEP * model.sigma  # so coarse that no single pixel can move the level
        self.level = float(np.round(level / step) * step) if step else 0.0
        curve = self.transform.remaining_variance() if model.sigma else None
        self.curve = variation.VarianceTable(*curve, model.channels) if curve else None

        has_chroma = model.opponent or rotation is not None
        if rotation is None:
            rotation = OPPONENT if model.opponent else np.eye(model.channels)
        psd = NoisePSD.from_radial(np.array(model.spectra))
        self.noisy = (psd.deviations > 0) & (abs(rotation) @ self.deviations > 0)
        self.psd = NoisePSD(psd.power[self.noisy]).normalised()
        self.chroma = (np.arange(model.channels) > 0)[self.noisy] & has_chroma
        self.scales = psd.deviations[self.noisy]  # of each plane, against the channels' noise
        scales, rotation = self.scales[:, None], rotation[self.noisy]
        gains = np.ones(model.channels) if self.transform.gives_unit_variance else self.deviations
        self.forward = rotation / scales / np.where(gains > 0, gains, np.inf)
        self.backward = (rotation * scales * gains).T

        repairs = Halo(0, repair.FILL_HALO + impulses * repair.IMPULSE_HALO)
        self.halo = repairs.plus(variation.SMOOTHING_HALO).plus(self.transform.halo)

    def __call__(self, tile: PixelRegion, inner: Box, out: np.ndarray) -> Uniform:
        """`out` is where the samples over `inner` will go.

        It goes plane by plane, so that a deep tile is held only once.
        """
        wanted = inner.grown(self.transform.halo).within(tile.box)
        pixels = np.empty((len(self.forward), *tile.box.shape), np.float32)
        variance = None
        finishers = []
        for index, z in enumerate(range(tile.box.start[0], tile.box.stop[0])):
            plane, here = tile.cut(tile.box.at(z)), slice(index, index + 1)
            enter = self._packed if self._is_packed(plane, out) else self._general
            combined, finish = enter(plane, inner.at(z), pixels[:, here])
            if (own_variance := self._variance(combined, plane)) is not None:
                variance = np.empty_like(pixels[:1]) if variance is None else variance
                variance[:, here] = own_variance
            if inner.start[0] <= z < inner.stop[0]:
                finishers.append(finish)

        def finish_all(denoised: np.ndarray) -> None:
            for index, finish in enumerate(finishers):
                finish(out[index : index + 1], denoised[:, index : index + 1])

        return Uniform(FloatPlanes(pixels, tile.box, variance), wanted, finish_all)

    def _is_packed(self, plane: PixelRegion, out: np.ndarray) -> bool:
        is_linear = self.transform.is_identity and not self.impulses and self.fits_float32
        keeps_its_type = out.dtype == plane.pixels.dtype and self.limits == limits_of(out.dtype)
        fits = packed.fits(plane.pixels) and packed.fits(out)
        return (
            is_linear
            and keeps_its_type
            and fits
            and plane.sigma_map is None
            and _holes(plane) is None
        )

    def _packed(
        self, plane: PixelRegion, inner: Box, pixels: np.ndarray
    ) -> tuple[Combiner, Finisher]:
        """Fills `pixels` with the same bits as `_general` does, sooner."""
        region = inner.slices(plane.box)
        shifts = np.zeros((2, self.model.channels), np.float32)
        for shift, (_, overshoot) in zip(shifts, self._overshoots(None), strict=False):
            shift[:] = overshoot.ravel()
        combined = partial(packed.to_planes, plane.pixels, shifts=shifts)
        combined(self.forward, self.level, planes=pixels)
        return combined, partial(
            packed.to_samples, plane.pixels[region], self.backward, shifts, pixels[:, *region]
        )

    def _general(
        self, plane: PixelRegion, inner: Box, pixels: np.ndarray
    ) -> tuple[Combiner, Finisher]:
        transform, holes = self.transform, _holes(plane)
        samples = np.moveaxis(plane.pixels, -1, 0)
        dtype = np.result_type(samples.dtype, np.float32 if self.fits_float32 else np.float64)
        values = self._repaired(samples.astype(dtype, order="C"), holes, plane.sigma_map)
        uniform = transform.forward(values)
        pixels[...] = _entered(
            uniform, self.forward, 0 if transform.gives_unit_variance else self.level
        )

        wanted = inner.grown(transform.halo).within(plane.box)
        region = (slice(None), *wanted.slices(plane.box))
        kept = (slice(None), *inner.slices(plane.box))

        def finish(out: np.ndarray, denoised: np.ndarray) -> None:
            change = (denoised - pixels[region]).astype(dtype, copy=False)
            result = transform.inverse(_combine(self.backward, change) + uniform[region])
            result = transform.restore_local_mean(result, values[region], wanted, inner)
            is_silent = self.deviations == 0
            result[is_silent] = samples[kept][is_silent]
            if holes is not None:
                np.copyto(result, samples[kept], where=holes[kept])
            if plane.sigma_map is not None:
                np.copyto(result, samples[kept], where=(plane.sigma_map == 0)[None][kept])
            limits = self.limits if out.dtype == samples.dtype else None
            store(np.moveaxis(result, 0, -1), out, limits)

        return partial(_entered, values), finish

    def _repaired(
        self, values: np.ndarray, holes: np.ndarray | None, sigma_map: np.ndarray | None
    ) -> np.ndarray:
        """With stand-ins for holes and impulses, and for what clipping has cut off."""
        if holes is not None:
            values = repair.fill_holes(values, holes, self.level)
        if self.impulses:
            values = repair.remove_impulses(values, self._deviation(values, sigma_map))
        for rail, overshoot in self._overshoots(sigma_map):
            if (clipped := values == rail).any():
                values += clipped * overshoot.astype(values.dtype)
        return values

    def _overshoots(self, sigma_map: np.ndarray | None) -> list[tuple[float, np.ndarray]]:
        """Black and white, each with what is added to a sample there."""
        if not (self.declip and self.limits):
            return []
        ways = -1 if self.transform.clips_at_black else 0, 1
        return [
            (rail, way * OVERSHOOT * self._deviation(np.full((1, 1, 1, 1), float(rail)), sigma_map))
            for rail, way in zip(self.limits, ways, strict=True)
        ]

    def _deviation(self, values: np.ndarray, sigma_map: np.ndarray | None) -> np.ndarray:
        return self.transform.noise_std(values) if sigma_map is None else sigma_map[None]

    def _variance(self, combined: Combiner, tile: PixelRegion) -> np.ndarray | None:
        if tile.sigma_map is not None:
            return variation.from_sigma_map(tile.sigma_map, self.model.sigma)
        factors = variation.from_position(self.model, tile)
        if self.curve is None:
            return factors
        variance = self.curve(combined(self.curve.matrix, self.curve.black), tile.box)
        return variance if factors is None else variance * factors


def store(values: np.ndarray, out: np.ndarray, limits: Limits = None) -> None:
    """Into integers, values are rounded and clipped: to `limits`, or else to the type's range."""
    if out.dtype.kind in "iu" and values.dtype != out.dtype:
        black, white = limits or limits_of(out.dtype) or (0, 0)
        values = values.astype(np.result_type(values, out, np.float32), copy=False)
        # The largest 64-bit integers round up, out of range, as floats.
        top = white if white < 2**53 else np.nextafter(float(white), 0)
        values = np.clip(np.rint(np.nan_to_num(values)), black, top)
    for channel in range(out.shape[-1]):  # far sooner than all at once
        out[..., channel] = values[..., channel]


def _holes(tile: PixelRegion) -> np.ndarray | None:
    """(1 or channels, z, y, x): the samples that are hidden, NaN or infinite."""
    holes = tile.hidden[None] if tile.hidden is not None and tile.hidden.any() else None
    if tile.pixels.dtype.kind == "f" and not (finite := np.isfinite(tile.pixels)).all():
        missing = ~np.moveaxis(finite, -1, 0)
        return missing if holes is None else holes | missing
    return holes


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
