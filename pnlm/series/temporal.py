"""The stack mode `time`: a motion-compensated average of frames, followed by spatial denoising.

A neighbouring frame counts only where its patch passes the paper's χ² test. The total weight, and
the part of the noise that the frames share, tell how much noise is left at each pixel. So a cut, a
sudden event or a repeated frame gets the full spatial filter.
"""

from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.merge_arguments import MergeArguments, merge_scratch
from pnlm_kernels.filters.motion_arguments import MOTION_BLOCK
from pnlm_kernels.runtime.arguments import OVERRUN, aligned
from pnlm_kernels.runtime.loader import kernel

from ..methods.estimators.mean import AGGREGATED_PEAK
from ..methods.stages import Checkpoint, Stage
from ..methods.weights.float_table import tabulate
from ..methods.weights.form import Weights
from ..noise.psd import NoisePSD
from ..tiles.arithmetic import combine
from ..tiles.buffers import MARGIN, BufferLayout, padded_view
from ..tiles.regions import Box, FloatPlanes, Halo
from . import motion
from .compensation import block_terms
from .motion import Aligner, Matches, NoiseInBlocks, without_context


class _Frame(NamedTuple):
    """A frame, and the forms of it that the motion search and the `merge` kernel read."""

    planes: FloatPlanes
    fine: np.ndarray
    coarse: np.ndarray
    block_variances: np.ndarray

    @classmethod
    def of(cls, frame: FloatPlanes, aligner: Aligner) -> "_Frame":
        fine, coarse = aligner.fine.read(frame), aligner.downsample(frame)
        return cls(frame, fine, coarse, aligner.block_variances(frame))


class Temporal:
    """The stage that averages a window of `frames` aligned frames, and then runs `spatial`.

    `weights` has one offset, for two patches with independent noise, and `psd` describes that
    noise. `events` restores what the average has lost of a frame's own content. `is_quick` chooses
    a shorter search for motion.
    """

    def __init__(
        self,
        weights: Weights,
        patch: int,
        aggregation_size: int,
        frames: int,
        psd: NoisePSD,
        events: Stage | None,
        spatial: Stage,
        is_quick: bool,
    ) -> None:
        self.patch = patch
        self.aggregation_size = aggregation_size
        self.centre = weights.centre * AGGREGATED_PEAK
        self.noise = NoiseInBlocks.of(psd), NoiseInBlocks.of(psd.halved().halved())
        self.events, self.events_halo = events, events.halo if events else Halo(0, 0)
        self.is_quick = is_quick
        self.spatial = spatial
        self.table = tabulate(weights, patch**2, AGGREGATED_PEAK / aggregation_size**2)
        self.patch_halo = Halo(0, patch // 2 + aggregation_size // 2)
        self.halo = Halo(frames // 2, motion.HALO).plus(self.patch_halo)
        self.halo = self.halo.plus(self.events_halo).plus(spatial.halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`, where z is time."""
        frame_box, extent = box.at(0), noisy.box.at(0)
        spatial_box = frame_box.grown(self.spatial.halo).within(extent)
        merged_box = spatial_box.grown(self.events_halo).within(extent)
        aligner = Aligner(merged_box.grown(self.patch_halo), noisy.box, *self.noise, self.is_quick)
        result = np.empty((len(noisy.pixels), *box.shape), np.float32)
        # Each frame is prepared once, and kept for as long as it is a neighbour.
        window: dict[int, _Frame] = {}
        for index, z in enumerate(range(box.start[0], box.stop[0])):
            first = max(z - self.halo.planes, noisy.box.start[0])
            nearby = range(first, min(z + self.halo.planes + 1, noisy.box.stop[0]))
            window = {t: window.get(t) or _Frame.of(noisy.plane(t), aligner) for t in nearby}
            checkpoint()
            sides = range(z - 1, nearby.start - 1, -1), range(z + 1, nearby.stop)
            sums = self._sum_neighbours(window[z], [[window[t] for t in s] for s in sides], aligner)
            merged = self._average(
                noisy.plane(z), sums[:, *merged_box.slices(aligner.blocks)], merged_box
            )
            if self.events:
                merged = self.events(noisy.plane(z), merged, spatial_box, checkpoint)
            result[:, index : index + 1] = self.spatial(
                merged, merged, frame_box, checkpoint
            ).pixels
        return FloatPlanes(result, box)

    def _sum_neighbours(
        self, own: _Frame, sides: list[list[_Frame]], aligner: Aligner
    ) -> np.ndarray:
        """Return the sums of the `merge` kernel over `aligner.blocks`.

        `sides` holds the earlier frames and the later ones, each from the nearest on.
        """
        channels, layout = len(own.fine), aligner.fine
        sums = aligned(channels + 2, *aligner.blocks.shape, padding=OVERRUN)
        rows, columns = (size // MOTION_BLOCK for size in aligner.blocks.shape[1:])
        ring_rows = self.patch + self.aggregation_size
        scratch = aligned(merge_scratch(channels, columns, ring_rows))
        variance = BufferLayout(aligner.blocks, Halo(0, 0), layout.extent).read_variance(own.planes)
        has_variance, coarse_variances = (
            variance is not None,
            aligner.large_block_variances(own.planes),
        )
        sizes = channels, self.patch, self.aggregation_size
        merge = kernel("merge", *sizes, has_variance, self.table.needs_exact)

        def corner(buffer: np.ndarray) -> np.ndarray:
            return layout.view(buffer, aligner.blocks)[0, 0]

        others, found = [other for side in sides for other in side], []
        for side in sides:
            coarse = aligner.coarse_vectors(
                own.coarse, [other.coarse for other in side], coarse_variances
            )
            for other, vectors in zip(side, coarse, strict=True):
                found.append(aligner.refine(own.fine, other.fine, vectors, own.block_variances))
        if not others:
            return sums
        matches = Matches(*map(np.stack, zip(*found, strict=True)))
        variances = [other.block_variances for other in others]
        all_terms = block_terms(aligner, matches, own.block_variances, variances)
        for other, vectors, terms in zip(
            others, without_context(matches.vectors), all_terms, strict=True
        ):
            args = MergeArguments(
                own=corner(own.fine),
                other=corner(other.fine),
                variance=None if variance is None else corner(variance),
                sums=sums,
                channels=channels,
                rows=rows,
                columns=columns,
                row_stride=layout.row_stride,
                channel_stride=layout.channel_stride,
                vectors=np.ascontiguousarray(vectors),
                terms=terms,
                weight_table=self.table.rows.view(np.uint8),
                scratch=scratch,
                ring_rows=ring_rows,
                rounding_bias=self.table.rounding_bias,
                term_cap=self.table.term_cap,
            )
            merge(args)
        return sums

    def _average(self, frame: FloatPlanes, sums: np.ndarray, box: Box) -> FloatPlanes:
        """Return the weighted mean of a frame and its neighbours over `box`, with its variance.

        The mean of n frames whose noise has the correlation ρ keeps the variance ρ + (1 − ρ) / n.
        That is the weighted mean of the correlations, where the frame's own is 1.
        """
        changes, weights, shared = sums[:-2], sums[-2:-1], sums[-1:]
        layout = BufferLayout(box, MARGIN)
        mean = layout.wrap(layout.empty(len(changes)), variance := layout.empty(1))
        own, remaining = padded_view(frame, box), layout.inner(variance)
        combine(mean.pixels, changes, base=own, divisor=weights, bias=self.centre)
        shared += self.centre
        combine(remaining, shared, divisor=weights, bias=self.centre)
        if frame.variance is not None:
            remaining *= frame.variance[:, *box.slices(frame.box)]
        return mean
