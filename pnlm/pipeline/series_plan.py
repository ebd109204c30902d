"""Denoises the volumes of a series, such as diffusion or functional MRI, with each other's help.

`methods.series` describes the steps. They work on one window of volumes at a time, so the memory
does not grow with the length of the series.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm_kernels import ahead

from .. import constants, presets
from ..estimation import series
from ..methods.series import AroundPrediction, BlockGrid, local_signal
from ..methods.stages import Checkpoint, Stage
from ..options import RANGES
from ..regions import Box, FloatPlanes, PixelBlock, triple
from ..tiling import in_parallel, tiles
from .image import ImageInfo
from .plan import Plan
from .series_noise import Window, sampled_planes

# This function reads a box of the volume with the given number.
VolumeReader = Callable[[int, Box], PixelBlock]

# Non-local means needs similar patches, of which a component has fewer than a volume. It gains
# about 0.6 dB on diffusion series from assuming this much more noise.
MEANS_STRENGTH = 1.2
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
    """

    means: np.ndarray
    analysis: np.ndarray
    synthesis: np.ndarray


def _component_stage(plan: Plan) -> Stage:
    """Build the preset's stage for the components, as for an image of typical contrast."""
    options, stabiliser, sigma = plan.options, plan.stabiliser, plan.model.sigma
    if options.chosen_method == "pnlm":
        strength = min(MEANS_STRENGTH * options.strength, RANGES["strength"][1])
        options = replace(options, strength=strength)
    contrast = sigma / constants.TYPICAL_NOISE
    noise = presets.StabilisedNoise(
        stabiliser.psd, stabiliser.chroma, stabiliser.scales, sigma, contrast, has_heavy_tails=False
    )
    return presets.build_stage(options, noise)


class SeriesPlan:
    """Adapts the `plan` for single volumes to each volume of a series.

    The work that a window's volumes share is kept until another window is requested, so they are
    best requested in order.
    """

    def __init__(self, plan: Plan, windows: Sequence[Window], info: ImageInfo) -> None:
        self.plan, self.info = plan, info
        self.windows = {number: window for window in windows for number in window.members}
        self.whole = Box((0, 0, 0), triple(info.shape[-3:]))
        self.grid = BlockGrid(self.whole.shape)
        self.component_stage = _component_stage(plan)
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
        if self._current is None or self._current[0] != window:
            self._current = None  # This frees the last window before the next one is read.
            self._current = window, self._find_basis(window, read), {}
        _, basis, remainders = self._current
        if noisy.box not in remainders:
            remainders[noisy.box] = self._find_remainders(window, basis, noisy.box, read)
        remainder = remainders[noisy.box][window.members.index(number)]
        plan = copy.copy(self.plan)
        plan.stage = AroundPrediction(stage, FloatPlanes(remainder[None], noisy.box))
        return plan

    def _stabilise(self, window: Window, box: Box, read: VolumeReader) -> _Volumes:
        """Read a box of the window's members, and scale their noise as the plan does."""
        stabiliser, padding = self.plan.stabiliser, self.plan.padding
        values, deviations = (
            np.ones((len(window.members), *box.shape), np.float32) for _ in range(2)
        )
        for index, number in enumerate(window.members):
            block = read(number, box.grown(stabiliser.halo).within(self.whole))
            block = padding.mask(block) if padding else block
            with np.errstate(all="ignore"):
                planes = stabiliser(block, block.box, block.pixels).planes
            region = box.slices(block.box)
            values[index] = planes.pixels[0][region]
            if planes.variance is not None:
                deviations[index] = np.sqrt(planes.variance[0][region])
            is_valid = np.isfinite(block.pixels) & (True if block.mask is None else ~block.mask)
            deviations[index] *= is_valid[..., 0][region]
        return _Volumes(values, deviations, box)

    def _find_basis(self, window: Window, read: VolumeReader) -> _WindowBasis:
        """Find the principal components on fixed planes, so that no region can affect them."""
        planes = [self._stabilise(window, self.whole.at(z), read) for z in sampled_planes(self.info)]
        values = np.concatenate([each.values for each in planes], 1)
        deviations = np.concatenate([each.deviations for each in planes], 1)
        usable = (series.find_usable(values) & (deviations > 0)).all(0)
        if np.count_nonzero(usable) <= len(values):
            nothing = np.zeros((0, len(values)), np.float32)
            return _WindowBasis(np.zeros(len(values), np.float32), nothing, nothing)
        samples = values[:, usable]
        scales = np.sqrt(np.square(deviations[:, usable]).mean(1, dtype=float))
        variances, axes = series.principal_components(samples / scales[:, None])
        axes = axes[variances > series.EDGE_TOLERANCE * self._edge(*samples.shape)]
        parts = samples.mean(1, dtype=float), axes / scales, axes * scales
        return _WindowBasis(*(part.astype(np.float32) for part in parts))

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
            volume *= deviations[index] > 0
        del estimates
        return self._without_local_signal(_Volumes(values, deviations, blocks), box)

    def _denoise(self, weights: np.ndarray, volumes: _Volumes, box: Box) -> np.ndarray:
        """Return the denoised component with these `weights` (volumes,) over `box`, as (z, y, x)."""
        # The sums are written out, because the rounding of a matrix product depends on its size.
        noisy, variance = np.zeros((2, 1, *volumes.box.shape), np.float32)
        for weight, values, deviations in zip(weights, *volumes[:2], strict=True):
            noisy += weight * values
            variance += np.square(weight * deviations)
        variance[variance == 0] = 1
        stage, result = self.component_stage, np.empty(box.shape, np.float32)

        def denoise_tile(tile: Box, checkpoint: Checkpoint) -> None:
            outer = tile.grown(stage.halo).within(volumes.box)
            region = (slice(None), *outer.slices(volumes.box))
            planes = FloatPlanes(noisy[region].copy(), outer, variance[region].copy())
            result[tile.slices(box)] = stage(planes, planes, tile, checkpoint)[0]

        threads = self.plan.options.thread_count
        list(in_parallel(denoise_tile, tiles(box, stage.halo, threads), threads))
        return result

    def _without_local_signal(self, volumes: _Volumes, box: Box) -> np.ndarray:
        """Subtract the mean of the blocks' `local_signal`, and return the volumes over `box`."""
        values, deviations, covered = volumes
        count, rows = len(values), list(self.grid.rows(box))
        edge = self._edge(count, int(np.prod(self.grid.block)))
        found: dict[int, dict[int, np.ndarray]] = {}

        def search_row(number: int, checkpoint: Checkpoint) -> None:
            checkpoint()
            row = Box(rows[number][0].start, rows[number][-1].stop)
            region = (slice(None), *row.slices(covered))
            scaled = values[region] / np.maximum(deviations[region], np.finfo(np.float32).tiny)
            blocks = np.stack([scaled[:, *block.slices(row)] for block in rows[number]])
            found[number] = local_signal(blocks.reshape(len(blocks), count, -1), edge)

        sums = np.zeros(values.shape, np.float32)
        for first in range(0, len(rows), ROWS_AT_ONCE):
            numbers = range(first, min(first + ROWS_AT_ONCE, len(rows)))
            list(in_parallel(search_row, numbers, self.plan.options.thread_count))
            for number in numbers:  # A fixed order keeps the rounding independent of the threads.
                for index, signal in found.pop(number).items():
                    region = rows[number][index].slices(covered)
                    sums[:, *region] += signal.reshape(count, *self.grid.block)
        inner = (slice(None), *box.slices(covered))
        signal = sums[inner]
        signal *= deviations[inner]
        signal /= self.grid.coverage(box)
        return np.subtract(values[inner], signal, out=signal)
