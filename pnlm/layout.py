"""Which axes of an array are what. Behind the public functions, all is (z, y, x, channels)."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .noise.sample import PLANES, crossings, spaced
from .options import OptionError

MOST_JOINT_CHANNELS = 4  # more than this are spectral bands or stains, each denoised on its own


@dataclass(frozen=True)
class Layout:
    """`order` lists the array's axes as (other..., z, y, x, channels); None is a new one."""

    order: tuple[int | None, ...]

    @classmethod
    def of(cls, image: Any, channel_axis: int | str | None, stack: str = "planes") -> "Layout":
        if image.dtype.kind not in "iuf" or image.dtype.itemsize > 8:
            raise TypeError(
                f"image must hold integers or floats, not {image.dtype}; convert it first"
            )
        axes: list[int] = list(range(image.ndim))
        if isinstance(channel_axis, str):
            if channel_axis != "auto":
                raise OptionError(
                    "channel_axis", f"must be 'auto', None or an axis, not {channel_axis!r}"
                )
            channel_axis = (
                -1 if image.ndim >= 3 and image.shape[-1] <= MOST_JOINT_CHANNELS else None
            )
        if (
            channel_axis is not None
            and not -image.ndim <= operator.index(channel_axis) < image.ndim
        ):
            raise OptionError(
                "channel_axis", f"{channel_axis} is not an axis of shape {image.shape}"
            )
        channels = None if channel_axis is None else axes.pop(channel_axis)
        if len(axes) < 2:
            raise ValueError(
                f"image needs two axes besides its channels, but has shape {image.shape}"
            )
        *others, y, x = axes
        z = others.pop(0 if stack == "time" else -1) if others else None
        return cls((*others, z, y, x, channels))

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


def checked_map(sigma_map: Any) -> np.ndarray:
    values = np.asarray(sigma_map)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("sigma", "map must hold finite numbers, each 0 or more")
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def channel_groups(channels: int) -> Iterator[slice]:
    """The sets of channels that are denoised together."""
    step = channels if channels <= MOST_JOINT_CHANNELS else 1
    return (slice(first, first + step) for first in range(0, channels, step))


def sampled_parts(arranged: Any, squares: int) -> list[Any]:
    """The `crossings` of a few planes from all over an arranged array."""
    leading = arranged.shape[:-3]
    chosen = spaced(math.prod(leading), PLANES)
    planes = (arranged[tuple(map(int, np.unravel_index(i, leading)))] for i in chosen)
    return [crossings(plane, squares // len(chosen)) for plane in planes]
