"""Denoises any region of an image, with the plans that the pipeline has made for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...tiles.dtypes import cast_into, limits_of
from ...tiles.regions import Box, Halo, PixelBlock, triple
from ..noise.series_noise import Series
from ..plan.group_plan import Plan
from ..plan.series_plan import SeriesPlan
from ..source.channels import ChannelGroup, channels_are_independent, channels_with_role
from ..source.image import ImageInfo, ImageSource, Region, as_slices
from ..source.mask import blend, hide_zeros, masked
from ..source.missing import find_masked, preserve_masks, split_mask
from ..source.resolve import ResolvedImage

SampleCounter = Callable[[int], object]  # It is called with the number of samples just finished.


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
    series: dict[ChannelGroup, SeriesPlan]  # The volumes of these groups draw on each other.
    depth: int | None = None  # If this is given, the result is scaled to this many bits.

    @property
    def is_rescaled(self) -> bool:
        return bool(self.depth and self.image.info.limits != (0, 2**self.depth - 1))

    @property
    def halo(self) -> list[int]:
        """For each axis, how far beyond a region its input extends."""
        return halo_by_axis(self.image, [plan.halo for plan in self.plans.values()])

    @property
    def indivisible_axes(self) -> list[int]:
        return indivisible_axes(self.image)

    @property
    def series_axes(self) -> list[int]:
        """The axes along which the result for a region of a series may depend on any sample."""
        layout = self.image.layout
        axes = layout.series, layout.z, layout.y, layout.x
        return [axis for axis in axes if axis is not None and self.series]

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
        dtype = "float32" if self.depth else self.dtype or selected.dtype
        result = np.empty([len(part) for part in region], dtype)

        layout = self.image.layout
        fractions = self.image.mask.read(outer) if self.image.mask else None
        pixels, missing = split_mask(layout.arrange(hide_zeros(selected, fractions)))
        for offsets in np.ndindex(pixels.shape[:-4]):
            part = _narrow(outer, layout.outer_axes, offsets)
            own = None if missing is None else missing[offsets]
            stack = _Stack(self.image, part, pixels[offsets], own)
            box, out = stack.box_of(region), layout.arrange(result)[offsets]
            copied = set(range(out.shape[-1]))
            for group, plan in self.plans.items():
                if (local := stack.find(group)) is None:
                    continue
                noisy, group_out = stack.group_pixels(local, plan), out[..., local.selector]
                if group in self.series:
                    volumes = Series(masked(source, self.image.mask), self.image, group)
                    read = partial(self._read_volume, source, volumes)
                    plan = self.series[group].for_volume(volumes.number_of(part), noisy, read)
                plan.run(noisy, box, group_out, progress)
                if not isinstance(local.selector, slice):  # A list of channels gave a copy.
                    out[..., local.selector] = group_out
                copied -= set(local.channels)
            if fractions is not None:
                inner = layout.arrange(fractions[as_slices(region, outer)])[offsets]
                blend(stack.cut(box), inner, out, skipped=copied)
            stack.finish(box, out, copied, progress)

        if self.depth:
            return _scaled(result, self.image, self.depth)
        if hasattr(selected, "mask"):
            mask = np.ma.getmaskarray(selected)[as_slices(region, outer)].copy()
            fill = getattr(selected, "fill_value", None) if self.dtype is None else None
            return np.ma.array(result, mask=mask, fill_value=fill)
        return result

    def read_group(self, source: ImageSource, group: ChannelGroup, region: Region) -> PixelBlock:
        """Read one channel group over a region that has one index on each outer axis."""
        arranged = self.image.layout.arrange(masked(source, self.image.mask).read(region))
        stack = _Stack(self.image, region, *split_mask(arranged[(0,) * (arranged.ndim - 4)]))
        local = stack.find(group)
        assert local is not None
        return stack.group_pixels(local, self.plans[group])

    def _read_volume(
        self, source: ImageSource, volumes: Series, number: int, box: Box
    ) -> PixelBlock:
        """Read a box of one volume of a series."""
        return self.read_group(source, volumes.group, volumes.select(number, *map(range, *box)))


def _scaled(result: np.ndarray, image: ResolvedImage, depth: int) -> np.ndarray:
    """Scale a float result from the image's range to `depth` bits, in place, and round it.

    Video of a limited range is scaled by a power of two, and chroma keeps its neutral middle.
    """
    info, white = image.info, 2**depth - 1
    black, old_white = info.limits or (0, 1)
    gain = (white + 1) / (old_white + 1) if info.is_limited_range else white / (old_white - black)
    is_chroma = bool(channels_with_role(info, "chroma"))
    result -= (old_white + 1) / 2 if is_chroma else black
    arranged = image.layout.arrange(result)
    for channel in channels_with_role(info, "alpha"):  # Floats hold their opacity from 0 to 1.
        arranged[..., channel] = (arranged[..., channel] + black) * (white / gain)
    result *= gain
    result += is_chroma * (white + 1) / 2
    np.clip(np.rint(np.nan_to_num(result, copy=False), out=result), 0, white, out=result)
    return result.astype(np.uint8 if depth <= 8 else np.uint16)


def _range_on(region: Region, axis: int | None) -> range:
    return range(1) if axis is None else region[axis]


def _narrow(region: Region, axes: Sequence[int], offsets: Sequence[int]) -> Region:
    """Return the part of `region` that lies at the given offsets along some of its axes."""
    single = {axis: region[axis][i : i + 1] for axis, i in zip(axes, offsets, strict=True)}
    return tuple(single.get(axis, part) for axis, part in enumerate(region))


class _Stack:
    """The noisy `pixels` (z, y, x, channels) of a `region` with one index on each outer axis."""

    def __init__(
        self, image: ResolvedImage, region: Region, pixels: np.ndarray, missing: np.ndarray | None
    ) -> None:
        self.image, self.region, self.pixels = image, region, pixels
        self.mask = find_masked(image.info, pixels, missing)

    def box_of(self, region: Region) -> Box:
        layout = self.image.layout
        parts = [_range_on(region, axis) for axis in (layout.z, layout.y, layout.x)]
        return Box(triple(part.start for part in parts), triple(part.stop for part in parts))

    def cut(self, box: Box) -> np.ndarray:
        return self.pixels[box.slices(self.box_of(self.region))]

    def find(self, group: ChannelGroup) -> ChannelGroup | None:
        """Return a group's channels as they are numbered in `pixels`, or None if it is not here."""
        layout = self.image.layout
        bands, channels = (_range_on(self.region, axis) for axis in (layout.bands, layout.channels))
        if group.band not in bands or group.channels[0] not in channels:
            return None
        return ChannelGroup(tuple(channel - channels.start for channel in group.channels))

    def finish(
        self, box: Box, out: np.ndarray, copied: set[int], progress: SampleCounter | None
    ) -> None:
        """Fill in the `copied` channels, and keep what is transparent or missing as it was."""
        for channel in copied:
            _copy_channel(self.image.info, self.cut(box), channel, out)
            if progress:
                progress(out[..., channel].size)
        preserve_masks(self.image.info, self.cut(box), out)

    def group_pixels(self, group: ChannelGroup, plan: Plan) -> PixelBlock:
        image, mask = self.image, self.mask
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
