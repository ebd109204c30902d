"""Which axes of an array are what. Behind the public functions, all is (z, y, x, channels)."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .estimation.sample import patch_grid, place_of, sampled_planes
from .options import OptionError

MOST_JOINT_CHANNELS = 4  # more than this are spectral bands or stains, each denoised on its own
NARROW = 48


@dataclass(frozen=True)
class Layout:
    """`order` lists the array's axes as (other..., z, y, x, channels); None is a new one."""

    order: tuple[int | None, ...]

    @classmethod
    def of(
        cls,
        image: Any,
        channel_axis: int | str | None,
        stack: str = "planes",
        axes: str | None = None,
    ) -> "Layout":
        if image.dtype.kind not in "iuf" or image.dtype.itemsize > 8:
            raise TypeError(
                f"image must hold integers or floats, not {image.dtype}; convert it first"
            )
        if axes is not None:
            if channel_axis != "auto":
                raise OptionError("axes", "cannot be combined with channel_axis; give only one")
            if len(axes) != image.ndim:
                problem = f"{axes} has {len(axes)} letters, but the shape is {image.shape}"
                raise OptionError("axes", f"{problem}; give one for each axis")
            return cls.named(axes, stack)
        rest = list(range(image.ndim))
        channel_axis = _channel_axis(image, channel_axis)
        channels = None if channel_axis is None else rest.pop(channel_axis)
        if len(rest) < 2:
            raise ValueError(
                f"image needs two axes besides its channels, but has shape {image.shape}"
            )
        *others, y, x = rest
        z = others.pop(0 if stack == "time" else -1) if others else None
        return cls((*others, z, y, x, channels))

    @classmethod
    def named(cls, axes: str, stack: str) -> "Layout":
        """Letters other than T, Z, C, Y and X are axes of unknown meaning."""
        others = [i for i, letter in enumerate(axes) if letter not in "CYX"]
        along = stack_axis("".join(axes[i] for i in others), stack)
        z = None if along is None else others.pop(along)
        channels = axes.index("C") if "C" in axes else None
        return cls((*others, z, axes.index("Y"), axes.index("X"), channels))

    def arrange(self, image: Any) -> Any:
        """A view with the axes in `order`."""
        moved = image.transpose([axis for axis in self.order if axis is not None])
        return moved[tuple(None if axis is None else slice(None) for axis in self.order)]

    def restore(self, arranged: Any) -> Any:
        kept = arranged[tuple(0 if axis is None else slice(None) for axis in self.order)]
        return kept.transpose(
            np.argsort([axis for axis in self.order if axis is not None]).tolist()
        )

    def arrange_map(self, sigma_map: Any, image: Any) -> np.ndarray:
        """A map of σ, which lacks the channel axis and perhaps leading ones, as (..., z, y, x)."""
        channels = self.order[-1]
        shape = tuple(size for axis, size in enumerate(image.shape) if axis != channels)
        try:
            spread = np.broadcast_to(sigma_map, shape)
        except ValueError:
            raise OptionError(
                "sigma", f"has shape {sigma_map.shape}, but a map must fit the image's {shape}"
            ) from None
        return self.arrange(spread if channels is None else np.expand_dims(spread, channels))[
            ..., 0
        ]

    def places(self, shape: tuple[int, ...]) -> np.ndarray:
        """Each plane's `PixelRegion.places`, for an arranged array of this shape."""
        return place_of(self._plane_numbers(shape), math.prod(shape[:-3]))

    def sampled_parts(self, arranged: Any, squares: int) -> list[Any]:
        """The `patch_grid` of a few planes from all over an arranged array."""
        numbers = self._plane_numbers(arranged.shape)
        chosen = sampled_planes(numbers.size)
        planes = (arranged[tuple(np.argwhere(numbers == number)[0].tolist())] for number in chosen)
        return [patch_grid(plane, squares // len(chosen)) for plane in planes]

    def _plane_numbers(self, shape: tuple[int, ...]) -> np.ndarray:
        """Counted in the array's own order, which does not depend on the stack mode."""
        own_order = np.argsort([axis or 0 for axis in self.order[:-3]])
        own_shape = [shape[axis] for axis in own_order]
        return np.arange(math.prod(own_shape)).reshape(own_shape).transpose(np.argsort(own_order))


def _channel_axis(image: Any, given: int | str | None) -> int | None:
    if isinstance(given, str):
        if given != "auto":
            raise OptionError("channel_axis", f"must be 'auto', None or an axis, not {given!r}")
        return -1 if image.ndim >= 3 and image.shape[-1] <= MOST_JOINT_CHANNELS else None
    if given is not None and not -image.ndim <= operator.index(given) < image.ndim:
        raise OptionError("channel_axis", f"{given} is not an axis of shape {image.shape}")
    return given


def stack_axis(axes: str, mode: str) -> int | None:
    """The axis that `mode` runs along: by name, or else among those that are no channels."""
    named = axes.find("T" if mode == "time" else "Z")
    if named >= 0:
        return named
    rest = [i for i, axis in enumerate(axes) if axis != "C"]  # ImageJ calls any plain stack Z
    return (rest[0] if mode == "time" else rest[-1]) if rest else None


def doubt_about_axes(shape: tuple[int, ...], height: int, width: int) -> str | None:
    """Whether an array's planes are so narrow that its stack probably runs along the last axis."""
    longer_axes = sum(size >= 2 * width for size in shape)
    if width < NARROW and height >= 2 * width and longer_axes >= 2:
        size = " × ".join(map(str, shape))
        return f"the shape {size} was taken as planes of {height} × {width} pixels"
    return None


def checked_map(sigma_map: Any) -> np.ndarray:
    values = np.asarray(sigma_map)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("sigma", "map must hold finite numbers, each 0 or more")
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def channel_groups(channels: int) -> Iterator[slice]:
    """The sets of channels that are denoised together."""
    step = channels if channels <= MOST_JOINT_CHANNELS else 1
    return (slice(first, first + step) for first in range(0, channels, step))
