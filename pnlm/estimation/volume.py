"""Estimates the noise of a volume in a way that does not depend on the order of its axes.

Blocks of 16 × 16 × 16 voxels are sampled by the same rule along all three axes. The axes are then
sorted by the data, the noise is estimated on planes in each orientation, and one of those estimates
is chosen. Only the last step, which describes that estimate in the image's own axes, knows which
axis came first.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import Limits
from ..noise.model import NoiseModel
from .estimate import MIN_VARIATION
from .padding import Padding
from .sample import MOST_SAMPLED_PLANES, PATCHES_TO_ESTIMATE, SIDE, PatchSample, spread_indices
from .sigma_map import as_factors

SAMPLED_VOXELS = 1 << 21  # A series is sampled in as many volumes as hold this many voxels.
FEWEST_SAMPLED_VOLUMES = 3
# An axis is unlike the others if its roughness differs from both of theirs by this factor.
UNLIKE_ROUGHNESS = 1.5
ROUGHNESS_LINES = 32  # The roughness along an axis is measured on up to 32 × 32 lines.
LONGEST_DRIFT = 4096

Estimator = Callable[[PatchSample], NoiseModel]
Indices = range | tuple[int, ...]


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
        most_blocks = math.isqrt(PATCHES_TO_ESTIMATE // min(min(shape) * count, MOST_SAMPLED_PLANES))
        indices = tuple(_block_indices(size, most_blocks) for size in shape)
        affordable = max(SAMPLED_VOXELS // math.prod(map(len, indices)), FEWEST_SAMPLED_VOLUMES)
        volumes = spread_indices(count, min(affordable, MOST_SAMPLED_PLANES))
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
    padding: Padding | None = None

    def with_channels(self, indices: list[int]) -> "VolumeSample":
        is_whole = len(indices) == self.voxels.shape[-1]
        return self if is_whole else replace(self, voxels=self.voxels[..., indices])


@dataclass(frozen=True)
class _Orientation:
    """The estimate from planes in one orientation.

    `axes` names the volume's axes, from 0 for z to 2 for x: first the normal to the planes, then
    the one down a plane and the one across it. `indices` has the volume's indices that were used
    along each of them.
    """

    model: NoiseModel
    axes: tuple[int, ...]
    indices: list[np.ndarray]


def estimate_volume(sample: VolumeSample, estimator: Estimator) -> NoiseModel:
    """Return the noise model of a volume. `estimator` gives the model of a sample of planes.

    The kind, σ and the variance function are the same for any order of the axes. The power
    spectrum is that of the image's own planes, if they show the noise.
    """
    roughness = [_roughness(sample, axis) for axis in range(3)]
    order = sorted(range(3), key=lambda axis: (roughness[axis], sample.grid.shape[axis]))
    found = {}
    for normal in order:
        in_plane = [axis for axis in order if axis != normal]
        if all(sample.grid.shape[axis] >= SIDE for axis in in_plane):
            found[normal] = _estimate_orientation(sample, (normal, *in_plane), estimator)

    chosen = found.get(_unlike_axis(roughness, order)) or _median_orientation(list(found.values()))
    model = _in_image_axes(chosen, sample.grid)
    own = found.get(0, chosen).model
    if own.sigma and own.opponent == model.opponent:
        model = replace(model, spectra=own.spectra)
    return model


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


def _unlike_axis(roughness: list[float], order: list[int]) -> int:
    """Return the axis that is far rougher or far smoother than the other two, or else −1.

    Thick slices make an axis rough with the scene's detail, and interpolation makes it smooth.
    Either can mislead the estimate on the planes that contain that axis.
    """
    low, middle, high = (roughness[axis] for axis in order)
    if high > UNLIKE_ROUGHNESS * middle and high * low > middle * middle:
        return order[2]
    return order[0] if middle > UNLIKE_ROUGHNESS * low else -1


def _median_orientation(orientations: list[_Orientation]) -> _Orientation:
    """Return the orientation with the median σ, so that no single one can mislead."""
    return sorted(orientations, key=lambda each: each.model.sigma)[len(orientations) // 2]


def _estimate_orientation(
    sample: VolumeSample, axes: tuple[int, ...], estimator: Estimator
) -> _Orientation:
    """Estimate the noise on planes at equal steps along the first of `axes`."""
    voxels = sample.voxels.transpose(0, *(axis + 1 for axis in axes), 4)
    volumes, depth, height, width, _ = voxels.shape
    plane_count = max(PATCHES_TO_ESTIMATE // (height // SIDE * (width // SIDE)), MOST_SAMPLED_PLANES)
    planes = np.array(spread_indices(depth, max(plane_count // volumes, 1)))
    rows, columns = (np.array(_whole_patches(size)) for size in (height, width))
    grids = [volume[plane][np.ix_(rows, columns)] for volume in voxels for plane in planes]
    patches = PatchSample.of(grids, sample.limits).without_padding(sample.padding)
    used = zip(axes, (planes, rows, columns), strict=True)
    indices = [np.array(sample.grid.indices[axis])[part] for axis, part in used]
    return _Orientation(estimator(patches), axes, indices)


def _whole_patches(size: int) -> range:
    """Return the central indices of an axis that fill a whole number of patches."""
    start = size % SIDE // 2
    return range(start, start + size // SIDE * SIDE)


def _in_image_axes(orientation: _Orientation, grid: VolumeGrid) -> NoiseModel:
    """Convert a model's field and drift from its orientation to the image's own axes.

    Together they give a factor for each voxel. The new field is its geometric mean along z, and the
    new drift is its geometric mean over each plane.
    """
    model = orientation.model
    if not (model.field or model.drift):
        return model
    planes, rows, columns = orientation.indices
    field = np.log(model.field or [[1.0]])
    drift = np.log(model.drift or [1.0] * len(grid.volumes)).reshape(len(grid.volumes), -1)
    logs = drift[:, :, None, None] + field
    centres = [
        indices.reshape(count, -1).mean(1)
        for indices, count in zip((planes, rows, columns), logs.shape[1:], strict=True)
    ]
    to_image = np.argsort(orientation.axes)
    logs, (z, y, x) = logs.transpose(0, *(to_image + 1)), [centres[axis] for axis in to_image]

    field = logs.mean((0, 1))
    for axis, known, size in zip((0, 1), (y, x), grid.shape[1:], strict=True):
        cells = (np.arange(2 * len(known)) + 0.5) * size / (2 * len(known)) - 0.5
        field = np.moveaxis(np.tensordot(_interpolation(cells, known), field, (1, axis)), 0, axis)
    volume_of, z_of = grid.locate(np.array(spread_indices(math.prod(grid.plane_shape), LONGEST_DRIFT)))
    by_volume = _interpolation(volume_of, np.array(grid.volumes)) @ logs.mean((2, 3))
    drift = (by_volume * _interpolation(z_of, z)).sum(1)
    field, drift = (np.exp(each) / np.exp(each).mean() for each in (field, drift))
    return replace(
        model,
        field=tuple(map(as_factors, field)) if np.ptp(field) > MIN_VARIATION else (),
        drift=as_factors(drift) if np.ptp(drift) > MIN_VARIATION else (),
    )


def _interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (wanted, known) matrix that interpolates linearly between rising positions."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], 1)
