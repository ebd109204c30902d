"""Plans the images of one input, and then denoises any region of them on request."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..diagnostics import Diagnostic, Kind, first_of_each_kind
from ..mosaics.x_trans import Shift
from ..noise.model import NoiseModel
from ..options import Options
from ..tiles.dtypes import cast_into, limits_of
from ..tiles.regions import Box, Halo, PixelBlock, triple
from . import checks
from .noise.assumed_noise import suggest_sigma
from .noise.group_noise import GroupNoise, NoiseCache, find_group_noise
from .noise.series_noise import select_volume
from .plan.group_plan import Plan
from .plan.series_plan import SeriesPlan
from .plan.x_trans_plan import XTransPlan, shift_of
from .source.channels import ChannelGroup, channels_are_independent, channels_with_role
from .source.image import ImageInfo, ImageSource, Region, as_slices
from .source.missing import find_masked, preserve_masks, split_mask
from .source.resolve import ResolvedImage, resolve_images

SampleCounter = Callable[[int], object]  # It is called with the number of samples just finished.


class Pipeline:
    """The plans for the images of one file, store or array, and the diagnostics about them.

    Every plan is made at once, so that a wrong option is found before any long work begins. The
    pipeline keeps no source, so it can be sent to other processes.

    `images` has a `PlannedImage` for each source, by its index. If `only` lists some indices, the
    other images are not planned. `segment` limits the planes on which the noise is modelled.
    Pipelines for the same sources may share a `noise_cache`, as that class describes.
    """

    def __init__(
        self,
        sources: Sequence[ImageSource],
        options: Options,
        *,
        only: Collection[int] | None = None,
        segment: range | None = None,
        noise_cache: NoiseCache | None = None,
    ) -> None:
        find_noise = noise_cache.find if noise_cache else find_group_noise
        self.images: dict[int, PlannedImage] = {}
        self.models: list[NoiseModel] = []  # There is one for each channel group.
        resolved = resolve_images([source.info for source in sources], options, segment)
        found: list[Diagnostic] = []
        suggestions = []  # These are values of σ to try on the groups in which no noise was found.
        for index in range(len(sources)) if only is None else only:
            image, plans, series = resolved[index], {}, None
            found += checks.check_axes(image)
            for group in image.groups:
                noise = find_noise(sources[index], image, group)
                plans[noise.group] = plan = _make_plan(noise, shift_of(image, group))
                if plan.stage and any(window.members for window in noise.windows):
                    series = SeriesPlan(plan, noise.windows, image.info)
                self.models.append(noise.reported_model)
                found += noise.diagnostics + checks.check_plan(plan, noise.sample, bool(series))
                if not noise.model.sigma:
                    suggestions.append(suggest_sigma(noise.sample))
            self.images[index] = PlannedImage(image, plans, options.dtype, series)
        found += checks.check_options_apply(resolved, self._plans(), options)
        if not any(each.kind is Kind.MODEL_REJECTED for each in found):  # That has said it all.
            found += checks.check_noise_found(self.models, suggestions, options)
        self.diagnostics = first_of_each_kind(found)

    def _plans(self) -> list[Plan]:
        return [plan for image in self.images.values() for plan in image.plans.values()]

    @property
    def changes_nothing(self) -> bool:
        return all(plan.stage is None for plan in self._plans())

    @property
    def joint_volumes(self) -> int:
        """The number of volumes that draw on others of their series."""
        return sum(len(image.series.windows) for image in self.images.values() if image.series)


def _make_plan(noise: GroupNoise, x_trans_shift: Shift | None) -> Plan:
    """Return the plan for one channel group. Only an X-Trans mosaic has a shift."""
    if x_trans_shift is None:
        return Plan(noise.sample, noise.model, noise.options, noise.is_mosaic, noise.outliers)
    return XTransPlan(noise.sample, noise.model, noise.options, x_trans_shift, noise.outliers)


def halo_by_axis(image: ResolvedImage, halos: Sequence[Halo]) -> list[int]:
    """Return the widest of `halos` along each of the image's own axes."""
    layout = image.layout
    planes, pixels = np.max([Halo(0, 0), *halos], axis=0).tolist()
    widths = {layout.z: planes, layout.y: pixels, layout.x: pixels}
    return [widths.get(axis, 0) for axis in range(len(layout.axes))]


def indivisible_axes(image: ResolvedImage) -> list[int]:
    """Return the axes that a region must span whole: the channels, unless they are independent."""
    axis = image.layout.channels
    return [] if axis is None or channels_are_independent(image.info) else [axis]


@dataclass(frozen=True)
class PlannedImage:
    """One image with a plan for each channel group. Channels that are in no group are copied."""

    image: ResolvedImage
    plans: dict[ChannelGroup, Plan]
    dtype: str | None  # This is the type of the result, if it differs from the input's.
    series: SeriesPlan | None = None  # With this, the image's volumes draw on each other.

    @property
    def halo(self) -> list[int]:
        """For each axis, how far beyond a region its input extends."""
        return halo_by_axis(self.image, [plan.halo for plan in self.plans.values()])

    @property
    def indivisible_axes(self) -> list[int]:
        return indivisible_axes(self.image)

    @property
    def yx_axes(self) -> tuple[int, int]:
        """The positions of the y axis and the x axis."""
        return self.image.layout.y, self.image.layout.x

    @property
    def stack_axis(self) -> int | None:
        return self.image.layout.z

    def denoise(
        self,
        source: ImageSource,
        region: Region | None = None,
        progress: SampleCounter | None = None,
    ) -> np.ndarray:
        """Return a denoised region, or the whole image, with the image's own axes.

        A sample's result does not depend on the region, down to its last bit. A masked array gives
        a masked array.
        """
        region = region or source.info.whole
        outer = tuple(
            range(max(part.start - halo, 0), min(part.stop + halo, size))
            for part, halo, size in zip(region, self.halo, source.info.shape, strict=True)
        )
        selected = source.read(outer)
        result = np.empty([len(part) for part in region], self.dtype or selected.dtype)

        layout = self.image.layout
        pixels, array_mask = split_mask(layout.arrange(selected))
        arranged_result = layout.arrange(result)
        for offsets in np.ndindex(pixels.shape[:-4]):
            part = _narrow(outer, layout.outer_axes, offsets)
            stack = _Stack(self, source, part, pixels[offsets])
            mask = None if array_mask is None else array_mask[offsets]
            stack.denoise(mask, stack.box_of(region), arranged_result[offsets], progress)

        if hasattr(selected, "mask"):
            mask = np.ma.getmaskarray(selected)[as_slices(region, outer)].copy()
            fill = getattr(selected, "fill_value", None) if self.dtype is None else None
            return np.ma.array(result, mask=mask, fill_value=fill)
        return result


def _read_volume(planned: PlannedImage, source: ImageSource, number: int, box: Box) -> PixelBlock:
    """Read a box of one volume of a series, which has a single channel."""
    ((group, plan),) = planned.plans.items()
    region = select_volume(source.info, number, *map(range, *box))
    pixels, array_mask = split_mask(source.read(region).reshape(*box.shape, 1))
    mask = find_masked(source.info, pixels, array_mask)
    return _Stack(planned, source, region, pixels).group_pixels(group, mask, plan)


def _narrow(region: Region, axes: Sequence[int], offsets: Sequence[int]) -> Region:
    """Return the part of `region` that lies at the given offsets along some of its axes."""
    single = {axis: region[axis][i : i + 1] for axis, i in zip(axes, offsets, strict=True)}
    return tuple(single.get(axis, part) for axis, part in enumerate(region))


@dataclass(frozen=True)
class _Stack:
    """The noisy `pixels` (z, y, x, channels) of a `region` with one index on each outer axis."""

    planned: PlannedImage
    source: ImageSource
    region: Region
    pixels: np.ndarray

    def range_on_axis(self, axis: int | None, region: Region | None = None) -> range:
        return range(1) if axis is None else (region or self.region)[axis]

    def box_of(self, region: Region) -> Box:
        layout = self.planned.image.layout
        parts = [self.range_on_axis(axis, region) for axis in (layout.z, layout.y, layout.x)]
        return Box(triple(part.start for part in parts), triple(part.stop for part in parts))

    def denoise(
        self,
        array_mask: np.ndarray | None,
        box: Box,
        out: np.ndarray,
        progress: SampleCounter | None,
    ) -> None:
        """Fill `out` with the result over `box`, group by group, and copy the other channels."""
        info, layout = self.planned.image.info, self.planned.image.layout
        mask = find_masked(info, self.pixels, array_mask)
        channels, band = self.range_on_axis(layout.channels), self.range_on_axis(layout.bands).start
        uncovered = set(range(len(channels)))
        for group, plan in self.planned.plans.items():
            if group.band != band or group.channels[0] not in channels:
                continue
            local = ChannelGroup(tuple(channel - channels.start for channel in group.channels))
            group_out = out[..., local.selector]
            noisy = self.group_pixels(local, mask, plan)
            self._adapt_to_series(plan, noisy).run(noisy, box, group_out, progress)
            if not isinstance(local.selector, slice):  # A list of channels gave a copy.
                out[..., local.selector] = group_out
            uncovered -= set(local.channels)

        before = self.pixels[box.slices(self.box_of(self.region))]
        for channel in uncovered:
            _copy_channel(info, before, channel, out)
            if progress:
                progress(out[..., channel].size)
        preserve_masks(info, before, out)

    def _adapt_to_series(self, plan: Plan, noisy: PixelBlock) -> Plan:
        """Return the plan for this volume if it is one of a series, and else `plan` itself."""
        if (series := self.planned.series) is None:
            return plan
        position = [part.start for part in self.region[:-3]]
        number = int(np.ravel_multi_index(position, self.source.info.shape[:-3]))
        return series.for_volume(number, noisy, partial(_read_volume, self.planned, self.source))

    def group_pixels(self, group: ChannelGroup, mask: np.ndarray | None, plan: Plan) -> PixelBlock:
        image = self.planned.image
        info, layout = image.info, image.layout
        sigma_map = None
        if plan.options.has_sigma_map:
            whole_map = layout.broadcast_sigma_map(plan.options.sigma, info.shape)
            arranged = layout.arrange(whole_map[as_slices(self.region)])
            sigma_map = arranged[(0,) * (arranged.ndim - 4)][..., 0]
        indices = [
            np.array(part) if axis == layout.z else part.start
            for axis, part in enumerate(self.region)
        ]
        return PixelBlock(
            pixels=self.pixels[..., group.selector],
            sigma_map=sigma_map,
            mask=None if mask is None else mask[..., group.selector],
            origin=self.box_of(self.region).start,
            image_size=(info.size_of("Y"), info.size_of("X")),
            stack_positions=image.stack_positions(indices),
            neutral=None if info.neutral is None else info.neutral[..., group.selector],
        )


def _copy_channel(info: ImageInfo, before: np.ndarray, channel: int, out: np.ndarray) -> None:
    """Copy one channel's values. Opacity is relative, so it alone follows a new type's range."""
    values = before[..., channel : channel + 1]
    if out.dtype != before.dtype and channel in channels_with_role(info, "alpha"):
        old, new = ((limits or (0, 1))[1] for limits in (info.limits, limits_of(out.dtype)))
        values = values * (new / old)
    cast_into(values, out[..., channel : channel + 1])
