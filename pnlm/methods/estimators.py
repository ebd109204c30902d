"""The three ways to turn weighted neighbours into a pixel: mean, James-Stein and median.

Each takes either weight function of `weights`, which makes the paper's six methods.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.arguments import aligned
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout, put_noise_back
from ..regions import Box, FloatPlanes, Halo, box_sums
from .stages import Checkpoint
from .weights import Weights, tabulate

PAIRS_PER_CALL = 2e8  # about 0.1 s of work between two checkpoints
SPREAD_TOTAL = 2.0**28  # aggregation_size weights are summed as integers, and may add up to this


@dataclass(frozen=True)
class Window:
    """Full widths. `depth` and `frames` are the patch's and the search's along z."""

    patch: int
    search: int
    depth: int = 1
    frames: int = 1

    @property
    def terms(self) -> int:
        """The pixels in a patch."""
        return self.depth * self.patch**2

    def offsets(self) -> np.ndarray:
        """Every (dz, dy, dx) of the search window, in raster order."""
        shape = np.array([self.frames, self.search, self.search])
        return np.indices(tuple(shape)).reshape(3, -1).T - shape // 2

    def forward_offsets(self) -> np.ndarray:
        """The half after the centre. The rest are their mirrors, with the same weights."""
        offsets = self.offsets()
        return offsets[len(offsets) // 2 + 1 :]


class Run(NamedTuple):
    """Offsets at adjacent dx."""

    dz: int
    first_law: int
    dy: int
    first_dx: int
    length: int


def _runs(offsets: np.ndarray) -> Iterator[Run]:
    done = 0
    for (dz, dy), row in groupby(offsets.tolist(), lambda offset: offset[:2]):
        across = [dx for _, _, dx in row]
        yield Run(dz, done, dy, across[0], len(across))
        done += len(across)


class Mean:
    """The weighted mean of the pixels in the search window.

    Each weight counts for the `aggregation_size`² pixels around its patch's centre. Patches are
    compared on
    the pilot with the share `guide_noise` of the noise put back, times `gains` per channel. The
    average is taken over the pilot with the share `data_noise` put back.
    """

    def __init__(
        self,
        window: Window,
        weights: Weights,
        aggregation_size: int = 1,
        gains: np.ndarray | None = None,
        guide_noise: float = 1.0,
        data_noise: float = 1.0,
    ) -> None:
        self.window = window
        self.aggregation_size = aggregation_size
        self.gains = gains
        self.guide_noise = guide_noise
        self.data_noise = data_noise
        peak = 1.0 if aggregation_size == 1 else SPREAD_TOTAL / aggregation_size**2
        self.table = tabulate(weights, window.patch**2, peak)
        self.centre = weights.centre * peak * aggregation_size**2
        self.runs = list(_runs(window.forward_offsets()))
        self.halo = Halo(
            planes=window.frames // 2 + window.depth // 2,
            pixels=window.search // 2 + window.patch // 2 + aggregation_size // 2,
        )

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        canvas = BufferLayout(box, self.halo)
        data = guide = canvas.draw(pilot)
        if pilot is not noisy:
            gains = np.ones(len(data)) if self.gains is None else self.gains
            data, guide = put_noise_back(
                data, canvas.draw(noisy), self.data_noise, self.guide_noise, gains
            )
        elif self.gains is not None:
            guide = np.multiply(data, self.gains[:, None, None, None], out=canvas.blank(len(data)))
        # Whole rows, margins and all, are contiguous and so faster for NumPy.
        sums = self._sums(canvas, noisy, guide, data, checkpoint)
        result, totals = sums[:-1], sums[-1]
        totals += np.float32(self.centre)
        result /= totals
        result += data
        return canvas.inner(result)

    def _sums(
        self,
        canvas: BufferLayout,
        noisy: FloatPlanes,
        guide: np.ndarray,
        data: np.ndarray,
        checkpoint: Checkpoint,
    ) -> np.ndarray:
        """Σ w (neighbour − pixel) for each channel, then Σ w."""
        window = self.window
        _, height, width = canvas.box.shape
        variance = canvas.draw_variance(noisy)
        shape = len(data), window.patch, self.aggregation_size, window.depth > 1
        means = kernel("means", *shape, variance is not None, self.table.needs_exact)
        sums = canvas.blank(len(data) + 1)
        rings = window.patch + self.aggregation_size
        scratch = aligned(jobs.means_scratch(width, self.halo.pixels, window.search, rings))
        for z, runs in self._calls(canvas, noisy.box):
            checkpoint()
            dz, front = runs[0].dz, z - window.depth // 2
            job = jobs.Means(
                guide_a=canvas.corner(guide, front),
                guide_b=canvas.corner(guide, front + dz),
                variance_a=canvas.corner_if_any(variance, front),
                variance_b=canvas.corner_if_any(variance, front + dz),
                data_a=canvas.corner(data, z),
                data_b=canvas.corner(data, z + dz),
                sums_a=canvas.corner(sums, z),
                sums_b=canvas.corner(sums, z + dz),
                channels=len(data),
                depth=window.depth,
                height=height,
                width=width,
                margin=self.halo.pixels,
                row=canvas.row,
                layer=canvas.layer,
                plane=canvas.plane,
                runs=np.array([(run.dy, run.first_dx, run.length) for run in runs], np.int32),
                run_count=len(runs),
                longest_run=window.search,
                laws=self.table.laws[runs[0].first_law :].view(np.uint8),
                law_count=sum(run.length for run in runs),
                rings=rings,
                scratch=scratch,
                unit=self.table.unit,
                cap=self.table.cap,
            )
            means(job)
        return sums

    def _calls(self, canvas: BufferLayout, known: Box) -> Iterator[tuple[int, list[Run]]]:
        """Each plane with the runs that pair it with one other, in portions between checkpoints."""
        window, planes = self.window, canvas.box.shape[0]
        pairs_in_a_run = canvas.layer * window.search * window.depth
        portion = math.ceil(PAIRS_PER_CALL / pairs_in_a_run)
        first = known.start[0] - canvas.box.start[0]
        stop = min(known.stop[0] - canvas.box.start[0], planes + window.frames // 2)
        for dz, group in groupby(self.runs, lambda run: run.dz):
            runs = list(group)
            for z in range(max(-dz, first), min(planes, stop - dz)):
                for done in range(0, len(runs), portion):
                    yield z, runs[done : done + portion]


class JamesStein:
    """The mean z of the neighbours alone, moved back towards the pixel y where the two differ by
    more than noise explains (Wu, Tracey, Natarajan and Noonan, 2013).
    """

    BLOCK = 15

    def __init__(self, window: Window, weights: Weights) -> None:
        self.mean = Mean(window, weights)
        self.mean.centre = 1e-30  # so that a pixel with no neighbours keeps its value
        self.rim = Halo(0, self.BLOCK // 2)
        self.halo = self.mean.halo.plus(self.rim)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        outer = box.grown(self.rim).within(noisy.box)
        z = FloatPlanes(self.mean(noisy, pilot, outer, checkpoint), outer)
        residual = z.holding(noisy.take(outer) - z.pixels)
        squares = np.square(residual.pixels).sum(0, keepdims=True)
        if noisy.variance is not None:
            squares /= noisy.holding(noisy.variance).take(outer)
        energy = box_sums(z.holding(squares).take(box.grown(self.rim)), self.BLOCK)
        freedom = np.float32(len(noisy.pixels) * self.BLOCK**2 - 2)
        return z.take(box) + (1 - freedom / np.maximum(energy, freedom)) * residual.take(box)


class Median:
    """The centre of the weighted Euclidean median of the heavier half of the neighbours' patches,
    by iteratively reweighted least squares from their mean (Chaudhury and Singer, 2012).
    """

    ITERATIONS = 8
    EPSILON = 1e-4  # keeps the reweighting finite where the estimate lands on a patch

    def __init__(self, window: Window, weights: Weights) -> None:
        self.window = window
        self.centre = weights.centre
        self.table = tabulate(weights, 0)
        forward = self.table.laws
        self.laws = np.concatenate([forward[::-1], np.zeros(1, forward.dtype), forward])
        self.halo = Halo(0, window.search // 2 + window.patch // 2)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        window, channels = self.window, len(noisy.pixels)
        canvas = BufferLayout(box, self.halo)
        data, change = canvas.draw(noisy), canvas.blank(channels)
        variance = canvas.blank(1)
        variance += 1
        if noisy.variance is not None:
            canvas.inner(variance)[:] = noisy.holding(noisy.variance).take(box)
        scratch = aligned(jobs.median_scratch(channels, window.patch, window.search))
        for z, y in np.ndindex(box.shape[:2]):
            checkpoint()
            job = jobs.Median(
                data=canvas.corner(data, z, y),
                variance=canvas.corner(variance, z, y),
                out=canvas.corner(change, z, y),
                plane=canvas.plane,
                row=canvas.row,
                width=box.shape[2],
                channels=channels,
                patch=window.patch,
                search=window.search,
                laws=self.laws.view(np.uint8),
                iterations=self.ITERATIONS,
                scratch=scratch,
                unit=self.table.unit,
                cap=self.table.cap,
                centre=self.centre,
                epsilon=self.EPSILON,
            )
            kernel("median")(job)
        return canvas.inner(data) + canvas.inner(change)
