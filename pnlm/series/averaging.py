"""The weighted mean of a frame and its motion-compensated neighbours.

A neighbour counts only where its patch passes the paper's χ² test. The total weight, and the part
of the noise that the frames share, tell how much noise is left at each pixel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.merge_arguments import MergeArguments, merge_scratch
from pnlm_kernels.filters.motion_arguments import MOTION_BLOCK
from pnlm_kernels.runtime.arguments import OVERRUN, aligned
from pnlm_kernels.runtime.loader import kernel

from ..methods.estimators.mean import AGGREGATED_PEAK
from ..methods.weights.float_table import tabulate
from ..methods.weights.form import Weights
from ..noise.psd import NoisePSD
from ..tiles.buffers import BufferedPlanes, BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from .compensation import block_terms
from .motion import Aligner, Matches, NoiseInBlocks, without_context


class Frame(NamedTuple):
    """The forms of a frame that the motion search and the `merge` kernel read.

    `fine` and `variance` are buffers in the layout `Aligner.fine`, and `coarse` is one in
    `Aligner.coarse`. The rest is the noise's variance in each small block and in each large one.

    A recursive average also takes this form. Its `count_gain` is explained at `FrameMean`.
    """

    fine: np.ndarray
    variance: np.ndarray | None
    coarse: np.ndarray
    block_variances: np.ndarray
    large_block_variances: np.ndarray
    count_gain: float = 1

    @classmethod
    def of(cls, frame: FloatPlanes, aligner: Aligner) -> "Frame":
        return cls(
            aligner.fine.read(frame),
            BufferLayout(aligner.blocks, Halo(0, 0), aligner.fine.extent).read_variance(frame),
            aligner.downsample(frame),
            aligner.block_variances(frame),
            aligner.large_block_variances(frame),
        )


class FrameComparison:
    """The settings with which two frames are aligned and their patches are compared.

    `weights` has one offset, for two patches with independent noise, and `psd` describes that
    noise.
    """

    def __init__(self, weights: Weights, patch: int, aggregation_size: int, psd: NoisePSD) -> None:
        self.patch, self.aggregation_size = patch, aggregation_size
        self.centre = weights.centre * AGGREGATED_PEAK
        self.noise = NoiseInBlocks.of(psd), NoiseInBlocks.of(psd.halved().halved())
        self.table = tabulate(weights, patch**2, AGGREGATED_PEAK / aggregation_size**2)
        self.halo = Halo(0, patch // 2 + aggregation_size // 2)

    def aligner(self, box: Box, frame: Box) -> Aligner:
        """Return the aligner for a mean over `box`, in an image whose extent is `frame`."""
        return Aligner(box.grown(self.halo), frame, *self.noise)


class FrameMean:
    """The mean around the frame `own`, to which neighbours are added in one step or in several.

    `counts` tells for each of `aligner.blocks` how many frames the mean holds so far. For the noise
    that is left, the neighbours count `count_gain` times as much as their weights say.
    """

    def __init__(
        self, own: Frame, comparison: FrameComparison, aligner: Aligner, count_gain: float = 1
    ) -> None:
        self.own, self.comparison, self.aligner = own, comparison, aligner
        self.count_gain = count_gain
        rows, columns = (size // MOTION_BLOCK for size in aligner.blocks.shape[1:])
        self.counts = np.ones((rows, columns), np.float32)
        self._sums: np.ndarray | None = None

    def add(
        self, sides: Sequence[Sequence[Frame]], layout: BufferLayout, is_last: bool = True
    ) -> BufferedPlanes:
        """Add neighbours, and return the mean over `layout.box`. The last mean has a variance.

        `sides` holds the earlier frames and the later ones, each from the nearest on. The layout's
        extent must cover `aligner.blocks`.
        """
        own, aligner = self.own, self.aligner
        mean = layout.wrap(layout.empty(len(own.fine)), layout.empty(1) if is_last else None)
        others = [other for side in sides for other in side]
        if not others:
            mean.pixels[...] = aligner.fine.view(own.fine, layout.box)
            if mean.variance is not None:
                mean.variance[...] = 1
                if own.variance is not None:
                    mean.variance[...] = aligner.fine.view(own.variance, layout.box)
            return mean
        matches = self._match(sides)
        variances = [other.block_variances for other in others]
        count_gains = [other.count_gain for other in others]
        terms = block_terms(aligner, matches, own.block_variances, variances, count_gains)
        vectors, taps = map(without_context, (matches.vectors, matches.taps))
        for n, other in enumerate(others):
            written = mean if other is others[-1] else None
            self._merge(other, vectors[n], taps[n], terms[n], written, is_last and bool(written))
        return mean

    def _match(self, sides: Sequence[Sequence[Frame]]) -> Matches:
        """Search for the blocks in every neighbour, and return the stacked matches."""
        own, aligner, found = self.own, self.aligner, []
        for side in sides:
            halved = [other.coarse for other in side]
            coarse = aligner.coarse_vectors(own.coarse, halved, own.large_block_variances)
            for other, vectors in zip(side, coarse, strict=True):
                variances = (own.block_variances + other.block_variances) / 2
                found.append(aligner.refine(own.fine, other.fine, vectors, variances))
        return Matches(*map(np.stack, zip(*found, strict=True)))

    def _merge(
        self,
        other: Frame,
        vectors: np.ndarray,
        taps: np.ndarray,
        terms: np.ndarray,
        mean: BufferedPlanes | None,
        drops_sums: bool,
    ) -> None:
        """Add one neighbour to the sums, and write the `mean` if that is given."""
        own, comparison = self.own, self.comparison
        blocks, layout = self.aligner.blocks, self.aligner.fine
        channels, (rows, columns), earlier = len(own.fine), self.counts.shape, self._sums
        if earlier is None and not drops_sums:
            self._sums = aligned(channels + 2, *blocks.shape, padding=OVERRUN, is_cleared=False)
        out = BufferLayout(blocks, Halo(0, 0), mean.extent if mean else None)
        inputs = BufferLayout(blocks, Halo(0, 0), layout.extent)
        ring_rows = comparison.patch + comparison.aggregation_size
        args = MergeArguments(
            own=inputs.origin(own.fine),
            other=inputs.origin(other.fine),
            variance=inputs.optional_origin(own.variance),
            earlier_sums=earlier,
            sums=None if drops_sums else self._sums,
            mean=out.optional_origin(mean.buffer if mean else None),
            mean_variance=out.optional_origin(mean.variance_buffer if mean else None),
            counts=self.counts,
            channels=channels,
            rows=rows,
            columns=columns,
            row_stride=layout.row_stride,
            channel_stride=layout.channel_stride,
            mean_row_stride=out.row_stride,
            mean_channel_stride=out.channel_stride,
            vectors=np.ascontiguousarray(vectors),
            taps=np.ascontiguousarray(taps),
            terms=terms,
            centre=comparison.centre,
            count_gain=self.count_gain,
            weight_table=comparison.table.rows.view(np.uint8),
            scratch=aligned(merge_scratch(channels, columns, ring_rows)),
            ring_rows=ring_rows,
            rounding_bias=comparison.table.rounding_bias,
            term_cap=comparison.table.term_cap,
        )
        sizes = channels, comparison.patch, comparison.aggregation_size
        kernel("merge", *sizes, own.variance is not None, comparison.table.needs_exact)(args)
