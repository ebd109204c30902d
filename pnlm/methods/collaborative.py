"""pbm3d: collaborative filtering (Dabov, Foi, Katkovnik and Egiazarian, 2007) on groups that the
paper's χ² test admits, blended with a low-rank estimate of the same groups.
"""

import functools
from dataclasses import dataclass

import numpy as np

from pnlm_kernels.jobs import BLOCK, GROUP, HAAR_LEVELS
from pnlm_kernels.loader import kernel

from ..noise.grain import Grain, dct_matrix
from ..regions import Block, Box, Canvas, Reach, aligned
from ..statistics import chi2_critical_values, distance_moments
from .stages import Checkpoint

WINDOW = np.kaiser(BLOCK, 2.6).astype(np.float32)
MARGIN = Reach(0, GROUP // 2)


@dataclass(frozen=True)
class Shrinkage:
    """One stage's constants, with variances in units of the noise's."""

    wiener: bool  # Wiener's gain from the pilot, or else a hard threshold
    knee: float  # the power at which a coefficient is halved, or below which it is dropped
    ridge: float  # the ridge penalty per coefficient
    sharpenings: int  # see `groups._solve`
    floor: float  # a coefficient that varies less than this across the pilot's blocks is averaged
    blend: float  # the ridge estimate's share
    guide_noise: float  # the share of the noise that is put back into the pilot for matching
    step: int  # between reference blocks
    phase: int


@dataclass(frozen=True)
class Acceptance:
    """Per offset (dy, dx): the factor on its distance for ranking, and the largest admitted."""

    scales: np.ndarray
    limits: np.ndarray


def chi2_acceptance(grain: Grain, radius: int, rho: float, alpha: float) -> Acceptance:
    """Rank by distance over its mean at that offset; admit up to the upper critical value."""
    shape = 2 * radius + 1, GROUP
    offsets = np.indices((1, *shape)).reshape(3, -1).T - (0, radius, GROUP // 2)
    own = radius * GROUP + GROUP // 2
    offsets[own, 2] = 1  # any law will do: the reference block is in its group already
    mean, variance = distance_moments(offsets, BLOCK, 1, grain.covariances())
    gamma = variance / (2 * mean)
    _, high = chi2_critical_values(np.round(mean / gamma, 1), alpha)
    limits = np.minimum(2 * rho**2 * gamma * high, 1e30)
    limits[own] = -1
    limits[abs(offsets[:, 2]) > radius] = -1
    return Acceptance((1 / mean).astype(np.float32), limits.astype(np.float32))


@functools.cache
def haar_tables() -> np.ndarray:
    """[log2 of the group's size, level, (keep, take), lane]: see `groups._haar_level`."""
    tables = np.zeros((HAAR_LEVELS + 1, HAAR_LEVELS, 2, GROUP), np.float32)
    tables[:, :, 0] = 1
    for level in range(HAAR_LEVELS):
        tables[level + 1 :, level, :, :: 1 << level] = 0.5**0.5
        tables[level + 1 :, level, 0, 1 << level :: 2 << level] *= -1
    return tables


@functools.cache
def wavelet_matrix() -> np.ndarray:
    """The periodic biorthogonal spline 1.5 wavelet transform, with rows of unit length."""
    matrix = np.eye(BLOCK)
    for size in 8, 4, 2:
        level, half = np.zeros((size, size)), size // 2
        for k in range(half):
            for j, tap in enumerate([3, -3, -22, 22, 128, 128, 22, -22, -3, 3]):
                level[k, (2 * k + j - 4) % size] += tap
            level[half + k, 2 * k : 2 * k + 2] = 1, -1
        matrix[:size] = level @ matrix[:size]
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


class Collaborative:
    """One stage. Blocks are matched on the first `matched` channels and filtered in each."""

    def __init__(
        self,
        shrinkage: Shrinkage,
        acceptance: Acceptance,
        grain: Grain,
        matched: int,
        strength: float,
    ) -> None:
        self.shrinkage, self.acceptance, self.matched = shrinkage, acceptance, matched
        self.radius = len(acceptance.limits) // GROUP // 2
        self.reach = Reach(0, 2 * self.radius + BLOCK - 1)
        basis = dct_matrix(BLOCK) if shrinkage.wiener else wavelet_matrix()
        self.forward, self.inverse = (
            np.ascontiguousarray(matrix, np.float32) for matrix in (basis, np.linalg.inv(basis))
        )
        deviations = strength * np.sqrt(grain.coefficient_variances(basis))
        both = np.stack([deviations, 1 / deviations], 1).reshape(len(deviations), -1)
        self.noise = np.repeat(both, GROUP, axis=1).astype(np.float32)

    def __call__(self, noisy: Block, pilot: Block, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        s, channels = self.shrinkage, len(noisy.pixels)
        (z0, y0, x0), (z1, y1, x1) = known = box.grown(self.reach).within(noisy.box)
        domain = Box(known.start, (z1, max(y1, y0 + BLOCK), max(x1, x0 + BLOCK)))
        canvas = Canvas(domain, MARGIN)
        data = guide = clean = canvas.draw(noisy)
        if s.wiener:
            clean, guide = canvas.draw(pilot), canvas.blank(self.matched)
            guide[:] = (data[: self.matched] - clean[: self.matched]) * np.float32(s.guide_noise)
            guide += clean[: self.matched]
        variance = None if noisy.variance is None else canvas.draw(noisy.holding(noisy.variance))
        changes, totals = canvas.blank(channels), canvas.blank(channels)

        rows, columns = (self._references(domain, box, axis) for axis in (1, 2))
        matches, scratch = np.zeros((len(columns), GROUP), np.int32), aligned(6 * BLOCK**2 * GROUP)
        match, collaborate = kernel("matching"), kernel("groups")
        for z, y in ((z, y) for z in range(z1 - z0) for y in rows):
            checkpoint()
            shared = {
                "variance": 0 if variance is None else canvas.address(variance, z),
                "row": canvas.row,
                "y": y,
                "columns": columns.ctypes.data,
                "column_count": len(columns),
                "radius": self.radius,
                "matches": matches.ctypes.data,
                "scratch": scratch.ctypes.data,
            }
            match(
                guide=canvas.address(guide, z),
                plane=canvas.plane,
                channels=self.matched,
                height=domain.shape[1],
                width=domain.shape[2],
                scales=self.acceptance.scales.ctypes.data,
                limits=self.acceptance.limits.ctypes.data,
                **shared,
            )
            for c in range(channels):
                collaborate(
                    noisy=canvas.address(data[c], z),
                    pilot=canvas.address(clean[c], z) if s.wiener else 0,
                    changes=canvas.address(changes[c], z),
                    totals=canvas.address(totals[c], z),
                    forward=self.forward.ctypes.data,
                    inverse=self.inverse.ctypes.data,
                    haar=haar_tables().ctypes.data,
                    window=_WINDOW_2D.ctypes.data,
                    noise=self.noise[c].ctypes.data,
                    sharpenings=s.sharpenings,
                    knee=s.knee,
                    ridge=s.ridge * BLOCK**2,
                    blend=s.blend,
                    floor=s.floor,
                    **shared,
                )
        del data, guide, clean, variance
        result = canvas.view(changes, box)
        before = Box((box.start[0], box.start[1] - BLOCK + 1, box.start[2] - BLOCK + 1), box.stop)
        for plane, weights in zip(result, canvas.view(totals, before), strict=True):
            plane /= _spread(weights)
        result += noisy.take(box)
        return result

    def _references(self, domain: Box, box: Box, axis: int) -> np.ndarray:
        """The positions whose groups can touch `box`, on a grid that the whole image shares."""
        origin, last = domain.start[axis], domain.shape[axis] - BLOCK
        grid = np.arange(
            (self.shrinkage.phase - origin) % self.shrinkage.step, last, self.shrinkage.step
        )
        places = np.array(sorted({0, *grid.tolist(), last}), np.int32)
        low, high = box.start[axis] - self.radius - BLOCK, box.stop[axis] + self.radius
        return places[(places + origin > low) & (places + origin < high)]


_WINDOW_2D = np.outer(WINDOW, WINDOW)


def _spread(weights: np.ndarray) -> np.ndarray:
    """Each pixel's total weight, from the weights at the blocks' top left corners."""
    height, width = (size - BLOCK + 1 for size in weights.shape[-2:])
    zero = np.zeros(1, np.float32)
    columns = sum((w * weights[..., i : i + height, :] for i, w in enumerate(WINDOW)), zero)
    return sum((w * columns[..., i : i + width] for i, w in enumerate(WINDOW)), zero)
