"""Reads a fixed number of patches from an image. Nothing else is seen before it is denoised."""

from typing import NamedTuple

import numpy as np

from ..estimation import flicker
from ..estimation.sample import (
    PATCHES_TO_ESTIMATE,
    PATCHES_TO_PLAN,
    PatchSample,
    patch_grid,
    sampled_planes,
)
from .channels import ChannelGroup, channels_are_independent
from .image import ImageSource, Region, Selection
from .masks import find_masked, split_mask
from .resolve import ResolvedImage


class GroupSample(NamedTuple):
    """The patches of one channel group."""

    patches: PatchSample
    frame_pairs: list[tuple[PatchSample, PatchSample]]  # These are for `estimation.flicker`.


class SampleRequest(NamedTuple):
    """The selections that make up a `GroupSample`. Each is a grid of patches in one plane."""

    planes: list[Selection]
    frame_pairs: list[Selection]  # The two frames of each pair follow one another.

    @property
    def selections(self) -> list[Selection]:
        return self.planes + self.frame_pairs


def request_sample(image: ResolvedImage, group: ChannelGroup) -> SampleRequest:
    """Choose the patches to read, from planes at equal steps through the whole stack."""
    options, numbers = image.groups[group], sampled_planes(image.plane_count)
    patches = PATCHES_TO_ESTIMATE if options.measures_noise else PATCHES_TO_PLAN
    planes = [
        _select_patches(image, image.plane_region(number, group), patches // len(numbers))
        for number in numbers
    ]

    frame_pairs = []
    may_be_video = options.stack == "time" and flicker.could_be_compressed(image.info.limits)
    if may_be_video and options.measures_noise and options.noise == "auto":
        for frame in flicker.frames_to_compare(image.segment):
            region = list(image.plane_region(0, group))
            region[image.layout.z or 0] = range(frame, frame + 1)
            frame_pairs.append(_select_patches(image, tuple(region), PATCHES_TO_PLAN))
    return SampleRequest(planes, frame_pairs)


def _select_patches(image: ResolvedImage, plane: Region, patches: int) -> Selection:
    """Narrow the region of a plane to a grid of about this many patches."""
    y, x = image.layout.y, image.layout.x
    grid = dict(zip((y, x), patch_grid(len(plane[y]), len(plane[x]), patches), strict=True))
    return tuple(grid.get(axis, part) for axis, part in enumerate(plane))


def read_sample(source: ImageSource, image: ResolvedImage, group: ChannelGroup) -> GroupSample:
    """Read a group's patches. Masked samples become NaN."""
    request, limits = request_sample(image, group), image.info.limits
    grids = [_as_grid(image, group, pixels) for pixels in source.read_all(request.selections)]
    frames = [PatchSample.of([grid], limits) for grid in grids[len(request.planes) :]]
    pairs = list(zip(frames[::2], frames[1::2], strict=True))
    return GroupSample(PatchSample.of(grids[: len(request.planes)], limits), pairs)


def _as_grid(image: ResolvedImage, group: ChannelGroup, selected: np.ndarray) -> np.ndarray:
    """Return the group's channels of one selection, as (y, x, channels)."""
    pixels, array_mask = split_mask(image.layout.as_plane(selected))
    mask = find_masked(image.info, pixels, array_mask)
    if mask is not None:
        pixels = np.where(mask, np.float32("nan"), pixels)
    return pixels if channels_are_independent(image.info) else pixels[..., group.selector]
