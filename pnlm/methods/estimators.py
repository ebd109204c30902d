"""The three ways to turn weighted neighbours into a pixel: mean, James-Stein and median.

Each takes either weight function of `weights`, which makes the paper's six methods.
"""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pnlm_kernels.jobs import LANES, MEDIAN_BLOCK
from pnlm_kernels.loader import kernel

from ..regions import Block, Box, Canvas, Reach, aligned, box_sums, whole_vectors
from .stages import Checkpoint
from .weights import Weights, tabulate

PAIRS_PER_CALL = 2e8  # about 0.1 s of work between two checkpoints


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


class Mean:
    """The weighted mean of the pixels in the search window.

    Each weight counts for the `spread`² pixels around its patch's centre. Patches are compared on
    the pilot with the share `guide_noise` of the noise put back, times `gains` per channel. The
    average is taken over the pilot with the share `data_noise` put back.
    """

    def __init__(
        self,
        window: Window,
        weights: Weights,
        spread: int = 1,
        gains: np.ndarray | None = None,
        guide_noise: float = 1.0,
        data_noise: float = 1.0,
    ) -> None:
        self.window, self.spread, self.gains = window, spread, gains
        self.guide_noise, self.data_noise = guide_noise, data_noise
        peak = 1.0 if spread == 1 else 2.0**28 / spread**2  # spread weights are summed as integers
        self.table = tabulate(weights, window.patch**2, peak)
        self.centre = weights.centre * peak * spread**2
        self.reach = Reach(
            window.frames // 2 + window.depth // 2,
            window.search // 2 + window.patch // 2 + spread // 2,
        )
        self.runs = []  # (dz, index of the first offset, dy, first dx, count)
        offsets = enumerate(window.forward_offsets().tolist())
        for (dz, dy), row in groupby(offsets, lambda entry: entry[1][:2]):
            (index, (_, _, dx)), *rest = row
            self.runs.append((dz, index, dy, dx, 1 + len(rest)))

    def __call__(self, noisy: Block, pilot: Block, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        canvas = Canvas(box, self.reach)
        data = guide = canvas.draw(pilot)
        if pilot is not noisy:  # put some of the noise back
            guide = canvas.draw(noisy)
            for c in range(len(data)):
                kernel("blend")(
                    data=data[c].ctypes.data,
                    guide=guide[c].ctypes.data,
                    count=canvas.plane,
                    data_noise=self.data_noise,
                    guide_noise=self.guide_noise,
                    gain=1 if self.gains is None else self.gains[c],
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
        canvas: Canvas,
        noisy: Block,
        guide: np.ndarray,
        data: np.ndarray,
        checkpoint: Checkpoint,
    ) -> np.ndarray:
        """Σ w (neighbour − pixel) for each channel, then Σ w."""
        window, (planes, height, width) = self.window, canvas.box.shape
        varying = noisy.variance is not None
        run = kernel("means", len(data), window.patch, self.spread, window.depth > 1, varying)
        variance = guide if noisy.variance is None else canvas.draw(noisy.holding(noisy.variance))
        sums = canvas.blank(len(data) + 1)
        pitch = whole_vectors(width + 3 * self.reach.pixels + 6 * LANES)
        scratch = aligned(3 + window.patch + self.spread, window.search, pitch)
        per_call = math.ceil(PAIRS_PER_CALL / (data[:, 0].size * window.search * window.depth))
        first = noisy.box.start[0] - canvas.box.start[0]  # of the planes that exist
        last = min(noisy.box.stop[0] - canvas.box.start[0], planes + window.frames // 2)
        for dz, group in groupby(self.runs, lambda entry: entry[0]):
            runs = np.array(list(group), np.int32)
            for z in range(max(-dz, first), min(planes, last - dz)):
                front = z - window.depth // 2
                for part in np.split(runs, range(per_call, len(runs), per_call)):
                    checkpoint()
                    rows = np.ascontiguousarray(part[:, 2:])
                    run(
                        guide_a=canvas.address(guide, front),
                        guide_b=canvas.address(guide, front + dz),
                        variance_a=canvas.address(variance, front),
                        variance_b=canvas.address(variance, front + dz),
                        data_a=canvas.address(data, z),
                        data_b=canvas.address(data, z + dz),
                        sums_a=canvas.address(sums, z),
                        sums_b=canvas.address(sums, z + dz),
                        depth=window.depth,
                        depth_stride=canvas.depth_stride,
                        plane=canvas.plane,
                        row=canvas.row,
                        height=height,
                        width=width,
                        runs=rows.ctypes.data,
                        run_count=len(rows),
                        laws=self.table.laws[part[0, 1] :].ctypes.data,
                        scratch=scratch.ctypes.data,
                        scratch_row=pitch,
                        unit=self.table.unit,
                        cap=self.table.cap,
                    )
        return sums


class JamesStein:
    """The mean z of the neighbours alone, moved back towards the pixel y where the two differ by
    more than noise explains (Wu, Tracey, Natarajan and Noonan, 2013).
    """

    BLOCK = 15

    def __init__(self, window: Window, weights: Weights) -> None:
        self.mean = Mean(window, weights)
        self.mean.centre = 1e-30  # so that a pixel with no neighbours keeps its value
        self.rim = Reach(0, self.BLOCK // 2)
        self.reach = self.mean.reach.plus(self.rim)

    def __call__(self, noisy: Block, pilot: Block, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        outer = box.grown(self.rim).within(noisy.box)
        z = Block(self.mean(noisy, pilot, outer, checkpoint), outer)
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
        self.window, self.centre = window, weights.centre
        self.table = tabulate(weights, 0)
        laws = self.table.laws
        self.laws = np.concatenate([laws[::-1], np.zeros(1, laws.dtype), laws])
        self.reach = Reach(0, window.search // 2 + window.patch // 2)

    def __call__(self, noisy: Block, pilot: Block, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        window, channels, canvas = self.window, len(noisy.pixels), Canvas(box, self.reach)
        data, change = canvas.draw(noisy), canvas.blank(channels)
        variance = canvas.blank(1)
        given = 1 if noisy.variance is None else noisy.holding(noisy.variance).take(box)
        variance += 1
        canvas.inner(variance)[:] = given
        pitch = window.patch + window.search - 1 + MEDIAN_BLOCK
        scratch = aligned(3 + 2 * channels, pitch, pitch, LANES)
        run = kernel("median")
        for z, y in np.ndindex(box.shape[:2]):
            checkpoint()
            run(
                data=canvas.address(data, z) + 4 * y * canvas.row,
                variance=canvas.address(variance, z) + 4 * y * canvas.row,
                out=canvas.address(change, z) + 4 * y * canvas.row,
                plane=canvas.plane,
                row=canvas.row,
                width=box.shape[2],
                channels=channels,
                patch=window.patch,
                search=window.search,
                laws=self.laws.ctypes.data,
                iterations=self.ITERATIONS,
                scratch=scratch.ctypes.data,
                unit=self.table.unit,
                cap=self.table.cap,
                centre=self.centre,
                epsilon=self.EPSILON,
            )
        return canvas.inner(data) + canvas.inner(change)
