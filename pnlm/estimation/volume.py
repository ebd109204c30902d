"""Estimates the noise of a volume in a way that does not depend on the order of its axes.

Blocks of 16 × 16 × 16 voxels are sampled by the same rule along all three axes. The axes are then
sorted by the data, the noise is estimated on planes in each orientation, and one of those estimates
is chosen. Only the last step, which describes that estimate in the image's own axes, knows which
axis came first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import Limits
from ..noise.model import NoiseModel
from . import sigma_map
from .estimate import MIN_VARIATION
from .padding import Padding, find_padding
from .quantiles import median
from .sample import MOST_SAMPLED_PLANES, PATCHES_TO_ESTIMATE, SIDE, PatchSample, spread_indices
from .sigma_map import as_factors

# A series is sampled in more volumes only if they are too small to fill the sample of patches.
FEWEST_SAMPLED_VOLUMES, MOST_SAMPLED_VOLUMES = 3, 16
FEWEST_PLANES_PER_VOLUME = 8
# An axis is unlike the others if it is this many times as rough, or as smooth, as both. The first
# bound is tighter, because a rough axis makes the estimate too high, which erases signal.
ROUGHER, SMOOTHER = 1.3, 1.5
ROUGHNESS_LINES = 32  # The roughness along an axis is measured on up to 32 × 32 lines.
LONGEST_DRIFT, MOST_FIELD_CELLS = 4096, 64  # The model has at most this many factors each way.
LEAST_WEIGHT = 1e-3  # A cell without data has this weight, so that every factor is defined.
SEPARATION_STEPS = 3
# A volume's anatomy shows in every cell, so stronger noise is accepted up to a higher coarseness.
MOST_COARSENESS = 0.25
MOST_STREAK_COARSENESS = 0.7  # A cell that is coarser within its plane shows the scene.
# Noise that is independent from plane to plane has at most this coarseness and this peakedness.
INDEPENDENCE_TOLERANCE = 0.1
MOST_MISSED = math.log(2)  # The model may have missed at most this much of log σ.
SERIES_TOLERANCE = 1.2  # σ may be up to this many times what the change between volumes allows.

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
    orientations = []
    for normal in order:
        axes = normal, *(axis for axis in order if axis != normal)
        if indices := _plane_indices(sample, axes):
            is_preferred = normal == _unlike_axis(roughness, order)
            patches = _cut_patches(sample, axes, indices)
            orientations.append(Orientation(patches, axes, indices, is_preferred, normal == order[0]))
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
    sample: VolumeSample,
    axes: tuple[int, ...],
    indices: Sequence[np.ndarray],
    padding: Padding | None = None,
) -> PatchSample:
    """Cut the planes, rows and columns that `indices` lists along `axes` from every volume."""
    planes, rows, columns = indices
    voxels = sample.voxels.transpose(0, *(axis + 1 for axis in axes), 4)
    window = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    grids = [volume[plane][window] for volume in voxels for plane in planes]
    return replace(PatchSample.of(grids, sample.limits), padding=padding)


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
    if high > ROUGHER * middle and high * low > middle * middle:
        return order[2]
    return order[0] if middle > SMOOTHER * low else -1


def choose_orientation(orientations: Sequence[Orientation], models: Sequence[NoiseModel]) -> int:
    """Return the index of the preferred orientation, or else of the one with the median σ.

    Of two, the one with less noise is chosen, unless it has none.
    """
    for index, orientation in enumerate(orientations):
        if orientation.is_preferred:
            return index
    rising = sorted(range(len(models)), key=lambda index: models[index].sigma)
    return rising[0] if len(rising) == 2 and models[rising[0]].sigma else rising[len(rising) // 2]


def model_of_volume(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel
) -> NoiseModel:
    """Turn the model of one orientation into that of the volume, in the image's own axes."""
    if not model.sigma:
        return model
    logs, weights = _log_factors(sample, orientation, model)
    ceiling = _change_between_volumes(sample, orientation, model, logs)
    model = replace(model, sigma=model.sigma * min(SERIES_TOLERANCE * ceiling, 1))
    model = _in_image_axes(model, logs, weights, orientation, sample.grid)
    return _turn_anisotropy(model, orientation.axes)


def with_own_spectrum(
    model: NoiseModel, orientations: Sequence[Orientation], models: Sequence[NoiseModel]
) -> NoiseModel:
    """Give a volume's model the spectrum of the image's own planes, if y or x is the smooth axis.

    The planes across a smooth axis give the best σ, but they do not show the noise's direction.
    """
    if any(each.is_preferred and each.is_smoothest and each.axes[0] for each in orientations):
        for each, own in zip(orientations, models, strict=True):
            if each.axes[0] == 0 and own.anisotropy and own.opponent == model.opponent:
                own = _turn_anisotropy(own, each.axes)
                return replace(model, spectra=own.spectra, anisotropy=own.anisotropy)
    return model


def _turn_anisotropy(model: NoiseModel, axes: tuple[int, ...]) -> NoiseModel:
    """Describe the direction of the noise in the image's own planes, or drop it if it is unknown."""
    if not model.anisotropy or axes == (0, 1, 2):
        return model
    if axes == (0, 2, 1):
        return replace(model, anisotropy=tuple(-each for each in model.anisotropy))
    isotropic = replace(model, anisotropy=())
    spectra = np.array(model.spectra) / np.mean(isotropic.psd().deviations ** 2)
    return replace(isotropic, spectra=tuple(map(tuple, spectra.tolist())))


def _change_between_volumes(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel, logs: np.ndarray
) -> float:
    """Return how much the volumes of a series differ, relative to what the model's noise explains.

    Below 1, the model includes detail that all the volumes share, which is signal. `logs` is from
    `_log_factors`. The result is 1 for a single volume, and for identical ones.
    """
    if (volumes := len(sample.voxels)) == 1:
        return 1.0
    patches = orientation.patches
    grey = sigma_map.as_grey(patches, model)
    change = (grey - np.roll(grey, len(grey) // volumes, 0)) / np.float32(math.sqrt(2))
    cells = sigma_map.measure_cells(patches, model, change)
    if not (is_measured := cells.weight > 0).any():
        return 1.0
    level = cells.level - logs.reshape(cells.level.shape) / 2
    return math.exp(max(median(each[is_measured]) for each in (level, level + cells.coarseness)))


def _log_factors(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the factor on the variance in each cell, and the cell's weight.

    Both are (volumes, planes, rows, columns). The model's field is refined on the second difference
    between planes, which keeps the noise and removes most of a scene that is smooth in 3-D.
    """
    second, central = _differences_between_planes(sample, orientation, model) or (None, None)
    cells = sigma_map.measure_cells(orientation.patches, model, second)

    # Each layer of planes, about as thick as a block, gets a field of its own.
    planes, depth = len(orientation.indices[0]), sample.voxels.shape[orientation.axes[0] + 1]
    layers = np.arange(planes) * min(max(depth // SIDE, 1), planes) // planes
    layers = np.tile(layers, len(sample.voxels))
    fields = sigma_map.refine_log_fields(model, cells, layers, MOST_COARSENESS)
    logs = sigma_map.log_field(model, cells) if fields is None else fields[layers]
    logs = logs + sigma_map.log_drift(model, cells)
    if second is not None and central is not None:
        across = sigma_map.measure_across_planes(orientation.patches, model, second, central)
        logs = logs + _missed_noise(cells, across._replace(level=across.level - logs / 2), layers)
    shape = -1, planes, *cells.weight.shape[1:]
    return logs.reshape(shape), cells.weight.reshape(shape) + LEAST_WEIGHT


def _missed_noise(within: sigma_map.Cells, across: sigma_map.Cells, layers: np.ndarray) -> np.ndarray:
    """Return the log of the factor, at least 1, by which each cell's variance must be raised.

    Streaks, as in CT, look like a scene within one plane. They are noise if they are Gaussian and
    independent from plane to plane. The level of `across` is relative to the refined model.
    Unrelated planes are independent too, but they are far coarser `within` a plane than noise is.
    """
    in_plane, pooled = (sigma_map.pool_planes(each, layers) for each in (within, across))
    is_measured = (pooled.weight > 0) & (in_plane.weight > 0)
    if not is_measured.any() or median(in_plane.coarseness[is_measured]) > MOST_COARSENESS:
        return np.zeros_like(across.level)
    is_plain = is_measured & (in_plane.coarseness < MOST_STREAK_COARSENESS)
    smooth = sigma_map.smooth_cells(pooled._replace(weight=pooled.weight * is_plain))
    is_noise = is_plain & (np.maximum(smooth.coarseness, smooth.peakedness) < INDEPENDENCE_TOLERANCE)
    standard_errors = smooth.level * np.sqrt(smooth.weight) / sigma_map.CELL_ERROR
    excess = smooth.level * np.interp(standard_errors, sigma_map.SIGNIFICANCE, (0, 1))
    return 2 * (np.minimum(excess, MOST_MISSED) * is_noise)[layers]


def _differences_between_planes(
    sample: VolumeSample, orientation: Orientation, model: NoiseModel
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each patch's second and central difference along the normal, or None for two planes.

    They are scaled like `sigma_map.as_grey`, and keep the variance of independent planes. At the
    face of a block they are taken one plane further in.
    """
    axes, (planes, rows, columns) = orientation.axes, orientation.indices
    positions = np.array(sample.grid.indices[axes[0]])
    if not len(inner := np.flatnonzero(positions[2:] - positions[:-2] == 2) + 1):
        return None
    nearest, padding = inner[abs(planes[:, None] - inner).argmin(1)], orientation.patches.padding
    before, middle, after = (
        sigma_map.as_grey(_cut_patches(sample, axes, (at, rows, columns), padding), model)
        for at in (nearest - 1, nearest, nearest + 1)
    )
    return (before - 2 * middle + after) / math.sqrt(6), (after - before) / math.sqrt(2)


def _in_image_axes(
    model: NoiseModel,
    logs: np.ndarray,
    weights: np.ndarray,
    orientation: Orientation,
    grid: VolumeGrid,
) -> NoiseModel:
    """Give a model the field and the drift, in the image's own axes, that fit `_log_factors` best.

    σ becomes the root mean square over the data alone, so padding does not dilute it.
    """
    if not np.ptp(logs):
        return replace(model, field=(), drift=())
    sigma = model.sigma * math.sqrt(np.average(np.exp(logs), weights=weights))
    used = zip(orientation.axes, orientation.indices, logs.shape[1:], strict=True)
    centres = {
        axis: np.array(grid.indices[axis])[indices].reshape(count, -1).mean(1)
        for axis, indices, count in used
    }
    to_image = 0, *(np.argsort(orientation.axes) + 1)
    field, drift = _separate(logs.transpose(to_image), weights.transpose(to_image))

    down, across = (_to_equal_cells(centres[axis], grid.shape[axis]) for axis in (1, 2))
    field = down @ field @ across.T
    volume, z = grid.locate(np.array(spread_indices(math.prod(grid.plane_shape), LONGEST_DRIFT)))
    by_volume = _interpolation(volume, np.array(grid.volumes)) @ drift
    drift = (by_volume * _interpolation(z, centres[0])).sum(1)
    return replace(
        model,
        sigma=sigma,
        field=tuple(map(as_factors, np.exp(field))) if np.ptp(field) > MIN_VARIATION else (),
        drift=as_factors(np.exp(drift)) if np.ptp(drift) > MIN_VARIATION else (),
    )


def _separate(logs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit (volumes, z, y, x) logs by the sum of a field (y, x) and a drift (volumes, z).

    It alternates weighted least squares. The exponential of each part has a weighted mean of 1.
    """
    field = np.zeros(logs.shape[2:])
    for _ in range(SEPARATION_STEPS):
        drift = np.average(logs - field, (2, 3), weights)
        field = np.average(logs - drift[..., None, None], (0, 1), weights)
    field -= np.log(np.average(np.exp(field), weights=weights.sum((0, 1))))
    return field, drift - np.log(np.average(np.exp(drift), weights=weights.sum((2, 3))))


def _to_equal_cells(centres: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix that interpolates from `centres` to equal cells along an axis of `size`."""
    count = min(2 * len(centres), size, MOST_FIELD_CELLS)
    return _interpolation((np.arange(count) + 0.5) * size / count - 0.5, centres)


def _interpolation(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (wanted, known) matrix that interpolates linearly between rising positions."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], 1)
