"""Combines the descriptions of images with the options. No pixel is read here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...noise.model import NoiseModel, load_all
from ...options import NOISE_KINDS, OptionError, Options
from .channels import ChannelGroup, channel_roles, channels_are_independent, group_channels
from .image import ImageInfo, ImageSource, Region, Role
from .layout import Layout, rename_axes
from .mask import FittedMask


@dataclass(frozen=True)
class ResolvedImage:
    """An image whose axes and channel groups are settled.

    `groups` gives the options for each group. Their `noise` is a kind or a single `NoiseModel`, and
    the image's own spacing and mosaic have been filled in where the user gave none.

    The noise is modelled on the planes in `segment`, along the stack axis. That is all of them,
    except in a video stream.
    """

    info: ImageInfo
    layout: Layout
    groups: dict[ChannelGroup, Options]
    segment: range
    stack: str  # A series has "volume" here, and `layout.series` tells the two apart.
    mask: ImageSource | None = None  # It gives the user's mask as fractions, in the image's shape.
    # The user's featureless area has these ends along y and x, as fractions of the frame.
    noise_area: tuple[tuple[float, float], ...] = ()

    @property
    def plane_ranges(self) -> list[range]:
        """The indices of the planes that share a noise model, along each of the plane axes."""
        shape, layout = self.info.shape, self.layout
        return [
            self.segment if axis == layout.z else range(shape[axis]) for axis in layout.leading_axes
        ]

    @property
    def plane_count(self) -> int:
        return math.prod(map(len, self.plane_ranges))

    def plane_region(self, number: int, group: ChannelGroup) -> Region:
        """Return the region of one plane, with the channels that must be read for `group`."""
        layout, starts = self.layout, {self.layout.bands: group.band}
        for axis, planes in zip(layout.leading_axes[::-1], self.plane_ranges[::-1], strict=True):
            number, offset = divmod(number, len(planes))
            starts[axis] = planes[offset]
        if channels_are_independent(self.info):
            starts[layout.channels] = group.channels[0]
        return tuple(
            range(starts[axis], starts[axis] + 1) if axis in starts else range(size)
            for axis, size in enumerate(self.info.shape)
        )

    def stack_positions(self, indices: Sequence[int | np.ndarray]) -> np.ndarray:
        """Return where planes lie in the stack, from 0 for the first to 1 for the last.

        `indices` has an entry for each of the image's axes. Planes are counted in the image's own
        order, so that a noise model means the same in every stack mode.
        """
        number = np.zeros(1)
        for axis, planes in zip(self.layout.leading_axes, self.plane_ranges, strict=True):
            number = number * len(planes) + (indices[axis] - planes.start)
        return number / max(self.plane_count - 1, 1)


def resolve_images(
    infos: Sequence[ImageInfo], options: Options, segment: range | None = None
) -> list[ResolvedImage]:
    """Resolve the images of one file or array. Raise an `OptionError` if the options do not fit."""
    profile = load_profile(options)
    images = [_resolve(info, options, profile, segment) for info in infos]
    if profile:
        _assign_models(images, profile)
    if options.noise_region:
        images = [
            replace(each, noise_area=_noise_area(each.info, images[0].info, options))
            for each in images
        ]
    return images


def load_profile(options: Options) -> list[NoiseModel]:
    """Return the noise models that the options give or name. The list is empty for a kind."""
    noise = options.noise
    if isinstance(noise, NoiseModel):
        return [noise]
    if isinstance(noise, list):
        return noise
    return [] if noise in NOISE_KINDS else load_all(noise)


def _resolve(
    info: ImageInfo, options: Options, profile: list[NoiseModel], segment: range | None
) -> ResolvedImage:
    if options.axes is not None:
        info = rename_axes(info, options.axes)
    has_grey_models = bool(profile) and all(model.channels == 1 for model in profile)
    if has_grey_models and info.roles is None and not info.axes_are_guessed:
        band: Role = "band"
        info = replace(info, roles=(band,) * info.size_of("C"))
    layout = Layout.of(info, options.stack)
    if layout.series is not None:  # A series is decomposed one channel at a time.
        roles = channel_roles(info)
        info = replace(info, roles=tuple("band" if role == "colour" else role for role in roles))
    mask = options.mask and FittedMask(options.mask, info, layout)

    options = replace(
        options.for_one_volume(),
        mask=None,
        dtype="float32" if options.depth else options.dtype,  # It is rounded once it is scaled.
        depth=None,
        noise="auto" if profile else options.noise,
        mosaic=info.mosaic if options.mosaic is None else options.mosaic,
        spacing=options.spacing or info.spacing,
    )
    if info.is_downsampled:  # What the user said of the full size does not hold for a smaller copy.
        options = replace(options, sigma=None, mosaic=False)
    if options.has_sigma_map:
        layout.broadcast_sigma_map(options.sigma, info.shape)  # This raises if it does not fit.
    groups = {group: _group_options(info, group, options) for group in group_channels(info)}
    depth = 1 if layout.z is None else info.shape[layout.z]
    return ResolvedImage(info, layout, groups, segment or range(depth), options.stack, mask)


def _noise_area(
    info: ImageInfo, first: ImageInfo, options: Options
) -> tuple[tuple[float, float], ...]:
    """Locate `noise_region` in an image. A reduced one shows the same scene as the `first`."""
    whole = (
        first if info.is_downsampled or info.is_field or "chroma" in channel_roles(info) else info
    )
    sizes = whole.size_of("Y") * (1 + whole.is_field), whole.size_of("X")
    area = []
    for ends, size in zip(options.noise_region, sizes, strict=True):
        start, stop, _ = slice(*ends).indices(size)
        if start >= stop or max(abs(end or 0) for end in ends) > size:
            problem = f"is empty, or reaches beyond the image's {sizes[1]} × {sizes[0]} pixels"
            raise OptionError("noise_region", f"{problem}; give an area within")
        area.append((start / size, stop / size))
    return tuple(area)


def _group_options(info: ImageInfo, group: ChannelGroup, options: Options) -> Options:
    count = len(group.channels)
    if count > 1 and options.mosaic:
        raise OptionError("mosaic", f"needs one channel, but the image has {count}; leave it out")
    if count > 1:
        return replace(options, mosaic=False)
    if channel_roles(info)[group.channels[0]] == "chroma":
        return options.with_chroma_as_strength()
    return options


def _assign_models(images: list[ResolvedImage], profile: list[NoiseModel]) -> None:
    """Give each group its model. The models repeat if there are several times as many groups.

    Reduced copies have their own noise, which is measured unless the profile includes them.
    """
    every_group = [(image, group) for image in images for group in image.groups]
    full_size = [(image, group) for image, group in every_group if not image.info.is_downsampled]
    covered = every_group if len(full_size) % len(profile) else full_size
    if len(covered) % len(profile):
        problem = f"has {len(profile)} models, but the image has {len(covered)} separate channel(s)"
        raise OptionError("noise", f"{problem}; measure a profile on an image of the same kind")
    for number, (image, group) in enumerate(covered):
        image.groups[group] = replace(image.groups[group], noise=profile[number % len(profile)])
