"""Reads a sample of bounded size from an image, from which its noise is estimated.

Nothing else is seen before the image is denoised, unless the noise varies across the frame. A
denser sample is then read for its map.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...noise.estimation.frame_differences import FramePair, frames_to_subtract
from ...noise.estimation.in_volumes.volume_sample import VolumeGrid, VolumeSample
from ...noise.estimation.padding import find_padding
from ...noise.estimation.sample import (
    MOST_SAMPLED_PLANES,
    PATCHES_TO_ESTIMATE,
    PATCHES_TO_PLAN,
    SIDE,
    PatchSample,
    Placement,
    patch_grid,
    spread_indices,
)
from ..source.channels import ChannelGroup, channels_are_independent
from ..source.image import ImageSource, Selection
from ..source.missing import find_masked, split_mask
from ..source.resolve import ResolvedImage

DENSE_SAMPLES = 12 << 20  # The sample for a map has at most this many values.
LONGEST_AREA_SIDE = 512  # Of a larger featureless area, only the middle is read.
MOST_SAMPLED_FRAMES = 256  # A fade can be brief, so a time series is sampled in this many planes.


class GroupSample(NamedTuple):
    """The patches of one channel group."""

    patches: PatchSample
    pairs: list[FramePair]  # Only a time series has these.
    volume: VolumeSample | None  # This is for `estimation.in_volumes`.

    def with_channels(self, indices: list[int]) -> "GroupSample":
        pairs = [
            FramePair(earlier.with_channels(indices), later.with_channels(indices), gap, position)
            for earlier, later, gap, position in self.pairs
        ]
        volume = self.volume and self.volume.with_channels(indices)
        return GroupSample(self.patches.with_channels(indices), pairs, volume)


class SampleRequest(NamedTuple):
    """The selections that make up a `GroupSample`. All but the slabs lie in one plane each."""

    planes: list[Selection]
    placement: Placement
    pairs: list[tuple[Selection, Selection]]  # Each has the same patches of two frames.
    slabs: list[Selection]  # These hold the blocks of `volume_grid`, volume by volume.
    volume_grid: VolumeGrid | None

    @property
    def selections(self) -> list[Selection]:
        return self.planes + [frame for pair in self.pairs for frame in pair] + self.slabs


def request_sample(image: ResolvedImage, group: ChannelGroup) -> SampleRequest:
    """Choose the patches to read, from planes at equal steps through the whole stack."""
    options = image.groups[group]
    count, patches = min(image.plane_count, MOST_SAMPLED_PLANES), PATCHES_TO_PLAN
    if options.measures_noise:
        patches = PATCHES_TO_ESTIMATE
    planes = (
        min(image.plane_count, MOST_SAMPLED_FRAMES)
        if options.measures_noise and options.stack == "time"
        else count
    )
    selections, placement = _select_planes(image, group, planes, patches // count)
    grid = _volume_grid(image) if options.measures_noise else None
    slabs = _select_slabs(image, group, grid) if grid else []
    return SampleRequest(selections, placement, _select_pairs(image, group), slabs, grid)


def _select_planes(
    image: ResolvedImage, group: ChannelGroup, planes: int, patches: int
) -> tuple[list[Selection], Placement]:
    """Select about this many patches in each of this many planes."""
    placement = patch_grid(image.info.size_of("Y"), image.info.size_of("X"), patches)
    parts = {image.layout.y: placement.rows, image.layout.x: placement.columns}
    regions = (image.plane_region(n, group) for n in spread_indices(image.plane_count, planes))
    return [tuple(parts.get(*each) for each in enumerate(region)) for region in regions], placement


def _select_pairs(image: ResolvedImage, group: ChannelGroup) -> list[tuple[Selection, Selection]]:
    """Select the frames that show how a time series' noise behaves in time."""
    options, segment, axis = image.groups[group], image.segment, image.layout.z
    # The kind "gaussian" has one variance, which the differences could not correct.
    is_wanted = options.stack == "time" and options.measures_noise and options.noise != "gaussian"
    if not is_wanted or axis is None or len(segment) < 2:
        return []
    (first,), _ = _select_planes(image, group, 1, PATCHES_TO_PLAN)

    def frame(number: int) -> Selection:
        return *first[:axis], range(number, number + 1), *first[axis + 1 :]

    return [(frame(a), frame(b)) for a, b in frames_to_subtract(segment, image.info.limits)]


def _is_deep(image: ResolvedImage) -> bool:
    """Return whether the samples have more than 8 bits, as those of an ordinary photo do not."""
    return image.info.limits is None or image.info.limits[1] > 255


def _may_have_padding(image: ResolvedImage, group: ChannelGroup) -> bool:
    """Return whether to look for padding. An 8-bit photo or video has flat areas of its own."""
    if not image.groups[group].chosen_preset.inspects_image:
        return False
    return _is_deep(image) or (len(group.channels) == 1 and image.stack != "time")


def _volume_grid(image: ResolvedImage) -> VolumeGrid | None:
    """Return the voxels to sample in 3-D, or None if the image is measured on its planes."""
    layout, info = image.layout, image.info
    if image.stack != "volume" or layout.z is None:
        return None
    plane_shape = [len(planes) for planes in image.plane_ranges]
    z_position = layout.leading_axes.index(layout.z)
    return VolumeGrid.of(plane_shape, z_position, info.size_of("Y"), info.size_of("X"))


def _select_slabs(image: ResolvedImage, group: ChannelGroup, grid: VolumeGrid) -> list[Selection]:
    """Select the grid's blocks in slabs of consecutive planes, so that no plane is read twice."""
    layout, slabs = image.layout, []
    for volume in grid.volumes:
        first = image.plane_region(grid.first_plane(volume), group)
        for slab in grid.slabs:
            planes = image.segment[slab.start : slab.stop]
            parts = {layout.z: planes, layout.y: grid.indices[1], layout.x: grid.indices[2]}
            slabs.append(tuple(parts.get(axis, part) for axis, part in enumerate(first)))
    return slabs


def read_sample(source: ImageSource, image: ResolvedImage, group: ChannelGroup) -> GroupSample:
    """Read a group's patches. Masked samples become NaN, and so does padding beside the data."""
    request, limits = request_sample(image, group), image.info.limits
    # In a short series, the same patches of a frame serve several purposes. They are read once.
    distinct = list(dict.fromkeys(request.selections))
    selected = zip(distinct, source.read_all(distinct), strict=True)
    parts = {selection: as_planes(image, group, part) for selection, part in selected}

    def patches_of(selections: Sequence[Selection]) -> PatchSample:
        return PatchSample.of([parts[selection][0] for selection in selections], limits)

    pairs = []
    for earlier, later in request.pairs:
        gap = max(b[0] - a[0] for a, b in zip(earlier, later, strict=True))
        position = image.stack_positions([part[0] for part in earlier]).item()
        placement = patch_grid(*request.placement[2:], PATCHES_TO_PLAN)
        frames = (replace(patches_of([each]), placement=placement) for each in (earlier, later))
        pairs.append(FramePair(next(frames), next(frames), gap, position))
    patches = replace(patches_of(request.planes), placement=request.placement)
    padding = find_padding([patches.patches], limits) if _may_have_padding(image, group) else None
    volume = None
    if grid := request.volume_grid:
        slabs = [parts[selection] for selection in request.slabs]
        voxels = np.concatenate(slabs).reshape(len(grid.volumes), -1, *slabs[0].shape[1:])
        volume = VolumeSample(voxels, grid, limits)
    return GroupSample(patches.without_padding(padding), pairs, volume)


def read_densely(
    source: ImageSource,
    image: ResolvedImage,
    group: ChannelGroup,
    channels: list[int],
    sparse: PatchSample,
) -> PatchSample | None:
    """Read some of a group's `channels` for a map, or return None if `sparse` has as many patches.

    The patches have gaps between them only in a very large image. A time series gets no such
    sample, since its scene moves, and since it would be read for every few frames of a video.
    """
    patches = DENSE_SAMPLES // (len(group.channels) * SIDE**2 * sparse.planes)
    selections, placement = _select_planes(image, group, sparse.planes, patches)
    if placement == sparse.placement or image.stack == "time":
        return None
    planes = [as_planes(image, group, part)[0] for part in source.read_all(selections)]
    dense = replace(PatchSample.of(planes, sparse.limits), placement=placement)
    return dense.with_channels(channels).without_padding(sparse.padding)


def read_noise_area(
    source: ImageSource, image: ResolvedImage, group: ChannelGroup
) -> list[np.ndarray]:
    """Read the user's featureless area as (y, x, channels), in planes from all over the stack."""
    parts = {}
    for axis, (start, stop) in zip((image.layout.y, image.layout.x), image.noise_area, strict=True):
        size = image.info.shape[axis]
        first = min(round(start * size), size - 1)
        span = range(first, max(round(stop * size), first + 1))
        parts[axis] = span[max(len(span) - LONGEST_AREA_SIDE, 0) // 2 :][:LONGEST_AREA_SIDE]
    count = min(
        MOST_SAMPLED_PLANES, max(LONGEST_AREA_SIDE**2 // math.prod(map(len, parts.values())), 3)
    )
    regions = (image.plane_region(n, group) for n in spread_indices(image.plane_count, count))
    selections = [tuple(parts.get(*each) for each in enumerate(region)) for region in regions]
    return [as_planes(image, group, part)[0].astype(float) for part in source.read_all(selections)]


def as_planes(image: ResolvedImage, group: ChannelGroup, selected: np.ndarray) -> np.ndarray:
    """Return the group's channels of one selection, as (z, y, x, channels)."""
    arranged = image.layout.arrange(selected)
    pixels, array_mask = split_mask(arranged[(0,) * (arranged.ndim - 4)])
    mask = find_masked(image.info, pixels, array_mask)
    if mask is not None:
        pixels = np.where(mask, np.float32("nan"), pixels)
    return pixels if channels_are_independent(image.info) else pixels[..., group.selector]
