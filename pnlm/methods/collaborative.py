"""pbm3d: groups of like blocks (Dabov, Foi, Katkovnik and Egiazarian, 2007), admitted by the
paper's χ² test. Each block is regressed on the others of its group, with a ridge that the pilot
decides (Herbreteau and Kervrann, 2022). All channels share one group and one regression.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.arguments import ALIGNMENT, aligned, round_up
from pnlm_kernels.jobs import BLOCK, GROUP, WINDOW
from pnlm_kernels.loader import kernel

from ..buffers import BufferLayout, put_noise_back
from ..noise.psd import NoisePSD, dct_matrix
from ..regions import Box, FloatPlanes, Halo
from ..statistics import chi2_critical_values, distance_moments
from .stages import Checkpoint

_WINDOW_2D = np.outer(WINDOW, WINDOW)
NO_LIMIT = 1e30
REJECTED = -1


@dataclass(frozen=True)
class GroupingRound:
    """One round's constants, with variances in units of the noise's."""

    step: int  # between reference blocks
    phase: int  # where their grid begins
    radius: int  # of the search
    guide_noise: float  # the share of the noise that is put back into the pilot for matching
    data_noise: float  # the same, for what is filtered
    pilot_noise: float  # and for what the regression is learnt on
    noise_scale: float  # the power at which a coefficient of the group's mean block is halved
    floor: float  # a coefficient that varies less than this across the pilot's blocks is averaged
    ridge: float  # the penalty for each coefficient that does vary
    ridge_base: float  # and the penalty that every group has
    weight_offset: float  # the larger, the more alike are the blocks' weights
    blend: float  # of the change to the pilot that is made
    chroma: float = 1.0  # the factor on the noise of the channels that are not matched on


class Search(NamedTuple):
    """How far from a reference block its group may come."""

    radius: int
    planes: int = 0

    @property
    def across(self) -> int:
        """The candidates in a line, which fill whole vectors."""
        return round_up(max(2 * self.radius, 1), ALIGNMENT)

    @property
    def lines(self) -> np.ndarray:
        """(dz, dy) for each line of candidates."""
        spans = (range(-reach, reach + 1) for reach in (self.planes, self.radius))
        return np.array(list(product(*spans)))


class Acceptance(NamedTuple):
    """For each line and dx: the factor on its distance for ranking, and the largest admitted."""

    search: Search
    scales: np.ndarray
    limits: np.ndarray


def chi2_acceptance(psd: NoisePSD, search: Search, rho: float, alpha: float) -> Acceptance:
    """Rank by distance over its mean at that offset; admit up to the upper critical value."""
    across = range(-search.across // 2, search.across // 2)
    offsets = np.array([(dz, dy, dx) for dz, dy in search.lines for dx in across])
    is_own = ~offsets.any(1)
    offsets[is_own, 2] = 1  # any law will do: the reference block is in its group already
    mean, variance = distance_moments(offsets, BLOCK, 1, psd.covariances())
    gamma = variance / (2 * mean)
    _, high = chi2_critical_values(np.round(mean / gamma, 1), alpha)
    limits = np.minimum(2 * rho**2 * gamma * high, NO_LIMIT)
    limits[is_own | (abs(offsets[:, 2]) > search.radius)] = REJECTED
    return Acceptance(search, (1 / mean).astype(np.float32), limits.astype(np.float32))


class Collaborative:
    """One round. Blocks are matched on the first `matched` channels, and filtered in all."""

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
        self.whitening = 1 / self.deviations

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        known = box.grown(self.halo).within(noisy.box)
        (_, top, left), (z_stop, bottom, right) = known
        domain = Box(known.start, (z_stop, max(bottom, top + BLOCK), max(right, left + BLOCK)))
        canvas = BufferLayout(domain, Halo(0, 0))
        round_, data, residual = self.round, canvas.draw(pilot), canvas.draw(noisy)
        guide = canvas.blank(self.matched)
        np.subtract(residual[: self.matched], data[: self.matched], out=guide)
        guide *= np.float32(round_.guide_noise)
        guide += data[: self.matched]
        data, guess = put_noise_back(
            data, residual, round_.data_noise, round_.pilot_noise, gains=np.ones(len(data))
        )
        images = _Images(
            guide=guide,
            data=data,
            pilot=guess,
            variance=canvas.draw_variance(noisy),
            changes=canvas.blank(len(data)),
            totals=canvas.blank(1),
        )
        self._filter(canvas, images, box, checkpoint)

        result = canvas.view(images.changes, box)
        result /= canvas.view(images.totals, box)
        result += canvas.view(data, box)
        if round_.blend != 1:
            result -= pilot.take(box)
            result *= np.float32(round_.blend)
            result += pilot.take(box)
        return result

    def _filter(
        self, canvas: BufferLayout, images: "_Images", box: Box, checkpoint: Checkpoint
    ) -> None:
        """Matches, solves and aggregates, one row of reference blocks at a time."""
        search, round_ = self.search, self.round
        depth, height, width = canvas.box.shape
        dz, dy = search.lines.T
        table = np.stack([dz * canvas.layer + dy * canvas.row, np.arange(len(dz))], 1, dtype="i4")
        keys = aligned(jobs.matching_scratch(len(table) * search.across))
        matrices = aligned(jobs.GROUPS.end)
        match, collaborate = kernel("matching"), kernel("groups")
        for z in self._reference_planes(canvas.box, box):
            rows, columns = (self._references(canvas.box, box, z, axis) for axis in (1, 2))
            places = np.zeros((len(columns), GROUP), np.int32)
            counts = np.zeros(len(columns), np.int32)
            plane_exists = (z + dz >= 0) & (z + dz < depth)
            for y in rows.tolist():
                checkpoint()
                lines = table[plane_exists & (y + dy >= 0) & (y + dy <= height - BLOCK)]
                lowest, highest = int(lines[0, 0]), int(lines[-1, 0])
                variance = canvas.corner_if_any(images.variance, z, y)
                matching = jobs.Matching(
                    guide=canvas.corner(images.guide, z, y),
                    variance=variance,
                    channels=self.matched,
                    row=canvas.row,
                    plane=canvas.plane,
                    width=width,
                    columns=columns,
                    column_count=len(columns),
                    lines=lines,
                    line_count=len(lines),
                    across=search.across,
                    scales=self.acceptance.scales,
                    limits=self.acceptance.limits,
                    table_lines=len(table),
                    lowest=lowest,
                    highest=highest,
                    places=places,
                    counts=counts,
                    scratch=keys,
                )
                match(matching)
                groups = jobs.Groups(
                    noisy=canvas.corner(images.data, z, y),
                    pilot=canvas.corner(images.pilot, z, y),
                    variance=variance,
                    changes=canvas.corner(images.changes, z, y),
                    totals=canvas.corner(images.totals, z, y),
                    channels=len(images.data),
                    row=canvas.row,
                    plane=canvas.plane,
                    places=places,
                    counts=counts,
                    column_count=len(columns),
                    lowest=lowest,
                    highest=highest + width - BLOCK,
                    deviations=self.deviations,
                    whitening=self.whitening,
                    window=_WINDOW_2D,
                    scratch=matrices,
                    noise_scale=round_.noise_scale,
                    floor=round_.floor,
                    ridge=round_.ridge,
                    ridge_base=round_.ridge_base,
                    weight_offset=round_.weight_offset,
                )
                collaborate(groups)

    def _reference_planes(self, domain: Box, box: Box) -> range:
        near = box.grown(Halo(self.search.planes, 0)).within(domain)
        return range(near.start[0] - domain.start[0], near.stop[0] - domain.start[0])

    def _references(self, domain: Box, box: Box, z: int, axis: int) -> np.ndarray:
        """The positions whose groups can touch `box`, on a grid that the whole image shares.

        Where groups span planes, the grid shifts from each plane to the next.
        """
        step, radius = self.round.step, self.search.radius
        origin, last = domain.start[axis], domain.shape[axis] - BLOCK
        shift = (domain.start[0] + z) * (axis + 1) if self.search.planes else 0
        grid = range((self.round.phase + shift - origin) % step, last, step)
        places = np.array(sorted({0, *grid, last}), np.int32)
        low, high = box.start[axis] - radius - BLOCK, box.stop[axis] + radius
        return places[(places + origin > low) & (places + origin < high)]


class _Images(NamedTuple):
    """All are drawn on one canvas."""

    guide: np.ndarray
    data: np.ndarray
    pilot: np.ndarray
    variance: np.ndarray | None
    changes: np.ndarray
    totals: np.ndarray
