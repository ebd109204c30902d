"""The stack mode `time`: a motion-compensated average of frames, followed by spatial denoising.

A neighbouring frame counts only where its patch passes the paper's χ² test. The total weight tells
how much noise is left at each pixel, so a cut or a sudden event gets the full spatial filter.
"""

import math
from itertools import pairwise

import numpy as np

from pnlm_kernels import signatures
from pnlm_kernels.arguments import aligned
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout
from ..regions import Box, FloatPlanes, Halo
from . import motion
from .estimators import AGGREGATED_PEAK
from .motion import Aligner
from .stages import Checkpoint, Stage
from .weights import Weights, tabulate

# The spatial stage holds a dozen copies of its input at once, so it is given strips of this height.
STRIP_ROWS = 384


def _strips(box: Box) -> list[Box]:
    """Split `box` into horizontal strips of at most STRIP_ROWS rows."""
    (_, top, left), (_, bottom, right) = box
    count = math.ceil((bottom - top) / STRIP_ROWS)
    edges = (top + (bottom - top) * i // count for i in range(count + 1))
    return [Box((0, upper, left), (1, lower, right)) for upper, lower in pairwise(edges)]


class Temporal:
    """The stage that averages a window of `frames` aligned frames, and then runs `spatial`.

    `weights` has one offset, for two patches with independent noise. Where the neighbours have the
    total weight W, the noise variance that remains is taken to be (1 + W) ** −`decay`.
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
        self.table = tabulate(weights, patch**2, AGGREGATED_PEAK / aggregation_size**2)
        self.patch_halo = Halo(0, patch // 2 + aggregation_size // 2)
        self.halo = Halo(frames // 2, motion.HALO).plus(self.patch_halo).plus(spatial.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """Return the estimate (channels, z, y, x) over `box`, where z is time."""
        frame_box = box.at(0)
        merged_box = frame_box.grown(self.spatial.halo).within(noisy.box.at(0))
        aligner = Aligner(merged_box.grown(self.patch_halo), noisy.box)
        layout = BufferLayout(merged_box, self.patch_halo.plus(Halo(0, signatures.MOTION_BLOCK)))
        result = np.empty((len(noisy.pixels), *box.shape), np.float32)
        # Each frame is downsampled once, and kept for as long as it is a neighbour.
        coarse: dict[int, np.ndarray] = {}
        for index, z in enumerate(range(box.start[0], box.stop[0])):
            first = max(z - self.halo.planes, noisy.box.start[0])
            nearby = range(first, min(z + self.halo.planes + 1, noisy.box.stop[0]))
            coarse = {
                t: coarse[t] if t in coarse else aligner.downsample(noisy.plane(t)) for t in nearby
            }
            checkpoint()
            neighbours: list[tuple[FloatPlanes, np.ndarray]] = []
            for side in range(z - 1, nearby.start - 1, -1), range(z + 1, nearby.stop):
                vectors = aligner.coarse_vectors(coarse[z], [coarse[t] for t in side])
                neighbours += zip(map(noisy.plane, side), vectors, strict=True)
            merged = self._merge(noisy.plane(z), neighbours, aligner, layout)
            for strip in _strips(frame_box):
                denoised = self.spatial(merged, merged, strip, checkpoint)
                result[:, index : index + 1][:, *strip.slices(frame_box)] = denoised
        return result

    def _merge(
        self,
        frame: FloatPlanes,
        neighbours: list[tuple[FloatPlanes, np.ndarray]],
        aligner: Aligner,
        layout: BufferLayout,
    ) -> FloatPlanes:
        """Return the weighted mean of a frame and its neighbours, with its remaining variance.

        Each neighbour comes with its vectors from `Aligner.coarse_vectors`.
        """
        own = aligner.fine.copy_in(frame)
        data, variance = layout.copy_in(frame), layout.copy_variance_in(frame)
        sums = layout.zeros(len(data) + 1)
        block_variances = aligner.block_variances(frame)
        for neighbour, vectors in neighbours:
            other = aligner.fine.copy_in(neighbour)
            warped = aligner.warp(
                other, aligner.refine(own, other, vectors), block_variances, layout
            )
            self._accumulate(layout, data, warped, variance, sums)
        changes, totals = sums[:-1], sums[-1:]
        totals += np.float32(AGGREGATED_PEAK)
        changes /= totals
        changes += data
        remaining = (np.float32(AGGREGATED_PEAK) / totals) ** self.decay
        if variance is not None:
            remaining *= variance
        return FloatPlanes(layout.inner(changes), layout.box, layout.inner(remaining))

    def _accumulate(
        self,
        layout: BufferLayout,
        data: np.ndarray,
        warped: np.ndarray,
        variance: np.ndarray | None,
        sums: np.ndarray,
    ) -> None:
        """Add one aligned frame to `sums`, by the `means` kernel with the single offset (0, 0)."""
        _, height, width = layout.box.shape
        ring_rows, halo = self.patch + self.aggregation_size, self.patch_halo.pixels
        args = signatures.MeansArguments(
            guide_a=layout.origin(data),
            guide_b=layout.origin(warped),
            variance_a=layout.optional_origin(variance),
            variance_b=layout.optional_origin(variance),
            data_a=layout.origin(data),
            data_b=layout.origin(warped),
            sums_a=layout.origin(sums),
            sums_b=None,
            channels=len(data),
            depth=1,
            height=height,
            width=width,
            halo=halo,
            row_stride=layout.row_stride,
            z_stride=layout.z_stride,
            channel_stride=layout.channel_stride,
            runs=np.array([(0, 0, 1)], np.int32),
            run_count=1,
            longest_run=1,
            weight_table=self.table.rows.view(np.uint8),
            offset_count=1,
            ring_rows=ring_rows,
            scratch=aligned(signatures.means_scratch(width, halo, 1, ring_rows)),
            rounding_bias=self.table.rounding_bias,
            term_cap=self.table.term_cap,
        )
        sizes = len(data), self.patch, self.aggregation_size
        is_3d, has_variance = False, variance is not None
        kernel("means", *sizes, is_3d, has_variance, self.table.needs_exact)(args)
