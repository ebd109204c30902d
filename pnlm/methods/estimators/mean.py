"""The weighted mean, which is the estimator of non-local means and of every tuned preset."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.means_arguments import MeansArguments, means_scratch
from pnlm_kernels.runtime.arguments import aligned
from pnlm_kernels.runtime.loader import kernel

from ...tiles.arithmetic import combine, mix
from ...tiles.buffers import BufferLayout
from ...tiles.regions import Box, FloatPlanes, Halo
from ..stages import Checkpoint
from ..weights.float_table import WeightTable, tabulate
from ..weights.form import Weights
from ..weights.short_table import PATCH_SIZES, ShortTable, tabulate_shorts
from ..window import Window

# This many pairs of patches take about 0.1 s, which is the time between two checkpoints.
PAIRS_PER_CALL = 2e8
# Aggregated weights are summed as integers, so they are scaled to make a box sum peak at this.
AGGREGATED_PEAK = 2.0**28


class OffsetRun(NamedTuple):
    """A run of `length` search offsets at adjacent dx, which the kernel processes together.

    `first_offset` is the index of its first offset, and so its first row in the weight table.
    """

    dz: int
    first_offset: int
    dy: int
    first_dx: int
    length: int


def _offset_runs(offsets: np.ndarray) -> Iterator[OffsetRun]:
    """Split `offsets` (offsets, 3), which are in raster order, into runs."""
    index = 0
    for (dz, dy), row in groupby(offsets.tolist(), lambda offset: offset[:2]):
        dx_values = [dx for _, _, dx in row]
        yield OffsetRun(dz, index, dy, dx_values[0], len(dx_values))
        index += len(dx_values)


class Mean:
    """The stage that computes non-local means, the weighted mean over the search window.

        result[p] = Σ w(p, k) data[p + k] / Σ w(p, k)   over the search offsets k

    The weight w(p, k) follows from the distance between the guide's patches at p and p + k.
    `weights` defines it for each of `window.forward_offsets()`, and for the pixel itself. The
    kernel `pnlm_kernels.filters.means` computes the distances, the weights and both sums.

    In a first pass, the data and the guide are both the noisy image. In a later pass, each is the
    pilot with a fraction of the noise added back: `data_noise` and `guide_noise`. The guide's
    channels are multiplied by `gains` (channels,). If `aggregation_size` exceeds 1, each weight
    also counts for the `aggregation_size`² pixels around its patch's centre.

    `short` lets the kernel use 16-bit lanes if the patch is small, which is faster and less
    precise. The weights must then come from `form.clamp_below_mode`.
    """

    def __init__(
        self,
        window: Window,
        weights: Weights,
        aggregation_size: int = 1,
        gains: np.ndarray | None = None,
        guide_noise: float = 1.0,
        data_noise: float = 1.0,
        short: bool = False,
    ) -> None:
        self.window = window
        self.aggregation_size = aggregation_size
        self.gains = gains
        self.guide_noise = guide_noise
        self.data_noise = data_noise
        self.short = short and window.patch in PATCH_SIZES
        self.table: ShortTable | WeightTable
        if self.short:
            self.table = tabulate_shorts(weights, aggregation_size)
            peak, self.exact = self.table.peak, False
        else:
            peak = 1.0 if aggregation_size == 1 else AGGREGATED_PEAK / aggregation_size**2
            self.table = tabulate(weights, window.patch**2, peak)
            self.exact = self.table.needs_exact
        self.centre = weights.centre * peak * aggregation_size**2
        self.runs = list(_offset_runs(window.forward_offsets()))
        self.halo = Halo(
            planes=window.frames // 2 + window.depth // 2,
            pixels=window.search // 2 + window.patch // 2 + aggregation_size // 2,
        )

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the weighted mean over `box`."""
        layout = BufferLayout.beside(noisy, box, self.halo)
        data, guide = self._data_and_guide(layout, noisy, pilot)
        sums = self._weighted_sums(layout, noisy, guide, data, checkpoint)
        # The mean is pixel + Σ w (neighbour − pixel) / Σ w.
        result, totals = layout.wrap(sums[:-1]), layout.inner(sums[-1:])
        changes = result.pixels
        combine(changes, changes, base=layout.inner(data), divisor=totals, bias=self.centre)
        return result

    def _data_and_guide(
        self, layout: BufferLayout, noisy: FloatPlanes, pilot: FloatPlanes
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the buffer that is averaged, and the one whose patches are compared."""
        gains, original = 1 if self.gains is None else self.gains, layout.read(noisy)
        if pilot is noisy:
            guide = original if self.gains is None else mix(layout, original, original, 0, gains)
            return original, guide
        estimate = layout.read(pilot)
        data = mix(layout, estimate, original, self.data_noise)
        return data, mix(layout, estimate, original, self.guide_noise, gains)

    def _weighted_sums(
        self,
        layout: BufferLayout,
        noisy: FloatPlanes,
        guide: np.ndarray,
        data: np.ndarray,
        checkpoint: Checkpoint,
    ) -> np.ndarray:
        """Run the kernel, and return a buffer of channels + 1 planes.

        They hold Σ w (neighbour − pixel) for each channel, and then Σ w without the pixel's own
        weight.
        """
        window = self.window
        _, height, width = layout.box.shape
        variance = layout.read_variance(noisy)
        is_3d, has_variance = window.depth > 1, variance is not None
        sizes = len(data), window.patch, self.aggregation_size
        means = kernel("means", *sizes, is_3d, has_variance, self.exact, self.short)
        sums = layout.zeros(len(data) + 1)
        ring_rows = window.patch + self.aggregation_size
        scratch = aligned(means_scratch(width, self.halo.pixels, window.search, ring_rows))
        for z, runs in self._kernel_calls(layout, noisy.box):
            checkpoint()
            dz, first_z = runs[0].dz, z - window.depth // 2
            args = MeansArguments(
                guide_a=layout.origin(guide, first_z),
                guide_b=layout.origin(guide, first_z + dz),
                variance_a=layout.optional_origin(variance, first_z),
                variance_b=layout.optional_origin(variance, first_z + dz),
                data_a=layout.origin(data, z),
                data_b=layout.origin(data, z + dz),
                sums_a=layout.origin(sums, z),
                sums_b=layout.origin(sums, z + dz),
                channels=len(data),
                depth=window.depth,
                height=height,
                width=width,
                halo=self.halo.pixels,
                row_stride=layout.row_stride,
                z_stride=layout.z_stride,
                channel_stride=layout.channel_stride,
                runs=np.array([(run.dy, run.first_dx, run.length) for run in runs], np.int32),
                run_count=len(runs),
                longest_run=window.search,
                weight_table=self.table.rows[runs[0].first_offset :].view(np.uint8),
                offset_count=sum(run.length for run in runs),
                ring_rows=ring_rows,
                scratch=scratch,
                rounding_bias=self.table.rounding_bias,
                term_cap=self.table.term_cap,
            )
            means(args)
        return sums

    def _kernel_calls(
        self, layout: BufferLayout, available: Box
    ) -> Iterator[tuple[int, list[OffsetRun]]]:
        """Yield, for each kernel call, a z-plane and runs that pair it with one other plane.

        z counts from the layout's box, and both planes lie within `available`. The runs are divided
        so that a call compares about PAIRS_PER_CALL pairs of patches at most.
        """
        window, planes = self.window, layout.box.shape[0]
        pairs_in_a_run = math.prod(layout.outer.shape[1:]) * window.search * window.depth
        runs_per_call = math.ceil(PAIRS_PER_CALL / pairs_in_a_run)
        first = available.start[0] - layout.box.start[0]
        stop = min(available.stop[0] - layout.box.start[0], planes + window.frames // 2)
        for dz, group in groupby(self.runs, lambda run: run.dz):
            runs = list(group)
            for z in range(max(-dz, first), min(planes, stop - dz)):
                for index in range(0, len(runs), runs_per_call):
                    yield z, runs[index : index + runs_per_call]
