"""Decides which channels are denoised together. Each such group has one noise model."""

from typing import NamedTuple

from .image import ImageInfo, Role

# An image with more channels than this holds spectral bands or stains, not the parts of a colour.
MOST_JOINT_CHANNELS = 4


class ChannelGroup(NamedTuple):
    """Channels that share their patch weights: indices along the C axis, at one index along B."""

    channels: tuple[int, ...]
    band: int = 0

    @property
    def selector(self) -> slice | list[int]:
        """An index for the channel axis. It is a slice where possible, as that gives a view."""
        first, last = self.channels[0], self.channels[-1]
        is_contiguous = last - first + 1 == len(self.channels)
        return slice(first, last + 1) if is_contiguous else list(self.channels)


def channel_roles(info: ImageInfo) -> tuple[Role, ...]:
    """Return the source's own roles, or else infer them from the number of channels."""
    count = info.size_of("C")
    if info.roles is not None:
        return info.roles
    role: Role = "colour" if count <= MOST_JOINT_CHANNELS else "band"
    return (role,) * count


def channels_with_role(info: ImageInfo, *wanted: Role) -> tuple[int, ...]:
    return tuple(index for index, role in enumerate(channel_roles(info)) if role in wanted)


def group_channels(info: ImageInfo) -> list[ChannelGroup]:
    """Return the groups to denoise, in the order in which a noise profile lists their models."""
    if info.is_bilevel:
        return []
    colours = channels_with_role(info, "colour")
    sets = [colours] if colours else []
    sets += [(channel,) for channel in channels_with_role(info, "band", "chroma")]
    return [ChannelGroup(each, band) for band in range(info.size_of("B")) for each in sets]


def channels_are_independent(info: ImageInfo) -> bool:
    """Return whether each channel can be read and denoised without the others."""
    return set(channel_roles(info)) == {"band"} and info.transparent_colour is None
