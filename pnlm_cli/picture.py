"""An image file, whatever its format: frames that are read on demand, and what describes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from pnlm.layout import channel_groups
from pnlm.measuring.sample import Limits, limits_of

from .errors import Problem

_COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4}


@dataclass(slots=True)
class Frame:
    """One page or plane. `read` gives (height, width, samples), in the machine's byte order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    colour: str  # "grey", "rgb", "cmyk", or "other" for samples of unknown meaning
    alpha: bool = False  # the sample after the colours
    premultiplied: bool = False
    key: tuple[int, ...] | None = None  # the one colour that is transparent
    inverted: bool = False  # 0 is white
    peak: int | None = None  # the largest value, where that is below the dtype's
    series: int = 0
    position: tuple[int, ...] = ()  # along the axes of its series
    native: Any = None  # what the format's own writer wants back

    @property
    def colours(self) -> int:
        return _COLOURS.get(self.colour, self.shape[2])

    @property
    def limits(self) -> Limits:
        return limits_of(self.dtype) if self.peak is None else (0, self.peak)

    @property
    def bilevel(self) -> bool:
        return self.peak == 1

    def noisy_samples(self) -> list[slice]:
        """The sets of samples that are denoised together. Alpha is in none."""
        extras = range(self.colours + self.alpha, self.shape[2])
        if self.colour in ("rgb", "cmyk") and len(extras) == 1:  # an editor's saved mask
            extras = range(0)
        return (
            []
            if self.bilevel
            else [*channel_groups(self.colours), *(slice(i, i + 1) for i in extras)]
        )

    def hidden(self, pixels: np.ndarray) -> np.ndarray | None:
        """Which pixels are wholly transparent."""
        if self.alpha:
            return pixels[..., self.colours] == 0
        return None if self.key is None else (pixels == np.array(self.key)).all(-1)


def plain_frame(pixels: np.ndarray, **details: Any) -> Frame:
    """A decoded grey or RGB image, with or without alpha."""
    pixels = np.atleast_3d(pixels)
    samples = pixels.shape[2]
    details = {"colour": "rgb" if samples > 2 else "grey", "alpha": samples % 2 == 0} | details
    return Frame(pixels.shape, pixels.dtype, lambda: pixels, **details)


@dataclass
class Metadata:
    """What can travel between formats. Within a format, `Picture.native` carries the rest."""

    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    text: dict[str, str] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)  # the names of what only its format can hold


@dataclass
class Picture:
    name: str
    format: str
    frames: list[Frame]
    metadata: Metadata = field(default_factory=Metadata)
    axes: dict[int, str] = field(default_factory=dict)  # for each series, such as "TZC"
    lossy: bool = False
    native: Any = None
    file: IO[bytes] | None = None
    losses: list[str] = field(default_factory=list)  # what not even its own format will keep


@dataclass(frozen=True)
class Encoding:
    quality: int | None = None
    small: bool = False


Pixels = Iterator[np.ndarray]  # one array for each frame, in order


@dataclass(frozen=True)
class Input:
    """An open, seekable file, and how large an image it may claim to be."""

    name: str
    file: IO[bytes]
    max_pixels: int

    def admit(self, height: int, width: int, samples: int = 1) -> None:
        """Call this on the header, before anything is allocated."""
        if min(height, width, samples) < 1:
            raise ValueError("it has no pixels")
        if height * width * max(samples, 4) > 4 * self.max_pixels:
            cause = f"claims {width} × {height} pixels, over the limit of {self.max_pixels:,}"
            raise Problem(self.name, cause, "if that is right, raise --max-pixels")

    def refuse_animation(self) -> None:
        raise Problem(
            self.name, "is animated, and its frames would be lost", "export them as a TIFF stack"
        )
