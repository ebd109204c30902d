"""Decides which axis of an image is which, and arranges arrays as (..., z, y, x, channels)."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...options import OptionError
from .channels import MOST_JOINT_CHANNELS
from .image import ImageInfo


def guess_axes(shape: tuple[int, ...], channel_axis: int | str | None = "auto") -> str:
    """Return the axis letters of an array that does not name its axes.

    The last two axes other than the channels are y and x. With "auto", a last axis of length 4 or
    less holds the channels, if the array has three axes or more.
    """
    if isinstance(channel_axis, str):
        if channel_axis != "auto":
            problem = f"must be 'auto', None or an axis, not {channel_axis!r}"
            raise OptionError("channel_axis", problem)
        channel_axis = -1 if len(shape) >= 3 and shape[-1] <= MOST_JOINT_CHANNELS else None
    if channel_axis is not None and not -len(shape) <= operator.index(channel_axis) < len(shape):
        raise OptionError("channel_axis", f"{channel_axis} is not an axis of shape {shape}")
    leading = len(shape) - 2 - (channel_axis is not None)
    if leading < 0:
        raise ValueError(f"image needs two axes besides its channels, but has shape {shape}")
    letters = [*"Q" * leading, *"YX"]
    if channel_axis is not None:
        letters.insert(channel_axis % len(shape), "C")
    return "".join(letters)


def rename_axes(info: ImageInfo, axes: str) -> ImageInfo:
    """Return the description with the axes that the user has named."""
    if len(axes) != len(info.shape):
        shape = " × ".join(map(str, info.shape))
        problem = f"{axes} does not fit the shape {shape}; give {len(info.shape)} letters"
        raise OptionError("axes", problem)
    if "B" in info.axes and axes.find("C") == info.axes.index("B"):
        axes = axes.replace("C", "B")  # The file says that these channels are separate bands.
    renamed = replace(info, axes=axes, axes_are_guessed=False)
    if axes.find("C") == info.axes.find("C"):
        return renamed
    return replace(renamed, roles=None, transparent_colour=None, premultiplied=False)


@dataclass(frozen=True)
class Layout:
    """The positions of an image's axes. An axis that the image lacks is None.

    `z` is the stack axis, along which the modes "volume" and "time" draw on other planes. In the
    mode "series", the volumes along the axis `series` draw on each other too.
    """

    axes: str
    z: int | None
    series: int | None = None

    @classmethod
    def of(cls, info: ImageInfo, stack: str) -> "Layout":
        """Choose the stack axis: T for "time" and Z otherwise, if the image has that axis.

        Without it, "time" takes the first axis that counts planes, and the other modes the last.
        An axis with the other name serves too, because ImageJ calls any plain stack Z.

        A series runs along T, or else along the last other axis that counts planes. So the
        components of a vector or a tensor, which NIfTI keeps on a later axis than T, are no series.
        """
        axes, candidates = info.axes, cls(info.axes, None).leading_axes
        if not candidates:
            return cls(axes, None)
        named = axes.find("T" if stack == "time" else "Z")
        z = named if named >= 0 else candidates[0 if stack == "time" else -1]
        others = [axis for axis in candidates if axis != z]
        if stack != "series" or not others:
            return cls(axes, z)
        series = next((axis for axis in others if axes[axis] == "T"), others[-1])
        return cls(axes, z, series if info.shape[series] > 1 else None)

    @property
    def y(self) -> int:
        return self.axes.index("Y")

    @property
    def x(self) -> int:
        return self.axes.index("X")

    @property
    def channels(self) -> int | None:
        return self.axes.index("C") if "C" in self.axes else None

    @property
    def bands(self) -> int | None:
        return self.axes.index("B") if "B" in self.axes else None

    @property
    def leading_axes(self) -> list[int]:
        """The axes that count the planes of one channel, such as Z and T, in their own order.

        In a series, its own axis and z come last, so that each volume is a run of planes.
        """
        axes = [axis for axis, letter in enumerate(self.axes) if letter not in "YXCB"]
        if self.series is None or self.z is None:
            return axes
        return [*(axis for axis in axes if axis not in (self.series, self.z)), self.series, self.z]

    @property
    def outer_axes(self) -> list[int]:
        """The axes that come before (z, y, x, channels) in an arranged array."""
        return [
            axis for axis, letter in enumerate(self.axes) if letter not in "YXC" and axis != self.z
        ]

    def arrange(self, array: Any) -> Any:
        """Return a view of shape (outer axes..., z, y, x, channels). Missing axes get length 1."""
        order = [*self.outer_axes, self.z, self.y, self.x, self.channels]
        moved = array.transpose([axis for axis in order if axis is not None])
        return moved[tuple(None if axis is None else slice(None) for axis in order)]

    def as_plane(self, array: np.ndarray) -> np.ndarray:
        """Return an array that holds a single plane as (y, x, channels)."""
        arranged = self.arrange(array)
        return arranged[(0,) * (arranged.ndim - 3)]

    def broadcast_sigma_map(self, sigma_map: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a view of a map of σ with the image's own shape and axes.

        A map with the shape (y, x) applies to every plane. Any other map must broadcast to the
        image's shape without its channel axis.
        """
        fitting = tuple(size for axis, size in enumerate(shape) if axis != self.channels)
        try:
            if sigma_map.shape == (shape[self.y], shape[self.x]):
                in_order = sigma_map if self.y < self.x else sigma_map.T
                others = [axis for axis in range(len(shape)) if axis not in (self.y, self.x)]
                return np.broadcast_to(np.expand_dims(in_order, others), shape)
            spread = np.broadcast_to(sigma_map, fitting)
        except ValueError:
            problem = (
                f"map has the shape {sigma_map.shape}, which does not fit the image's {fitting}"
            )
            raise OptionError("sigma", f"{problem}; give a map of the same size") from None
        if self.channels is not None:
            spread = np.expand_dims(spread, self.channels)
        return np.broadcast_to(spread, shape)


def check_sigma_map(sigma_map: Any) -> np.ndarray:
    """Return a map of σ as floats, or raise an `OptionError` if its values are impossible."""
    values = np.asarray(sigma_map)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("sigma", "map must hold finite numbers, each 0 or more")
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)
