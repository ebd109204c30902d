"""An image file, whatever its format: frames that are read on demand, and what describes them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from pnlm.estimation.sample import Limits, limits_of
from pnlm.layout import MOST_JOINT_CHANNELS

from .messages.errors import UserError

COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4}
MOST_PLANES = 2_000_000  # that a file may claim
LARGEST_METADATA = 64 << 20  # bytes, for all of a file's compressed metadata together


@dataclass(slots=True)
class Frame:
    """One page or plane. `read` gives (height, width, samples), in the machine's byte order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    colour: str  # "grey", "rgb", "cmyk", or "other" for samples of unknown meaning
    alphas: tuple[int, ...] = ()  # the samples that hold opacity
    masks: tuple[int, ...] = ()  # other samples that are copied, such as an editor's selections
    premultiplied: bool = False
    key: tuple[int, ...] | None = None  # the one colour that is transparent
    no_data: float | None = None  # the value that marks a missing sample
    inverted: bool = False  # 0 is white
    peak: int | None = None  # the largest value, where that is below the dtype's
    mosaic: bool | None = None  # whether it is a 2 × 2 colour mosaic, if the file says
    is_reduced: bool = False  # a pyramid's level, or a thumbnail
    series: int = 0
    position: tuple[int, ...] = ()  # along the axes of its series
    native: Any = None  # what the format's own writer wants back

    @property
    def colours(self) -> int:
        return COLOURS.get(self.colour, self.shape[2] - len(self.alphas))

    @property
    def alpha(self) -> bool:
        return bool(self.alphas)

    @property
    def limits(self) -> Limits:
        return limits_of(self.dtype) if self.peak is None else (0, self.peak)

    @property
    def bilevel(self) -> bool:
        return self.peak == 1

    def noisy_samples(self) -> list[slice]:
        """The sets of samples that are denoised together."""
        if self.bilevel:
            return []
        joint = self.colours if self.colours <= MOST_JOINT_CHANNELS else 1
        rest = (i for i in range(joint, self.shape[2]) if i not in self.alphas + self.masks)
        return [slice(0, joint), *(slice(i, i + 1) for i in rest)]

    def without_alpha(self, pixels: np.ndarray) -> np.ndarray:
        return np.delete(pixels, self.alphas, -1) if self.alphas else pixels

    def hidden(self, pixels: np.ndarray, samples: slice = slice(None)) -> np.ndarray | None:
        """Which pixels are wholly transparent, or lack one of `samples`."""
        found = None
        if self.alphas:
            found = pixels[..., self.alphas[0]] == 0
        elif self.key is not None:
            found = (pixels == np.array(self.key)).all(-1)
        if self.no_data is not None:
            missing = (pixels[..., samples] == self.no_data).any(-1)
            found = missing if found is None else found | missing
        return found


def plain_frame(pixels: np.ndarray, **details: Any) -> Frame:
    """A decoded grey or RGB image, with or without alpha."""
    pixels = np.atleast_3d(pixels)
    samples = pixels.shape[2]
    details.setdefault("colour", "rgb" if samples > 2 else "grey")
    details.setdefault("alphas", (samples - 1,) if samples % 2 == 0 else ())
    return Frame(pixels.shape, pixels.dtype, lambda: pixels, **details)


class Cicp(NamedTuple):
    """A colour encoding by its numbers in ITU-T H.273."""

    primaries: int
    transfer: int

    @property
    def is_like_srgb(self) -> bool:
        bt709, unspecified, bt601, srgb = 1, 2, 6, 13
        has_its_curve = self.transfer in (bt709, unspecified, bt601, srgb)
        return self.primaries in (bt709, unspecified) and has_its_curve


@dataclass
class Metadata:
    """What can travel between formats. Within a format, `Picture.native` carries the rest."""

    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    cicp: Cicp | None = None
    text: dict[str, str] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)  # the names of what only its format can hold


@dataclass
class Series:
    """Frames that make up one array."""

    axes: str = ""  # those before y and x, such as "TZC"
    spacing: tuple[float, float, float] | None = None  # a voxel's size along z, y and x
    ome: dict[str, Any] | None = None  # a microscope's facts, as `tifffile.OmeXml` takes them


Pixels = Iterator[np.ndarray]  # one array for each frame, in order


class Development(NamedTuple):
    """How a sensor's mosaic becomes a picture."""

    frame: Frame
    develop: Callable[[np.ndarray], np.ndarray]


@dataclass
class Picture:
    name: str
    format: str
    frames: list[Frame]
    metadata: Metadata = field(default_factory=Metadata)
    series: dict[int, Series] = field(default_factory=dict)
    lossy: bool = False
    native: Any = None
    file: IO[bytes] | None = None
    losses: list[str] = field(default_factory=list)  # what not even its own format will keep
    warnings: list[str] = field(default_factory=list)  # of damage, and of guesses
    development: Development | None = None

    def series_of(self, frame: Frame) -> Series:
        return self.series.get(frame.series) or Series()


@dataclass(frozen=True)
class Encoding:
    quality: int | None = None
    small: bool = False
    name: str = ""  # of the file that is being written


@dataclass(frozen=True)
class Input:
    """An open, seekable file, and how large an image it may claim to be."""

    name: str
    file: IO[bytes]
    max_pixels: int
    path: str  # for libraries that open it themselves
    resources: contextlib.ExitStack  # closed when the frames are no longer needed

    def admit(self, height: int, width: int, samples: int = 1) -> None:
        """Call this on the header, before anything is allocated."""
        admit(self.name, self.max_pixels, height, width, samples)

    def admit_planes(self, count: int) -> None:
        if count > MOST_PLANES:
            cause = f"claims {count:,} planes, over the limit of {MOST_PLANES:,}"
            raise UserError(self.name, cause, "if that is right, convert it to a Zarr store")

    def refuse_animation(self) -> None:
        remedy = "export them as a TIFF stack"
        raise UserError(self.name, "is animated, and its frames would be lost", remedy)


def admit(name: str, max_pixels: int, height: int, width: int, samples: int = 1) -> None:
    if min(height, width, samples) < 1:
        raise ValueError("it has no pixels")
    if height * width * max(samples, 4) > 4 * max_pixels:
        cause = f"claims {width} × {height} pixels, over the limit of {max_pixels:,}"
        raise UserError(name, cause, "if that is right, raise --max-pixels")
