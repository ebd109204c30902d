"""Variance stabilisation: turns a tile into planes whose noise has a variance of 1, and back.

On the way in, masked samples, impulses and a periodic pattern are repaired, the kind's transform is
applied, colour is rotated into luma and chroma, and each plane is divided by its noise. Every step
is elementwise or local, and none calls BLAS, so that a pixel's value does not depend on its tile.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..noise.model import OPPONENT, NoiseModel
from ..noise.psd import NoisePSD
from ..tiles.buffers import MARGIN, BufferLayout
from ..tiles.dtypes import Limits, cast_into, limits_of
from ..tiles.regions import Box, FloatPlanes, Halo, PixelBlock
from . import packed, repair, tone_curve, transforms, variation
from .impulses import IMPULSE_HALO, Outliers, remove_impulses
from .notch import NOTCH_HALO, periodic_part

# Where the signal is at black or white, a clipped sample lay this many σ beyond it on average.
# Moving it there leaves a bias of at most 0.05σ at any brightness, where clipping leaves 0.4σ.
OVERSHOOT = 0.78
# Where outliers are both seen and to be removed, they are judged against this fraction of σ. To
# replace a few of the noise's own extremes as well does no harm, if the noise is symmetric.
EAGER_SIGMA = 0.75
# Outliers that stay in the result are judged against this multiple of σ. An extreme of the noise
# that was taken for one would remain as a speck.
CAUTIOUS_SIGMA = 1.25
FLOAT32_SIGMAS = 1e-15, 1e15  # Beyond these, the squares of the noise leave float32's range.
# A sample that lies more σ than this from the level is copied, as a no-data value should be.
# float32 could not hold its noise, and its rounding errors would reach its neighbours.
FARTHEST_SIGMAS = 1e8
LEVEL_STEP = 256  # The level is rounded to this many σ, so that no single pixel can move it.

# This function takes a matrix, a level and planes, and writes matrix @ (samples − level) to those.
Projection = Callable[[np.ndarray, float, np.ndarray], object]
# This function takes an output array and the denoised planes, and fills the first from the second.
Inverse = Callable[[np.ndarray, np.ndarray], None]


class StabilisedTile(NamedTuple):
    """A tile as the stages see it. `write_result` takes its denoised planes over `wanted`."""

    planes: FloatPlanes
    wanted: Box
    write_result: Callable[[np.ndarray], None]


class VarianceStabiliser:
    """Converts tiles of one channel group between the image's values and the stages' planes.

    There is one plane for each component that has noise. `psd` is their power spectrum, `chroma`
    says which of them hold colour, and `scales` gives their noise relative to the channels'.

    `level` is a typical brightness, which is subtracted first to spare float32's precision.
    `debias` corrects the bias that clipping at the `limits` gives the mean, and `curve` that of a
    tone curve.
    `rotation` turns the channels into luma and chroma, if the model does not say how. `impulses`
    removes impulses. Without it, the `outliers` that the sample showed are only hidden from the
    stages, which would spread them to their neighbours, and are then put back.
    """

    def __init__(
        self,
        model: NoiseModel,
        level: float,
        limits: Limits,
        *,
        debias: bool,
        curve: tone_curve.ToneCurve | None = None,
        impulses: bool,
        outliers: Outliers | None = None,
        rotation: np.ndarray | None = None,
    ) -> None:
        self.model = model
        self.limits = limits
        self.impulses = impulses or outliers is not None
        self.keep_impulses = not impulses
        self.outliers = outliers
        self.is_mosaic = rotation is not None  # Only a mosaic's phases come with a rotation.
        self.tone_curve = curve
        # The correction for a tone curve includes clipping, so it takes the overshoot's place.
        self.overshoot = OVERSHOOT * debias * (1 - self.tone_curve.weight if self.tone_curve else 1)
        self.transform = transforms.for_model(model)
        self.fits_float32 = FLOAT32_SIGMAS[0] < model.sigma < FLOAT32_SIGMAS[1]
        self.channel_sigmas = model.sigma * np.sqrt(np.mean(model.relative_variances, axis=1))
        step = LEVEL_STEP * model.sigma
        self.level = float(np.round(level / step) * step) if step else 0.0
        # A wide hole is filled with this. A value far from the data would bleed into it.
        self.hole_level = float(np.round(level / model.sigma) * model.sigma) if step else 0.0
        remaining = self.transform.remaining_variance() if model.sigma else None
        self.variance_table = (
            variation.VarianceTable(*remaining, model.channels) if remaining else None
        )

        has_chroma = model.opponent or rotation is not None
        if rotation is None:
            rotation = OPPONENT if model.opponent else np.eye(model.channels)
        psd = model.psd()
        self.has_noise = (psd.deviations > 0) & (abs(rotation) @ self.channel_sigmas > 0)
        self.psd = NoisePSD(psd.power[self.has_noise]).normalised()
        self.chroma = (np.arange(model.channels) > 0)[self.has_noise] & has_chroma
        self.scales = psd.deviations[self.has_noise]
        scales, rotation = self.scales[:, None], rotation[self.has_noise]
        is_scaled = self.transform.gives_unit_variance
        sigmas = np.ones(model.channels) if is_scaled else self.channel_sigmas
        self.forward = rotation / scales / np.where(sigmas > 0, sigmas, np.inf)
        self.backward = (rotation * scales * sigmas).T

        repairs = Halo(0, repair.FILL_HALO + self.impulses * IMPULSE_HALO)
        repairs = repairs.plus(NOTCH_HALO) if model.sinusoids else repairs
        self.has_clean_areas = not impulses and any(0 in row for row in model.field)
        # The inverse reads the denoised planes this far around a pixel.
        self.inverse_halo = self.tone_curve.halo if self.tone_curve else self.transform.halo
        self.halo = repairs.plus(variation.SMOOTHING_HALO).plus(self.inverse_halo)

    def __call__(
        self, tile: PixelBlock, inner: Box, out: np.ndarray, extent: Box | None = None
    ) -> StabilisedTile:
        """Stabilise a tile with its halo. The result over `inner` will be written to `out`.

        It works plane by plane, so that a deep tile is held in memory only once. The planes'
        buffers cover `extent` if that is given, and otherwise the tile with the usual margin.
        """
        wanted = inner.grown(self.inverse_halo).within(tile.box)
        layout = BufferLayout(tile.box, MARGIN, extent)
        buffer, variance = layout.empty(len(self.forward)), None
        planes = layout.inner(buffer)
        inverses = []
        for index, z in enumerate(range(tile.box.start[0], tile.box.stop[0])):
            layer, here = tile.cut(tile.box.at(z)), slice(index, index + 1)
            convert = self._with_kernels if self._suits_kernels(layer, out) else self._with_numpy
            project, inverse = convert(layer, inner.at(z), planes[:, here])
            if (layer_variance := self._variance(project, layer)) is not None:
                variance = layout.empty(1) if variance is None else variance
                layout.inner(variance)[:, here] = layer_variance
            if inner.start[0] <= z < inner.stop[0]:
                inverses.append(inverse)

        def write_result(denoised: np.ndarray) -> None:
            for index, inverse in enumerate(inverses):
                inverse(out[index : index + 1], denoised[:, index : index + 1])
            if self.has_clean_areas:
                self._copy_clean_areas(tile.cut(inner), out)

        return StabilisedTile(layout.wrap(buffer, variance), wanted, write_result)

    def _copy_clean_areas(self, tile: PixelBlock, out: np.ndarray) -> None:
        """Put the input back wherever the model's field is 0."""
        is_clean = variation.field_over(self.model, tile) == 0
        unchanged = np.empty_like(out)
        cast_into(tile.pixels, unchanged)
        np.copyto(out, unchanged, where=is_clean[..., None])

    def _suits_kernels(self, layer: PixelBlock, out: np.ndarray) -> bool:
        """Return whether the conversion is linear, and the arrays have a layout that is usual."""
        is_repaired = self.impulses or bool(self.model.sinusoids)
        is_linear = self.transform.is_identity and not is_repaired and self.fits_float32
        keeps_its_type = out.dtype == layer.pixels.dtype and self.limits == limits_of(out.dtype)
        if not (
            is_linear and keeps_its_type and packed.supports(layer.pixels) and packed.supports(out)
        ):
            return False
        return layer.sigma_map is None and self._missing_samples(layer) is None

    def _with_kernels(
        self, layer: PixelBlock, inner: Box, planes: np.ndarray
    ) -> tuple[Projection, Inverse]:
        """Fill `planes` with the same bits as `_with_numpy` does, but faster."""
        region = inner.slices(layer.box)
        shifts = self._clipping_shifts

        def project(matrix: np.ndarray, level: float, out: np.ndarray) -> None:
            packed.to_planes(layer.pixels, matrix, level, shifts, out)

        project(self.forward, self.level, planes)
        if self.tone_curve:
            return project, partial(self._invert_tone_curve, layer, inner, planes, shifts)
        before = planes[:, *region]
        return project, partial(
            packed.to_samples, layer.pixels[region], self.backward, shifts, before
        )

    @cached_property
    def _clipping_shifts(self) -> np.ndarray:
        """What the kernels add to black samples and to white ones, as (2, channels)."""
        shifts = np.zeros((2, self.model.channels), np.float32)
        for shift, (_, overshoot) in zip(shifts, self._overshoots(None), strict=False):
            shift[:] = overshoot.ravel()
        return shifts

    def _invert_tone_curve(
        self,
        layer: PixelBlock,
        inner: Box,
        planes: np.ndarray,
        shifts: np.ndarray,
        out: np.ndarray,
        denoised: np.ndarray,
    ) -> None:
        """Do the work of `packed.to_samples` for a photo that needs its tone curve corrected."""
        assert self.tone_curve
        wanted = inner.grown(self.inverse_halo).within(layer.box)
        change = _multiply(self.backward, denoised - planes[:, *wanted.slices(layer.box)])
        result = packed.to_planes(layer.pixels, np.eye(self.model.channels), 0, shifts)
        result = result[:, *inner.slices(layer.box)] + change[:, *inner.slices(wanted)]
        cast_into(np.moveaxis(self.tone_curve.correct(result, change, wanted, inner), 0, -1), out)

    def _with_numpy(
        self, layer: PixelBlock, inner: Box, planes: np.ndarray
    ) -> tuple[Projection, Inverse]:
        """Fill `planes` (components, 1, y, x) from one layer of any type and kind of noise."""
        transform, missing = self.transform, self._missing_samples(layer)
        samples = np.moveaxis(layer.pixels, -1, 0)
        dtype = np.result_type(samples.dtype, np.float32 if self.fits_float32 else np.float64)
        values, missing = self._repair(samples.astype(dtype, order="C"), missing, layer.sigma_map)
        if self.model.sinusoids:
            values -= periodic_part(values, layer.box, self.model.sinusoids)
        transformed = transform.forward(values)
        level = 0 if transform.gives_unit_variance else self.level
        _project(transformed, self.forward, level, planes)

        wanted = inner.grown(self.inverse_halo).within(layer.box)
        region = (slice(None), *wanted.slices(layer.box))
        kept = (slice(None), *inner.slices(layer.box))

        def inverse(out: np.ndarray, denoised: np.ndarray) -> None:
            # Only the change is converted back, so that float32 costs the input no precision.
            change = (denoised - planes[region]).astype(dtype, copy=False)
            change = _multiply(self.backward, change)
            result = transform.inverse(change + transformed[region])
            result = transform.restore_local_mean(result, values[region], wanted, inner)
            if self.tone_curve:
                result = self.tone_curve.correct(result, change, wanted, inner)
            is_silent = self.channel_sigmas == 0
            result[is_silent] = samples[kept][is_silent]
            if missing is not None:
                np.copyto(result, samples[kept], where=missing[kept])
            if layer.sigma_map is not None:
                np.copyto(result, samples[kept], where=(layer.sigma_map == 0)[None][kept])
            limits = self.limits if out.dtype == samples.dtype else None
            cast_into(np.moveaxis(result, 0, -1), out, limits)

        return partial(_project, values), inverse

    def _repair(
        self, values: np.ndarray, missing: np.ndarray | None, sigma_map: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Replace missing samples, impulses and clipped samples by their likely values.

        The second result marks the samples that the output copies from the input.
        """
        if missing is not None:
            values = repair.fill_holes(values, missing, self.hole_level)
        if self.impulses:
            factor = 1.0
            if self.keep_impulses:
                factor = CAUTIOUS_SIGMA
            elif self.outliers and self.transform.is_identity:
                factor = EAGER_SIGMA

            def noise_std(brightness: np.ndarray) -> np.ndarray:
                return factor * self.noise_std(brightness, sigma_map)

            before, values = (
                values,
                remove_impulses(values, noise_std, self.outliers, self.is_mosaic),
            )
            if self.keep_impulses:
                missing = values != before if missing is None else missing | (values != before)
        for limit, overshoot in self._overshoots(sigma_map):
            if (clipped := values == limit).any():
                values += clipped * overshoot.astype(values.dtype)
        return values, missing

    def _overshoots(self, sigma_map: np.ndarray | None) -> list[tuple[float, np.ndarray]]:
        """Return black and white, each with what is added to a sample that was clipped there."""
        if not (self.overshoot and self.limits):
            return []
        signs = -1 if self.transform.clips_at_black else 0, 1
        stds = (self.noise_std(np.full((1,) * 4, float(at)), sigma_map) for at in self.limits)
        return [
            (limit, sign * self.overshoot * std)
            for limit, sign, std in zip(self.limits, signs, stds, strict=True)
        ]

    def noise_std(self, values: np.ndarray, sigma_map: np.ndarray | None) -> np.ndarray:
        """Return the standard deviation of the noise at (channels, z, y, x) values."""
        return self.transform.noise_std(values) if sigma_map is None else sigma_map[None]

    def _variance(self, project: Projection, layer: PixelBlock) -> np.ndarray | None:
        """Return the relative variance that is left at each pixel, or None if it is all 1."""
        if layer.sigma_map is not None:
            return variation.from_sigma_map(layer.sigma_map, self.model.sigma)
        factors = variation.from_position(self.model, layer)
        if (table := self.variance_table) is None:
            return factors
        layout = BufferLayout(layer.box, variation.SMOOTHING_HALO)
        positions = layout.wrap(layout.empty(1))
        project(table.matrix, table.black, positions.pixels)
        variance = table(positions)
        return variance if factors is None else variance * factors

    def _missing_samples(self, layer: PixelBlock) -> np.ndarray | None:
        """Mark the samples that are masked, NaN or absurdly large, as (channels, z, y, x)."""
        missing = layer.mask if layer.mask is not None and layer.mask.any() else None
        pixels, reach = layer.pixels, FARTHEST_SIGMAS * self.model.sigma
        low, high = np.float64(self.hole_level - reach), np.float64(self.hole_level + reach)
        may_be_absurd = pixels.dtype.kind == "f" or pixels.itemsize > 2
        if may_be_absurd and not low <= pixels.min() <= pixels.max() <= high:
            is_absurd = ~((low <= pixels) & (pixels <= high))
            missing = is_absurd if missing is None else missing | is_absurd
        return None if missing is None else np.moveaxis(missing, -1, 0)


def _project(values: np.ndarray, matrix: np.ndarray, level: float, out: np.ndarray) -> None:
    """Write matrix @ (values − level) to `out`, clipped so that its squares stay finite."""
    planes = _multiply(matrix, values - values.dtype.type(level) if level else values)
    np.clip(planes, -packed.MAX_MAGNITUDE, packed.MAX_MAGNITUDE, out=out, casting="same_kind")


def _multiply(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Return matrix @ planes along the first axis, with a fixed order of summation."""
    out = np.empty((len(matrix), *planes.shape[1:]), planes.dtype)
    for row, result in zip(matrix.astype(planes.dtype), out, strict=True):
        np.multiply(planes[0], row[0], out=result)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            if factor:
                result += plane * factor
    return out
