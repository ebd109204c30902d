"""An image file in any format: frames that are read on demand, and what describes them."""

import contextlib
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from pnlm.pipeline import MOST_JOINT_CHANNELS, ImageInfo, Limits, Role, limits_of

from ..messages.errors import UserError
from .table import Format

COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4}
MOST_PLANES = 2_000_000  # A file that claims more planes is refused.
LARGEST_METADATA = 64 << 20  # This bounds a file's compressed metadata once inflated, in bytes.


@dataclass(slots=True)
class Frame:
    """One page or plane. `read` returns (height, width, channels), in the machine's byte order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    colour: str  # This is "grey", "rgb", "cmyk", or "other" for channels of unknown meaning.
    alphas: tuple[int, ...] = ()  # These channels hold opacity.
    masks: tuple[int, ...] = ()  # These are copied too, as an editor's selections are.
    premultiplied: bool = False
    key: tuple[int, ...] | None = None  # Pixels of exactly this colour are transparent.
    no_data: float | None = None  # This value marks a missing sample.
    inverted: bool = False  # True if 0 is white.
    peak: int | None = None  # This is the largest valid value, if it is below the dtype's.
    mosaic: bool | None = None  # Whether it is a 2 × 2 colour mosaic, if the file says.
    x_trans_shift: tuple[int, int] | None = None  # If given, the mosaic is X-Trans, not 2 × 2.
    neutral: np.ndarray | None = None  # `ImageInfo.neutral` describes this.
    stated_noise: tuple[float, float] | None = None  # `ImageInfo` describes this too.
    is_downsampled: bool = False  # True for a thumbnail, or a smaller level of a pyramid.
    is_chroma: bool = False  # True for a video's U and V planes.
    is_limited_range: bool = False  # `ImageInfo` describes this.
    series: int = 0
    position: tuple[int, ...] = ()  # This is its index along each axis of its series.
    native: Any = None  # The format's own writer gets this back.
    # If given, this reads a range of rows, and the frame need never be in memory as a whole.
    read_rows: Callable[[range], np.ndarray] | None = None
    # True if the first row is the lowest, as in most FITS files. None for a bare array.
    bottom_up: bool | None = False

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

    def describe(self) -> ImageInfo:
        """Describe the frame to the pipeline, as an image of shape (y, x, channels)."""
        return ImageInfo(
            shape=self.shape,
            dtype=self.dtype,
            axes="YXC",
            roles=self._roles(),
            peak=self.peak,
            no_data=self.no_data,
            transparent_colour=self.key,
            premultiplied=self.premultiplied,
            mosaic=self.mosaic,
            x_trans_shift=self.x_trans_shift,
            neutral=self.neutral,
            stated_noise=self.stated_noise,
            is_downsampled=self.is_downsampled,
            is_limited_range=self.is_limited_range,
        )

    def _roles(self) -> tuple[Role, ...] | None:
        if self.colour == "other" and not self.alphas + self.masks:
            return None
        roles: list[Role] = ["chroma" if self.is_chroma else "band"] * self.shape[2]
        if 1 < self.colours <= MOST_JOINT_CHANNELS:
            roles[: self.colours] = ["colour"] * self.colours
        for channel in self.masks:
            roles[channel] = "copied"
        for channel in self.alphas:
            roles[channel] = "alpha"
        return tuple(roles)

    def without_alpha(self, pixels: np.ndarray) -> np.ndarray:
        return np.delete(pixels, self.alphas, -1) if self.alphas else pixels


def unreadable() -> np.ndarray:
    """Serve as `Frame.read` where a frame only describes the frames of a stream."""
    raise io.UnsupportedOperation("the frames of a stream can be read only in order")


class VideoFrame(NamedTuple):
    """One frame of a video. `planes` has a (height, width, channels) array for each component.

    The writer gets `native` back: a Y4M frame's header line, or FFmpeg's frame.
    """

    native: Any
    planes: Sequence[np.ndarray]


def plain_frame(pixels: np.ndarray, **details: Any) -> Frame:
    """Return a frame for a decoded grey or RGB image, with or without alpha."""
    pixels = np.atleast_3d(pixels)
    samples = pixels.shape[2]
    details.setdefault("colour", "rgb" if samples > 2 else "grey")
    details.setdefault("alphas", (samples - 1,) if samples % 2 == 0 else ())
    return Frame(pixels.shape, pixels.dtype, lambda: pixels, **details)


class Cicp(NamedTuple):
    """A colour encoding, given by its code points in ITU-T H.273."""

    primaries: int
    transfer: int

    @property
    def is_like_srgb(self) -> bool:
        bt709, unspecified, bt601, srgb = 1, 2, 6, 13
        has_its_curve = self.transfer in (bt709, unspecified, bt601, srgb)
        return self.primaries in (bt709, unspecified) and has_its_curve

    @property
    def is_hdr(self) -> bool:
        pq, hlg = 16, 18
        return self.transfer in (pq, hlg)

    def is_stated_in(self, icc: bytes) -> bool:
        """Return whether an ICC profile has a `cicp` tag with these code points."""
        return b"cicp\0\0\0\0" + bytes(code % 256 for code in self) in icc


@dataclass
class Metadata:
    """The metadata that converts between formats. Within one, `Picture.native` has the rest."""

    icc: bytes | None = None
    exif: bytes | None = None  # EXIF has the structure of a TIFF file.
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    cicp: Cicp | None = None
    text: dict[str, str] = field(default_factory=dict)
    records: list[str] = field(default_factory=list)  # These tell of earlier runs of pnlm.
    others: list[str] = field(default_factory=list)  # These name what no other format holds.
    light_level: tuple[int, ...] | None = None  # These are MaxCLL and MaxFALL, in 0.0001 cd/m².
    # These are the x and y of red, green, blue and white in units of 0.00002, and then the
    # greatest and the least luminance in 0.0001 cd/m².
    mastering_display: tuple[int, ...] | None = None
    intensity_target: float | None = None  # This is JPEG XL's peak luminance, in cd/m².


@dataclass
class Series:
    """Describes the frames that make up one array."""

    axes: str = ""  # These are the axes before y and x, such as "TZC".
    spacing: tuple[float, float, float] | None = None  # This is a voxel's size along z, y and x.
    ome: dict[str, Any] | None = None  # `tifffile.OmeXml` takes these microscope settings.
    channel_names: Sequence[str] = ()  # A name may be empty.
    unit: str | None = None  # This is the unit of `spacing`, as "µm", if the file states it.


Pixels = Iterator[np.ndarray]  # It yields one array for each frame, in the file's order.


class Development(Protocol):
    """Turns a sensor's raw samples into a picture, which `frame` describes.

    A `part` is a (rows, columns) rectangle of that picture as it is written, so before its EXIF
    orientation is applied. Its slices have a start and a stop, and lie within the picture.
    """

    frame: Frame
    # This is the sensor's response to neutral grey above black, and 1 for its strongest colour.
    # It is (rows, columns, samples), and repeats from the first pixel of the raw frame.
    neutral: np.ndarray

    def develop(self, denoised: np.ndarray) -> np.ndarray:
        """Return the whole picture, given the whole raw frame."""

    def samples_for(self, part: tuple[slice, slice]) -> tuple[slice, slice]:
        """Return the rows and columns of the raw frame on which a part of the picture depends."""

    def develop_part(self, denoised: np.ndarray, part: tuple[slice, slice]) -> np.ndarray:
        """Return `develop(...)[part]`, given only the region `samples_for(part)` of the frame."""


class VideoSignal(NamedTuple):
    """Says how a video's Y, U and V planes become a picture."""

    is_interlaced: bool
    is_full_range: bool
    luma_weights: tuple[float, float]  # These are the weights of red and of blue.
    rate: float | None = None  # This is the nominal number of frames in a second.
    pixel_aspect: float = 1.0  # This is a pixel's width over its height.

    @classmethod
    def of(
        cls, is_interlaced: bool, is_full_range: bool, matrix: int | None, height: int
    ) -> "VideoSignal":
        """Look up a matrix of ITU-T H.273. Like a player, guess an unknown one from the height."""
        bt601, bt709, bt2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)
        known: dict[int | None, tuple[float, float]]
        known = {1: bt709, 5: bt601, 6: bt601, 9: bt2020, 10: bt2020}
        return cls(
            is_interlaced, is_full_range, known.get(matrix, bt709 if height > 576 else bt601)
        )


@dataclass
class Picture:
    """An opened file: its frames in file order, the series that they form, and its metadata."""

    name: str
    format: str
    frames: list[Frame]
    metadata: Metadata = field(default_factory=Metadata)
    series: dict[int, Series] = field(default_factory=dict)
    lossy: bool = False
    native: Any = None
    file: IO[bytes] | None = None
    losses: list[str] = field(default_factory=list)  # Not even its own format keeps these.
    warnings: list[str] = field(default_factory=list)  # These tell of damage, and of guesses.
    development: Development | None = None
    video: VideoSignal | None = None
    affine: np.ndarray | None = None  # It maps the indices (x, y, z) of a voxel to its place.

    def series_of(self, frame: Frame) -> Series:
        return self.series.get(frame.series) or Series()


@dataclass(frozen=True)
class Encoding:
    """The user's choices for the encoder, and the name of the file that is being written."""

    quality: int | None = None
    small: bool = False
    name: str = ""
    threads: int = 1  # The encoder may use this many. The file's bytes do not depend on it.
    record: str = ""  # `metadata.record` describes this. A format stores it if it has a place.

    def ignored_by(self, target: Format, name: str) -> list[str]:
        """Return a warning for each choice that has no effect on this output."""
        given = ["--quality"] * bool(self.quality) + ["--small"] * self.small
        return [
            f"{flag} has no effect on {target.name}" for flag in given if target.ignores(flag, name)
        ]


@dataclass(frozen=True)
class Input:
    """An open, seekable file, and how large an image it may claim to be."""

    name: str
    file: IO[bytes]
    max_pixels: int
    path: str  # Some libraries open the file by name.
    resources: contextlib.ExitStack  # It is closed when the frames are no longer needed.

    def admit(self, height: int, width: int, samples: int = 1) -> None:
        """Refuse an absurd size. Call this on the header, before anything is allocated."""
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
        depth = f" of {samples:,} samples" if samples > 4 else ""
        cause = f"claims {width} × {height} pixels{depth}, over the limit of {max_pixels:,}"
        raise UserError(name, cause, "if that is right, raise --max-pixels")
