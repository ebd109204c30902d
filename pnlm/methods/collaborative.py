"""Collaborative filtering of groups of similar blocks, which is the method pbm3d.

Blocks are grouped as in BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007), and accepted by the
paper's χ² test. Each block is regressed on the others of its group by ridge regression, with
coefficients that are fitted on the pilot (Herbreteau and Kervrann, 2022). All channels have one
group and one regression in common.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.groups_arguments import GROUPS, GroupsArguments
from pnlm_kernels.filters.matching_arguments import GROUP, MatchingArguments, matching_scratch
from pnlm_kernels.runtime.arguments import ALIGNMENT, aligned, round_up
from pnlm_kernels.runtime.loader import kernel
from pnlm_kernels.simd.blocks import BLOCK, WINDOW

from ..noise.psd import NoisePSD, dct_matrix
from ..statistics import chi2_critical_values, distance_moments
from ..tiles.arithmetic import combine, mix
from ..tiles.buffers import BufferLayout
from ..tiles.regions import Box, FloatPlanes, Halo
from .stages import Checkpoint

_WINDOW_2D = np.outer(WINDOW, WINDOW)
NO_LIMIT = 1e30
REJECTED = -1
GROUPS_PER_CALL = 2000  # These take about 50 ms, which is the time between two checkpoints.
# The pilot enters the aggregation with this weight, so it is the result where no group lies.
PILOT_WEIGHT = 1e-5


@dataclass(frozen=True)
class GroupingRound:
    """The constants of one round of grouping and filtering. Variances are relative to the noise's.

    - `step` is the distance between reference blocks, and `phase` is where their grid begins.
    - `radius` is the search radius.
    - `guide_noise`, `data_noise` and `pilot_noise` are the fractions of the noise that are added
      back to the pilot for matching, for filtering and for fitting the regression.
    - `noise_scale` is the power at which a coefficient of the group's mean block is halved.
    - A coefficient whose variance across the pilot's blocks is below `floor` is simply averaged.
    - The ridge penalty is `ridge_base`, plus `ridge` for each coefficient that varies more.
    - The larger `weight_offset` is, the more alike are the blocks' aggregation weights.
    - `blend` is the fraction of the change to the pilot that is applied.
    - `chroma` multiplies the noise's standard deviation in the channels that are not matched.
    - A block gets no group if the pilot varies by less than `flat_variance` about its slopes.
    """

    step: int
    radius: int
    guide_noise: float
    data_noise: float
    pilot_noise: float
    noise_scale: float
    variance_floor: float
    ridge: float
    ridge_base: float
    weight_offset: float
    phase: int = 0
    blend: float = 1.0
    chroma: float = 1.0
    flat_variance: float = 0.0


class Search(NamedTuple):
    """The search window around a reference block: ±`radius` pixels, and ±`planes` along z."""

    radius: int
    planes: int = 0

    @property
    def line_length(self) -> int:
        """The number of candidates in one line of the window, rounded up to whole vectors."""
        return round_up(max(2 * self.radius, 1), ALIGNMENT)

    @property
    def lines(self) -> np.ndarray:
        """The (dz, dy) of each line of candidates, as (lines, 2)."""
        ranges = (range(-radius, radius + 1) for radius in (self.planes, self.radius))
        return np.array(list(product(*ranges)))


class Acceptance(NamedTuple):
    """The test that a candidate block must pass. Both arrays are (lines × line_length,).

    `scales` multiplies a candidate's distance for ranking, and `limits` is its largest accepted
    distance.
    """

    search: Search
    scales: np.ndarray
    limits: np.ndarray


def chi2_acceptance(psd: NoisePSD, search: Search, rho: float, alpha: float) -> Acceptance:
    """Return the χ² test for block matching.

    A candidate is ranked by its distance divided by the mean distance of pure noise at its offset.
    It is accepted up to the upper critical value for `alpha`, multiplied by `rho`².
    """
    dx_values = range(-search.line_length // 2, search.line_length // 2)
    offsets = np.array([(dz, dy, dx) for dz, dy in search.lines for dx in dx_values])
    is_reference = ~offsets.any(1)
    # Any valid offset will do for the reference block, which is in its group already.
    offsets[is_reference, 2] = 1
    mean, variance = distance_moments(offsets, BLOCK, 1, psd.covariances())
    gamma = variance / (2 * mean)
    _, high = chi2_critical_values(np.round(mean / gamma, 1), alpha)
    limits = np.minimum(2 * rho**2 * gamma * high, NO_LIMIT)
    limits[is_reference | (abs(offsets[:, 2]) > search.radius)] = REJECTED
    return Acceptance(search, (1 / mean).astype(np.float32), limits.astype(np.float32))


class Collaborative:
    """The stage that runs one round of collaborative filtering.

    Blocks are matched on the first `matched` channels, and filtered in all channels.
    """

    def __init__(
        self,
        round_: GroupingRound,
        acceptance: Acceptance,
        psd: NoisePSD,
        matched: int,
        strength: float,
    ) -> None:
        self.round = round_
        self.acceptance = acceptance
        self.search = acceptance.search
        self.matched = matched
        self.halo = Halo(2 * self.search.planes, 2 * self.search.radius + BLOCK - 1)
        deviations = strength * np.sqrt(psd.coefficient_variances(dct_matrix(BLOCK)))
        deviations[matched:] *= round_.chroma
        self.deviations = deviations.astype(np.float32)
        self.flat_variance = round_.flat_variance * strength**2
        self.whitening = 1 / self.deviations

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`."""
        available = box.grown(self.halo).within(noisy.box)
        (_, top, left), (z_stop, bottom, right) = available
        # An image smaller than a block is mirrored out to one block.
        domain = Box(available.start, (z_stop, max(bottom, top + BLOCK), max(right, left + BLOCK)))
        layout = BufferLayout.beside(noisy, domain, Halo(0, 0))
        buffers = self._buffers(layout, noisy, pilot)
        self._filter(layout, buffers, box, checkpoint)

        # The groups' changes are relative to the data. Where no group lies, the pilot stays.
        changes, totals, data, before = (
            layout.view(each, box)
            for each in (buffers.changes, buffers.totals, buffers.data, layout.read(pilot))
        )
        data -= before
        data *= totals
        changes += data
        gain = self.round.blend
        combine(changes, changes, gain=gain, base=before, divisor=totals, bias=PILOT_WEIGHT)
        return BufferLayout(box, Halo(0, 0), layout.extent).wrap(buffers.changes)

    def _buffers(self, layout: BufferLayout, noisy: FloatPlanes, pilot: FloatPlanes) -> "_Buffers":
        """Return the round's three mixtures of the pilot and the noise, and its empty sums."""
        round_, matched = self.round, self.matched
        estimate, original = layout.read(pilot), layout.read(noisy)
        return _Buffers(
            guide=mix(layout, estimate[:matched], original[:matched], round_.guide_noise),
            data=mix(layout, estimate, original, round_.data_noise),
            pilot=mix(layout, estimate, original, round_.pilot_noise),
            estimate=estimate,
            variance=layout.read_variance(noisy),
            changes=layout.zeros(len(estimate)),
            totals=layout.zeros(1),
        )

    def _filter(
        self, layout: BufferLayout, buffers: "_Buffers", box: Box, checkpoint: Checkpoint
    ) -> None:
        """Match, filter and aggregate into `buffers`, in bands of rows of reference blocks."""
        search, round_ = self.search, self.round
        depth, height, width = layout.box.shape
        dz, dy = search.lines.T
        offsets = dz * layout.z_stride + dy * layout.row_stride
        table = np.stack([offsets, np.arange(len(dz)), dy], 1, dtype="i4")
        keys = aligned(matching_scratch(len(table), search.line_length))
        matrices = aligned(GROUPS.end)
        match, filter_groups = kernel("matching"), kernel("groups")
        for z in self._reference_planes(layout.box, box):
            rows, columns = (self._reference_positions(layout.box, box, z, axis) for axis in (1, 2))
            lines = table[(z + dz >= 0) & (z + dz < depth)]
            # These are the offsets of the first block and the last that a group can hold.
            first = max(-search.planes, -z) * layout.z_stride
            last = min(search.planes, depth - 1 - z) * layout.z_stride
            last += (height - BLOCK) * layout.row_stride + width - BLOCK
            variance = layout.optional_origin(buffers.variance, z)
            for band in np.array_split(rows, math.ceil(len(rows) * len(columns) / GROUPS_PER_CALL)):
                checkpoint()
                positions = np.zeros((len(band) * len(columns), GROUP), np.int32)
                counts = np.zeros(len(positions), np.int32)
                matching = MatchingArguments(
                    guide=layout.origin(buffers.guide, z),
                    estimate=layout.origin(buffers.estimate, z),
                    variance=variance,
                    channels=self.matched,
                    row_stride=layout.row_stride,
                    channel_stride=layout.channel_stride,
                    height=height,
                    width=width,
                    rows=band,
                    row_count=len(band),
                    columns=columns,
                    column_count=len(columns),
                    lines=lines,
                    line_count=len(lines),
                    line_length=search.line_length,
                    scales=self.acceptance.scales,
                    limits=self.acceptance.limits,
                    table_lines=len(table),
                    min_offset=first,
                    max_offset=last,
                    positions=positions,
                    counts=counts,
                    scratch=keys,
                    flat_variance=self.flat_variance,
                )
                match(matching)
                groups = GroupsArguments(
                    noisy=layout.origin(buffers.data, z),
                    pilot=layout.origin(buffers.pilot, z),
                    variance=variance,
                    changes=layout.origin(buffers.changes, z),
                    totals=layout.origin(buffers.totals, z),
                    channels=len(buffers.data),
                    row_stride=layout.row_stride,
                    channel_stride=layout.channel_stride,
                    positions=positions,
                    counts=counts,
                    group_count=len(counts),
                    min_offset=first,
                    max_offset=last,
                    deviations=self.deviations,
                    whitening=self.whitening,
                    window=_WINDOW_2D,
                    scratch=matrices,
                    noise_scale=round_.noise_scale,
                    floor=round_.variance_floor,
                    ridge=round_.ridge,
                    ridge_base=round_.ridge_base,
                    weight_offset=round_.weight_offset,
                )
                filter_groups(groups)

    def _reference_planes(self, domain: Box, box: Box) -> range:
        """Return the z-planes, counted within `domain`, whose groups can touch `box`."""
        near = box.grown(Halo(self.search.planes, 0)).within(domain)
        return range(near.start[0] - domain.start[0], near.stop[0] - domain.start[0])

    def _reference_positions(self, domain: Box, box: Box, z: int, axis: int) -> np.ndarray:
        """Return the positions along `axis`, within `domain`, whose groups can touch `box`.

        They lie on one grid for the whole image. Where groups span z-planes, the grid shifts from
        each plane to the next.
        """
        step, radius = self.round.step, self.search.radius
        origin, last = domain.start[axis], domain.shape[axis] - BLOCK
        shift = (domain.start[0] + z) * (axis + 1) if self.search.planes else 0
        grid = range((self.round.phase + shift - origin) % step, last, step)
        positions = np.array(sorted({0, *grid, last}), np.int32)
        low, high = box.start[axis] - radius - BLOCK, box.stop[axis] + radius
        return positions[(positions + origin > low) & (positions + origin < high)]


class _Buffers(NamedTuple):
    """The buffers of one round, which all have the same layout.

    Blocks are matched on `guide`, `data` is filtered, and the regression is fitted on `pilot`.
    `estimate` is the pilot without any noise. `changes` sums the weighted changes to `data`, and
    `totals` sums the weights.
    """

    guide: np.ndarray
    data: np.ndarray
    pilot: np.ndarray
    estimate: np.ndarray
    variance: np.ndarray | None
    changes: np.ndarray
    totals: np.ndarray
