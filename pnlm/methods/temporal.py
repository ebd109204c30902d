"""`time`: each frame is averaged with its lined-up neighbours, and then denoised on its own.

A neighbour counts only where its patch passes the paper's test. How many did so says how much
noise is left at each pixel, so a cut or a sudden event simply gets the full spatial filter.
"""

import math
from itertools import pairwise

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.arguments import aligned
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout
from ..regions import Box, FloatPlanes, Halo
from . import motion
from .estimators import SPREAD_TOTAL
from .motion import Aligner
from .stages import Checkpoint, Stage
from .weights import Weights, tabulate

STRIP_ROWS = 384  # the spatial stage holds a dozen images of what it is given at once


def _strips(box: Box) -> list[Box]:
    (_, top, left), (_, bottom, right) = box
    count = math.ceil((bottom - top) / STRIP_ROWS)
    edges = (top + (bottom - top) * i // count for i in range(count + 1))
    return [Box((0, upper, left), (1, lower, right)) for upper, lower in pairwise(edges)]


class Temporal:
    """`weights` has one law: that of two patches which share no noise.

    With neighbours of total weight W, the variance left is (1 + W) ** −`decay`.
    """

    def __init__(
        self,
        weights: Weights,
        patch: int,
        aggregation_size: int,
        frames: int,
        decay: float,
        spatial: Stage,
    ) -> None:
        self.patch = patch
        self.aggregation_size = aggregation_size
        self.decay = np.float32(decay)
        self.spatial = spatial
        self.table = tabulate(weights, patch**2, SPREAD_TOTAL / aggregation_size**2)
        self.rim = Halo(0, patch // 2 + aggregation_size // 2)
        self.halo = Halo(frames // 2, motion.REACH).plus(self.rim).plus(spatial.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        wanted = box.at(0)
        merged_box = wanted.grown(self.spatial.halo).within(noisy.box.at(0))
        aligner = Aligner(merged_box.grown(self.rim), noisy.box)
        canvas = BufferLayout(merged_box, self.rim.plus(Halo(0, jobs.MOTION_BLOCK)))
        result = np.empty((len(noisy.pixels), *box.shape), np.float32)
        shrunk: dict[int, np.ndarray] = {}
        for index, z in enumerate(range(box.start[0], box.stop[0])):
            first = max(z - self.halo.planes, noisy.box.start[0])
            near = range(first, min(z + self.halo.planes + 1, noisy.box.stop[0]))
            shrunk = {t: shrunk[t] if t in shrunk else aligner.shrunk(noisy.plane(t)) for t in near}
            checkpoint()
            sides = range(z - 1, near.start - 1, -1), range(z + 1, near.stop)
            neighbours = [
                (noisy.plane(t), vectors)
                for side in sides
                for t, vectors in zip(
                    side, aligner.roughly(shrunk[z], [shrunk[t] for t in side]), strict=True
                )
            ]
            merged = self._merged(noisy.plane(z), neighbours, aligner, canvas)
            for strip in _strips(wanted):
                denoised = self.spatial(merged, merged, strip, checkpoint)
                result[:, index : index + 1][:, *strip.slices(wanted)] = denoised
        return result

    def _merged(
        self,
        frame: FloatPlanes,
        neighbours: list[tuple[FloatPlanes, np.ndarray]],
        aligner: Aligner,
        canvas: BufferLayout,
    ) -> FloatPlanes:
        """Each neighbour comes with its rough vectors."""
        own = aligner.fine.draw(frame)
        data, variance = canvas.draw(frame), canvas.draw_variance(frame)
        sums = canvas.blank(len(data) + 1)
        block_variances = aligner.block_variances(frame)
        for neighbour, vectors in neighbours:
            other = aligner.fine.draw(neighbour)
            warped = aligner.warped(
                other, aligner.matches(own, other, vectors), block_variances, canvas
            )
            self._add(canvas, data, warped, variance, sums)
        changes, totals = sums[:-1], sums[-1:]
        totals += np.float32(SPREAD_TOTAL)
        changes /= totals
        changes += data
        left = (np.float32(SPREAD_TOTAL) / totals) ** self.decay
        if variance is not None:
            left *= variance
        return FloatPlanes(canvas.inner(changes), canvas.box, canvas.inner(left))

    def _add(
        self,
        canvas: BufferLayout,
        data: np.ndarray,
        warped: np.ndarray,
        variance: np.ndarray | None,
        sums: np.ndarray,
    ) -> None:
        _, height, width = canvas.box.shape
        rings, margin = self.patch + self.aggregation_size, self.rim.pixels
        job = jobs.Means(
            guide_a=canvas.corner(data),
            guide_b=canvas.corner(warped),
            variance_a=canvas.corner_if_any(variance),
            variance_b=canvas.corner_if_any(variance),
            data_a=canvas.corner(data),
            data_b=canvas.corner(warped),
            sums_a=canvas.corner(sums),
            sums_b=None,
            channels=len(data),
            depth=1,
            height=height,
            width=width,
            margin=margin,
            row=canvas.row,
            layer=canvas.layer,
            plane=canvas.plane,
            runs=np.array([(0, 0, 1)], np.int32),
            run_count=1,
            longest_run=1,
            laws=self.table.laws.view(np.uint8),
            law_count=1,
            rings=rings,
            scratch=aligned(jobs.means_scratch(width, margin, 1, rings)),
            unit=self.table.unit,
            cap=self.table.cap,
        )
        shape = len(data), self.patch, self.aggregation_size, False
        kernel("means", *shape, variance is not None, self.table.needs_exact)(job)
