"""Reads a sample of bounded size from an image, from which its noise is estimated.

Nothing else is seen before the image is denoised, unless the sample calls for a map of σ.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...noise.estimation.in_time import differences, fades, flicker
from ...noise.estimation.in_volumes.volume_sample import VolumeGrid, VolumeSample
from ...noise.estimation.padding import find_padding
from ...noise.estimation.sample import (
    PATCHES_TO_ESTIMATE,
    PATCHES_TO_PLAN,
    SIDE,
    PatchSample,
    patch_grid,
    sampled_planes,
    spread_indices,
)
from ..source.channels import ChannelGroup, channels_are_independent
from ..source.image import ImageSource, Region, Selection
from ..source.missing import find_masked, split_mask
from ..source.resolve import ResolvedImage
from .frame_sample import FrameRequest, FrameSample

STRIPS = 3  # This many strips of patches cross the frame in each direction, to find a noisy rim.
LONGEST_STRIP = 1024  # A strip has at most this many patches.
# A map of σ is measured on up to this many patches each way, in up to this many planes.
MAP_PATCHES, MAP_PLANES = 256, 4
BAND_PATCHES = 16  # This many rows of a map's patches are read at once.


class GroupSample(NamedTuple):
    """The patches of one channel group."""

    patches: PatchSample
    frames: FrameSample  # This is empty unless the image is a time series.
    strips: list[PatchSample]  # These are for `estimation.sigma_map`.
    volume: VolumeSample | None  # This is for `estimation.in_volumes`.

    def with_channels(self, indices: list[int]) -> "GroupSample":
        return GroupSample(
            self.patches.with_channels(indices),
            self.frames.with_channels(indices),
            [each.with_channels(indices) for each in self.strips],
            self.volume and self.volume.with_channels(indices),
        )


class SampleRequest(NamedTuple):
    """The selections that make up a `GroupSample`. All but the slabs lie in one plane each."""

    planes: list[Selection]
    frames: FrameRequest
    strips: list[Selection]  # These cross the first plane from edge to edge.
    slabs: list[Selection]  # These hold the blocks of `volume_grid`, volume by volume.
    volume_grid: VolumeGrid | None

    @property
    def selections(self) -> list[Selection]:
        return self.strips + self.planes + self.frames.selections + self.slabs


def request_sample(image: ResolvedImage, group: ChannelGroup) -> SampleRequest:
    """Choose the patches to read, from planes at equal steps through the whole stack."""
    options, numbers = image.groups[group], sampled_planes(image.plane_count)
    patches = PATCHES_TO_ESTIMATE if options.measures_noise else PATCHES_TO_PLAN
    planes = [
        _select_patches(image, image.plane_region(number, group), patches // len(numbers))
        for number in numbers
    ]

    grid = _volume_grid(image)
    slabs = _select_slabs(image, group, grid) if grid and options.measures_noise else []
    # The kind "gaussian" ignores brightness, and a map would follow the scene in its place.
    may_vary = options.sigma is None and options.noise != "gaussian"
    may_have_rim = may_vary and options.stack != "time" and _is_deep(image)
    strips = _select_strips(image, group) if may_have_rim and not grid else []
    return SampleRequest(
        planes, _request_frames(image, group), strips, slabs, grid if slabs else None
    )


def _request_frames(image: ResolvedImage, group: ChannelGroup) -> FrameRequest:
    """Choose the frames that show how a time series' noise behaves in time."""
    options, segment, axis = image.groups[group], image.segment, image.layout.z
    if options.stack != "time" or axis is None or len(segment) < 2 or not options.measures_noise:
        return FrameRequest([], [], [], [])

    def select(frames: Iterable[int], patches: int) -> list[Selection]:
        first = image.plane_region(0, group)
        regions = ((*first[:axis], range(t, t + 1), *first[axis + 1 :]) for t in frames)
        return [_select_patches(image, region, patches) for region in regions]

    may_be_video = options.noise == "auto" and flicker.could_be_compressed(image.info.limits)
    distant = flicker.frames_to_compare(segment) if may_be_video else []
    # The kind "gaussian" has one variance, which the differences could not correct.
    firsts = differences.frames_to_subtract(segment) if options.noise != "gaussian" else []
    successive = select((t + step for t in firsts for step in (0, 1)), PATCHES_TO_PLAN)
    positions = [
        image.stack_positions([part[0] for part in each]).item() for each in successive[::2]
    ]
    # A drift runs through all planes, so it can follow the frames only if there is one series.
    every = spread_indices(len(segment), fades.MOST_FRAMES) * (image.plane_count == len(segment))
    return FrameRequest(
        distant_pairs=select(distant, PATCHES_TO_PLAN),
        successive_pairs=successive,
        positions=positions,
        all_frames=select((segment[t] for t in every), fades.PATCHES_PER_FRAME),
    )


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


def _select_strips(image: ResolvedImage, group: ChannelGroup) -> list[Selection]:
    """Select the rows and the columns of patches along the frame's edges and through its middle."""
    height, width = image.info.size_of("Y"), image.info.size_of("X")
    if min(height, width) < STRIPS * SIDE:
        return []
    plane = image.plane_region(0, group)
    rows, columns = _covering_lines(height, STRIPS), _covering_lines(width, STRIPS)
    return [
        _select(image, plane, rows, _covering_lines(width, LONGEST_STRIP)),
        _select(image, plane, _covering_lines(height, LONGEST_STRIP), columns),
    ]


def _covering_lines(size: int, most_patches: int) -> range | tuple[int, ...]:
    """Return the indices of up to `most_patches` patches, from one end of an axis to the other."""
    if size % SIDE == 0 and size <= most_patches * SIDE:
        return range(size)
    starts = spread_indices(size - SIDE + 1, min(size // SIDE, most_patches))
    return tuple(start + offset for start in starts for offset in range(SIDE))


def _select(
    image: ResolvedImage,
    plane: Region,
    rows: range | tuple[int, ...],
    columns: range | tuple[int, ...],
) -> Selection:
    """Narrow the region of a plane to some of its rows and columns."""
    parts = {image.layout.y: rows, image.layout.x: columns}
    return tuple(parts.get(axis, part) for axis, part in enumerate(plane))


def _select_patches(image: ResolvedImage, plane: Region, patches: int) -> Selection:
    """Narrow the region of a plane to a grid of about this many patches."""
    height, width = len(plane[image.layout.y]), len(plane[image.layout.x])
    return _select(image, plane, *patch_grid(height, width, patches))


def read_sample(source: ImageSource, image: ResolvedImage, group: ChannelGroup) -> GroupSample:
    """Read a group's patches. Masked samples become NaN, and so does padding beside the data."""
    request, limits = request_sample(image, group), image.info.limits
    # In a short series, the same patches of a frame serve several purposes. They are read once.
    distinct = list(dict.fromkeys(request.selections))
    selected = zip(distinct, source.read_all(distinct), strict=True)
    parts = {selection: as_planes(image, group, part) for selection, part in selected}
    strips, planes, frames, slabs = (
        [parts[selection] for selection in selections]
        for selections in (request.strips, request.planes, request.frames.selections, request.slabs)
    )
    patches = PatchSample.of([plane for (plane,) in planes], limits)
    strip_samples = [PatchSample.of(list(strip), limits) for strip in strips]

    padding, volume = None, None
    if _may_have_padding(image, group):
        padding = find_padding([each.patches for each in (patches, *strip_samples)], limits)
    if grid := request.volume_grid:
        voxels = np.concatenate(slabs).reshape(len(grid.volumes), -1, *slabs[0].shape[1:])
        volume = VolumeSample(voxels, grid, limits)
    return GroupSample(
        patches.without_padding(padding),
        request.frames.sample([frame for (frame,) in frames], limits),
        [replace(each, padding=padding) for each in strip_samples],
        volume,
    )


def read_whole_planes(
    source: ImageSource, image: ResolvedImage, group: ChannelGroup, channels: list[int]
) -> Iterator[Iterator[PatchSample]]:
    """Yield a few planes of some of a group's `channels`, each as bands of patches that cover it.

    The patches have gaps between them only in a very large plane. A band is read when it is needed.
    """
    rows, columns = (_covering_lines(image.info.size_of(letter), MAP_PATCHES) for letter in "YX")

    def bands(plane: Region) -> Iterator[PatchSample]:
        for start in range(0, len(rows), BAND_PATCHES * SIDE):
            selection = _select(image, plane, rows[start : start + BAND_PATCHES * SIDE], columns)
            (pixels,) = as_planes(image, group, source.read(selection))
            yield PatchSample.of([pixels], image.info.limits).with_channels(channels)

    for number in spread_indices(image.plane_count, MAP_PLANES):
        yield bands(image.plane_region(number, group))


def as_planes(image: ResolvedImage, group: ChannelGroup, selected: np.ndarray) -> np.ndarray:
    """Return the group's channels of one selection, as (z, y, x, channels)."""
    arranged = image.layout.arrange(selected)
    pixels, array_mask = split_mask(arranged[(0,) * (arranged.ndim - 4)])
    mask = find_masked(image.info, pixels, array_mask)
    if mask is not None:
        pixels = np.where(mask, np.float32("nan"), pixels)
    return pixels if channels_are_independent(image.info) else pixels[..., group.selector]
