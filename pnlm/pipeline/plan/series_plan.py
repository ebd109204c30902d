"""Denoises the volumes of a series, such as diffusion or functional MRI, with each other's help.

`pnlm.series.volumes` describes the steps. They work on one window of volumes at a time, so the
memory does not grow with the length of the series.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm_kernels.runtime import ahead

from ...methods.stages import Checkpoint
from ...noise.estimation.in_volumes import series
from ...noise.estimation.padding import PADDING_HALO
from ...noise.estimation.quantiles import median
from ...options import RANGES
from ...presets.build import DescribedStage, StabilisedNoise, build_stage
from ...presets.context import TYPICAL_NOISE
from ...presets.description import StageDescription
from ...series.volumes import (
    CUBE_SIDES,
    AroundPrediction,
    BlockGrid,
    cube_sums,
    find_differences,
    local_signal,
)
from ...tiles.regions import Box, FloatPlanes, PixelBlock
from ...tiles.tiling import in_parallel, tiles
from ..noise.series_noise import Series, Window
from .group_plan import Plan

# This function reads a box of the volume with the given number.
VolumeReader = Callable[[int, Box], PixelBlock]

# Non-local means needs similar patches, of which a component has fewer than a volume. It gains
# about 0.6 dB on diffusion series from assuming this much more noise.
MEANS_STRENGTH = 1.2
# A sample beyond this many σ counts as missing. Its rounding error would reach the other volumes.
LARGEST_VALUE = 1e5
ROWS_AT_ONCE = 32  # The threads work on this many rows of blocks before their results are added.


class _Volumes(NamedTuple):
    """Stabilised volumes over `box`. The arrays are (volumes, z, y, x).

    `deviations` has the standard deviation of each sample's noise, and is 0 at a missing sample.
    """

    values: np.ndarray
    deviations: np.ndarray
    box: Box


class _WindowBasis(NamedTuple):
    """The `means` (volumes,) of a window, and its principal components that stand above the noise.

    The matrices are (components, volumes). A component is the sum of the volumes times its row of
    `analysis`, and has noise of about unit variance. `synthesis` says how much each volume holds.
    `cube_variances` is for `find_differences`.
    """

    means: np.ndarray
    analysis: np.ndarray
    synthesis: np.ndarray
    cube_variances: list[float]


def _component_stage(plan: Plan) -> DescribedStage:
    """Build the preset's stage for the components, as for an image of typical contrast."""
    options, stabiliser, sigma = plan.options, plan.stabiliser, plan.model.sigma
    if options.chosen_method.is_tuned and not options.chosen_method.has_groups:
        strength = min(MEANS_STRENGTH * options.strength, RANGES["strength"][1])
        options = replace(options, strength=strength)
    contrast = sigma / TYPICAL_NOISE
    noise = StabilisedNoise(
        stabiliser.psd, stabiliser.chroma, stabiliser.scales, sigma, contrast, has_heavy_tails=False
    )
    return build_stage(options, noise)


def _combine(weights: np.ndarray, volumes: _Volumes) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sum of the volumes and the variance of its noise, each as (z, y, x)."""
    # The sums are written out, because the rounding of a matrix product depends on its size.
    total, variance = np.zeros((2, *volumes.box.shape), np.float32)
    for weight, values, deviations in zip(weights, volumes.values, volumes.deviations, strict=True):
        total += weight * values
        variance += np.square(weight * deviations)
    variance[variance == 0] = 1
    return total, variance


class SeriesPlan:
    """Adapts the `plan` for single volumes to each volume of a series.

    The work that a window's volumes share is kept until another window is requested, so they are
    best requested in order.
    """

    def __init__(self, plan: Plan, windows: Sequence[Window], volumes: Series) -> None:
        self.plan, self.sampled_planes = plan, volumes.sampled_planes
        self.windows = {number: window for window in windows for number in window.members}
        self.whole = Box((0, 0, 0), volumes.shape)
        self.grid = BlockGrid(self.whole.shape)
        self.component_stage, filters = _component_stage(plan)
        longest = max(len(window.members) for window in windows)
        self.description = [
            StageDescription.of("principal components of the series", volumes=longest),
            *(StageDescription.of(name, used_for="components", **rest) for name, rest in filters),
            StageDescription.of("prediction of each volume from the components"),
        ]
        self._current: tuple[Window, _WindowBasis, dict[Box, np.ndarray]] | None = None

    def for_volume(self, number: int, noisy: PixelBlock, read: VolumeReader) -> Plan:
        """Return the plan for `noisy`, which is a part of one volume with its halo."""
        window, stage = self.windows.get(number), self.plan.stage
        if window is None or stage is None:
            return self.plan
        threads = self.plan.options.thread_count
        ahead.compile_in_parallel(
            lambda: self.plan.trace_kernels(noisy, noisy.pixels.dtype), threads
        )
        current = self._current  # Another thread may be working on another window.
        if current is None or current[0] != window:
            self._current = current = None  # This frees the last window before the next is read.
            self._current = current = window, self._find_basis(window, read), {}
        _, basis, remainders = current
        if noisy.box not in remainders:
            remainders[noisy.box] = self._find_remainders(window, basis, noisy.box, read)
        remainder = remainders[noisy.box][window.members.index(number)]
        plan = copy.copy(self.plan)
        plan.stage = AroundPrediction(stage, FloatPlanes(remainder[None], noisy.box))
        return plan

    def _stabilise(self, window: Window, box: Box, read: VolumeReader) -> _Volumes:
        """Read a box of the window's members, and scale their noise as the plan does."""
        stabiliser, padding = self.plan.stabiliser, self.plan.padding
        halo = stabiliser.halo.plus(PADDING_HALO) if padding else stabiliser.halo
        values, deviations = (
            np.ones((len(window.members), *box.shape), np.float32) for _ in range(2)
        )
        for index, number in enumerate(window.members):
            block = read(number, box.grown(halo).within(self.whole))
            block = padding.mask(block) if padding else block
            with np.errstate(all="ignore"):
                planes = stabiliser(block, block.box, block.pixels).planes
            region = box.slices(block.box)
            np.clip(planes.pixels[0][region], -LARGEST_VALUE, LARGEST_VALUE, out=values[index])
            if planes.variance is not None:
                deviations[index] = np.sqrt(planes.variance[0][region])
            is_valid = np.isfinite(block.pixels) & (True if block.mask is None else ~block.mask)
            deviations[index] *= is_valid[..., 0][region] & (abs(values[index]) < LARGEST_VALUE)
        return _Volumes(values, deviations, box)

    def _find_basis(self, window: Window, read: VolumeReader) -> _WindowBasis:
        """Find the principal components on fixed planes, so that no region can affect them."""
        planes = [self._stabilise(window, self.whole.at(z), read) for z in self.sampled_planes]
        values = np.concatenate([each.values for each in planes], 1)
        deviations = np.concatenate([each.deviations for each in planes], 1)
        usable = (series.find_usable(values) & (deviations > 0)).all(0)
        if np.count_nonzero(usable) <= len(values):  # Any orthonormal basis is then as good.
            usable[...], deviations[...] = True, 1
        samples = values[:, usable]
        scales = np.sqrt(np.square(deviations[:, usable]).mean(1, dtype=float))
        variances, axes = series.principal_components(samples / scales[:, None])
        axes = axes[variances > series.EDGE_TOLERANCE * self._edge(*samples.shape)]
        parts = samples.mean(1, dtype=float), axes / scales, axes * scales
        means, analysis, synthesis = (part.astype(np.float32) for part in parts)
        weights = series.noise_direction(samples / scales[:, None]) / scales
        return _WindowBasis(means, analysis, synthesis, self._cube_variances(weights, window, read))

    def _cube_variances(
        self, weights: np.ndarray, window: Window, read: VolumeReader
    ) -> list[float]:
        """Measure the variance of `cube_sums` on the sum of the volumes that holds only noise.

        This is done on the middle planes, since no model says how noise is correlated along z.
        """
        depth, first = self.grid.block[0], (self.whole.shape[0] - self.grid.block[0]) // 2
        slab = Box((first, 0, 0), (first + depth, *self.whole.stop[1:]))
        volumes = self._stabilise(window, slab, read)
        noise, variance = _combine(weights.astype(np.float32), volumes)
        usable = (series.find_usable(volumes.values) & (volumes.deviations > 0)).all(0)
        if usable.any():
            noise = np.where(usable, (noise - noise[usable].mean()) / np.sqrt(variance), np.nan)
        variances = []
        for side in CUBE_SIDES:
            sums = cube_sums(noise, side)
            sums, voxels = sums[np.isfinite(sums)], math.prod(min(side, n) for n in noise.shape)
            measured = (series.MAD_TO_SIGMA * median(abs(sums))) ** 2 if sums.size else 0
            variances.append(max(float(measured), voxels))
        return variances

    def _edge(self, volumes: int, voxels: int) -> float:
        """Return the largest eigenvalue of noise. Correlated noise counts as fewer voxels."""
        independent = voxels / np.square(self.plan.stabiliser.psd.power).mean()
        return series.marchenko_pastur_edges(volumes, independent)[1]

    def _find_remainders(
        self, window: Window, basis: _WindowBasis, box: Box, read: VolumeReader
    ) -> np.ndarray:
        """Return what the series does not explain in each member, as (volumes, z, y, x)."""
        blocks = box.grown(self.grid.halo).within(self.whole)
        needed = blocks.grown(self.component_stage.halo).within(self.whole)
        volumes = self._stabilise(window, needed, read)
        values, deviations, covered = volumes
        values -= basis.means[:, None, None, None]

        estimates = [self._denoise(weights, volumes, blocks) for weights in basis.analysis]
        inner = (slice(None), *blocks.slices(covered))
        values, deviations = values[inner], deviations[inner]
        for index, volume in enumerate(values):
            for weight, estimate in zip(basis.synthesis[:, index], estimates, strict=True):
                volume -= weight * estimate
            volume /= np.where(deviations[index] > 0, deviations[index], np.inf)
        del estimates

        inner = (slice(None), *box.slices(blocks))
        is_real = find_differences(values, basis.cube_variances)[inner]
        remainders = self._local_signal(values, blocks, box)
        np.subtract(values[inner], remainders, out=remainders)
        remainders *= deviations[inner]
        remainders[is_real] = 0
        return remainders

    def _denoise(self, weights: np.ndarray, volumes: _Volumes, box: Box) -> np.ndarray:
        """Denoise the component with these `weights` (volumes,) over `box`, as (z, y, x)."""
        noisy, variance = (each[None] for each in _combine(weights, volumes))
        stage, result = self.component_stage, np.empty(box.shape, np.float32)

        def denoise_tile(tile: Box, checkpoint: Checkpoint) -> None:
            outer = tile.grown(stage.halo).within(volumes.box)
            region = (slice(None), *outer.slices(volumes.box))
            planes = FloatPlanes(noisy[region].copy(), outer, variance[region].copy())
            result[tile.slices(box)] = stage(planes, planes, tile, checkpoint).pixels[0]

        threads = self.plan.options.thread_count
        list(in_parallel(denoise_tile, zip(tiles(box, stage.halo, threads)), threads))
        return result

    def _local_signal(self, values: np.ndarray, covered: Box, box: Box) -> np.ndarray:
        """Average the blocks' `local_signal` over `box`. The `values` have unit noise."""
        count, rows = len(values), list(self.grid.rows(box))
        edge = self._edge(count, int(np.prod(self.grid.block)))
        found: dict[int, dict[int, np.ndarray]] = {}

        def search_row(number: int, checkpoint: Checkpoint) -> None:
            checkpoint()
            blocks = np.stack([values[:, *block.slices(covered)] for block in rows[number]])
            found[number] = local_signal(blocks.reshape(len(blocks), count, -1), edge)

        sums = np.zeros(values.shape, np.float32)
        for first in range(0, len(rows), ROWS_AT_ONCE):
            numbers = range(first, min(first + ROWS_AT_ONCE, len(rows)))
            list(in_parallel(search_row, zip(numbers), self.plan.options.thread_count))
            for number in numbers:  # A fixed order keeps the rounding independent of the threads.
                for index, signal in found.pop(number).items():
                    region = rows[number][index].slices(covered)
                    sums[:, *region] += signal.reshape(count, *self.grid.block)
        signal = sums[:, *box.slices(covered)]
        signal /= self.grid.coverage(box)
        return signal
