"""A sample of a volume that does not depend on the order of its axes.

Blocks of 16 × 16 × 16 voxels are sampled by the same rule along all three axes. The axes are then
sorted by the data, and the blocks are cut into patches in each of the three orientations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....tiles.dtypes import Limits
from ..padding import find_padding
from ..sample import (
    MOST_SAMPLED_PLANES,
    PATCHES_TO_ESTIMATE,
    SIDE,
    Indices,
    PatchSample,
    Placement,
    spread_indices,
)

# A series is sampled in more volumes only if they are too small to fill the sample of patches.
FEWEST_SAMPLED_VOLUMES, MOST_SAMPLED_VOLUMES = 3, 16
FEWEST_PLANES_PER_VOLUME = 8
# An axis is unlike the others if it is this many times as rough, or as smooth, as both. The first
# bound is tighter, because a rough axis makes the estimate too high, which erases signal.
ROUGHER, SMOOTHER = 1.3, 1.5
ROUGHNESS_LINES = 32  # The roughness along an axis is measured on up to 32 × 32 lines.


@dataclass(frozen=True)
class VolumeGrid:
    """Says which voxels of a volume, or of a series of volumes, are sampled.

    `shape` is the (z, y, x) size of a volume, and `indices` has the sampled indices along each of
    those axes. `volumes` has the numbers of the sampled volumes. `plane_shape` has the lengths of
    the axes that count the image's planes, and z is the one at `z_position` among them.
    """

    shape: tuple[int, ...]
    indices: tuple[Indices, ...]
    volumes: tuple[int, ...]
    plane_shape: tuple[int, ...]
    z_position: int

    @classmethod
    def of(
        cls, plane_shape: Sequence[int], z_position: int, height: int, width: int
    ) -> "VolumeGrid | None":
        """Choose the voxels to sample, or return None if no orientation can hold a patch."""
        shape = plane_shape[z_position], height, width
        if shape[0] == 1 or sorted(shape)[1] < SIDE:
            return None
        count = math.prod(plane_shape) // shape[0]
        most_blocks = math.isqrt(
            PATCHES_TO_ESTIMATE // min(min(shape) * count, MOST_SAMPLED_PLANES)
        )
        indices = tuple(_block_indices(size, most_blocks) for size in shape)
        needed = PATCHES_TO_ESTIMATE * SIDE**2 // math.prod(map(len, indices))
        wanted = min(max(needed, FEWEST_SAMPLED_VOLUMES), MOST_SAMPLED_VOLUMES)
        volumes = spread_indices(count, wanted)
        return cls(shape, indices, tuple(volumes), tuple(plane_shape), z_position)

    @property
    def slabs(self) -> list[range]:
        """The runs of up to 16 consecutive planes that make up the sampled indices along z."""
        planes = self.indices[0]
        runs = (planes[start : start + SIDE] for start in range(0, len(planes), SIDE))
        return [range(run[0], run[-1] + 1) for run in runs]

    def first_plane(self, volume: int) -> int:
        """Return the number of a volume's first plane among all the planes of the image."""
        inner = math.prod(self.plane_shape[self.z_position + 1 :])
        return volume // inner * inner * self.shape[0] + volume % inner

    def locate(self, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the volume and the z index of planes, given their numbers in the image."""
        inner = math.prod(self.plane_shape[self.z_position + 1 :])
        outer, z = np.divmod(planes // inner, self.shape[0])
        return outer * inner + planes % inner, z


def _block_indices(size: int, most_blocks: int) -> Indices:
    """Return the indices of up to `most_blocks` blocks, from one end of an axis to the other."""
    if size <= most_blocks * SIDE:
        return range(size)
    starts = spread_indices(size - SIDE + 1, most_blocks)
    return tuple(start + offset for start in starts for offset in range(SIDE))


@dataclass(frozen=True)
class VolumeSample:
    """The `voxels` (volumes, z, y, x, channels) that a grid selects. NaN marks a masked sample."""

    voxels: np.ndarray
    grid: VolumeGrid
    limits: Limits

    def with_channels(self, indices: list[int]) -> "VolumeSample":
        is_whole = len(indices) == self.voxels.shape[-1]
        return self if is_whole else replace(self, voxels=self.voxels[..., indices])


@dataclass(frozen=True)
class Orientation:
    """A sample of a volume's planes in one orientation.

    `axes` names the volume's axes, from 0 for z to 2 for x: first the normal to the planes, then
    the one down a plane and the one across it. `indices` says which of the sampled voxels were used
    along each of them. The orientation `is_preferred` if its normal is unlike the other two axes.
    """

    patches: PatchSample
    axes: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    is_preferred: bool
    is_smoothest: bool  # This is true if the data is smoothest along the normal.


def sample_orientations(sample: VolumeSample) -> list[Orientation]:
    """Return the orientations in which enough patches fit within the volume and within its mask.

    Their order, and that of the axes within them, depends on the data and not on how it is stored.
    """
    roughness = [_roughness(sample, axis) for axis in range(3)]
    order = sorted(range(3), key=lambda axis: (roughness[axis], sample.grid.shape[axis]))
    preferred = _unlike_axis(roughness, order, sample.grid.shape)
    orientations = []
    for normal in order:
        axes = normal, *(axis for axis in order if axis != normal)
        if indices := _plane_indices(sample, axes):
            is_preferred = normal == preferred
            patches = _cut_patches(sample, axes, indices)
            orientations.append(
                Orientation(patches, axes, indices, is_preferred, normal == order[0])
            )
    padding = find_padding([each.patches.patches for each in orientations], sample.limits)
    orientations = [replace(o, patches=o.patches.without_padding(padding)) for o in orientations]
    complete = [each for each in orientations if each.patches.has_enough_complete_patches()]
    return complete or orientations


def _plane_indices(sample: VolumeSample, axes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the planes, rows and columns to use along `axes`, or nothing if no patch fits."""
    depth, height, width = (sample.voxels.shape[axis + 1] for axis in axes)
    if not (patches := (height // SIDE) * (width // SIDE)):
        return ()
    total = max(PATCHES_TO_ESTIMATE // patches, MOST_SAMPLED_PLANES)
    planes = spread_indices(depth, max(total // len(sample.voxels), FEWEST_PLANES_PER_VOLUME))
    return np.array(planes), _whole_patches(height), _whole_patches(width)


def _whole_patches(size: int) -> np.ndarray:
    """Return the central indices of an axis that fill a whole number of patches."""
    return size % SIDE // 2 + np.arange(size // SIDE * SIDE)


def _cut_patches(
    sample: VolumeSample, axes: tuple[int, ...], indices: Sequence[np.ndarray]
) -> PatchSample:
    """Cut the planes, rows and columns that `indices` lists along `axes` from every volume."""
    planes, rows, columns = indices
    voxels = sample.voxels.transpose(0, *(axis + 1 for axis in axes), 4)
    window = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    grids = [volume[plane][window] for volume in voxels for plane in planes]
    down, across = (sample.grid.indices[axis] for axis in axes[1:])
    placement = Placement(
        down[window[0]], across[window[1]], *(sample.grid.shape[a] for a in axes[1:])
    )
    has_blocks = isinstance(down, range) and isinstance(across, range)
    return replace(PatchSample.of(grids, sample.limits), placement=placement, has_blocks=has_blocks)


def _roughness(sample: VolumeSample, axis: int) -> float:
    """Return the typical size of the differences between neighbouring voxels along an axis.

    It is the mean of the smaller half, which edges and the gaps between blocks hardly affect.
    """
    lines = np.moveaxis(sample.voxels, axis + 1, 0)
    for other in 2, 3:
        lines = lines.take(spread_indices(lines.shape[other], ROUGHNESS_LINES), other)
    with np.errstate(all="ignore"):
        steps = abs(np.diff(lines.astype(float), axis=0)).ravel()
    steps = np.sort(steps[np.isfinite(steps) & (steps > 0)])
    return float(steps[: len(steps) // 2 + 1].mean()) if len(steps) else 0.0


def _unlike_axis(roughness: list[float], order: list[int], shape: tuple[int, ...]) -> int:
    """Return the axis that is far shorter, rougher or smoother than the other two, or else −1.

    Thick slices make an axis rough with the scene's detail, and interpolation makes it smooth.
    Either can mislead the estimate on the planes that contain that axis. So can a short axis, since
    those planes then hold a single row of patches.
    """
    shortest, second, _ = sorted(shape)
    if shortest < 2 * SIDE and second >= 2 * shortest:
        return shape.index(shortest)
    low, middle, high = (roughness[axis] for axis in order)
    if high > ROUGHER * middle and high * low > middle * middle:
        return order[2]
    return order[0] if middle > SMOOTHER * low else -1
