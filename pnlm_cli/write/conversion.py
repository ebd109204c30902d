"""Convert a picture to what its output format can hold, and write it.

Every loss of depth, colour or metadata is reported as a warning.
"""

import contextlib
import io
from collections.abc import Callable
from dataclasses import replace
from typing import IO

import numpy as np

from ..formats import row_order
from ..formats.metadata import adobe_rgb, ifd, orientation, xmp
from ..formats.picture import Encoding, Frame, Metadata, Picture, Pixels
from ..formats.table import FORMATS, Format
from ..messages.errors import UserError

METADATA_LABELS = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "DPI",
    "cicp": "the colour encoding (wide gamut or HDR)",
    "light_level": "the content light level",
    "mastering_display": "the mastering display",
    "intensity_target": "the intensity target",
    "text": "text",
}
STRIP_ROWS = 256
CHANNELS_AS_AXIS = "FITS", "NIfTI"  # These store channels as one more axis.


class Conversion:
    """Plans how to write a picture in a format, and then writes it.

    The constructor raises UserError if the format cannot hold the picture, so that this is known
    before any denoising. A `target` of None means the picture's own format. A picture that is
    derived from another, as a residual is, is turned in the same way as that `origin`.

    `source` is the picture with its frames in the order in which `write` expects their pixels.
    Those pixels have the type `dtype`, if that is given. With a `depth`, they have been scaled to
    that many bits, unless they are a raw file's, which are scaled once they are developed. Each
    `_convert_*` method returns the description of the converted frame, and appends the matching
    operation on pixels to `_steps`.
    """

    def __init__(
        self,
        picture: Picture,
        target: Format | None,
        name: str,
        dtype: str | None = None,
        origin: Picture | None = None,
        depth: int | None = None,
    ) -> None:
        self.target = target = target or FORMATS[picture.format]
        self.name, self.depth = name, depth
        self._check_is_writable(picture)
        self._codec = target.load(name)
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = []
        self._losses: list[str] = []
        self._turns: list[int] = []
        self._earlier_records: list[str] = []  # A file that keeps its native data keeps these too.
        is_same = target.name == picture.format
        self._advice: list[str] = []
        peak = None
        if depth:
            self._check_depth(picture, depth)
        if depth and not picture.development:
            dtype, peak = "uint8" if depth == 8 else "uint16", 2**depth - 1 if depth % 8 else None
        elif dtype is not None:
            self._check_dtype(picture, dtype)
        changes_dtype = dtype is not None and any(
            frame.dtype != dtype or (depth and frame.peak != peak) for frame in picture.frames
        )
        self.keeps_format = is_same and not changes_dtype
        self.source = picture if is_same else _sort_frames(picture)
        converted = (
            _with_dtype(self.source, np.dtype(dtype), peak) if changes_dtype else self.source
        )
        # A photo format's native data describes samples of the old dtype, so it cannot be copied.
        if not is_same or (changes_dtype and target.bits):
            converted = self._turn_frames(self._convert_picture(converted), origin or picture)
            self._earlier_records = picture.metadata.records
        converted = self._codec.adapt(converted, name)
        self._losses[:0] = [f"drops {loss}" for loss in converted.losses]
        self._picture = converted
        self._format_warnings = [
            warning for warning in converted.warnings if warning not in picture.warnings
        ]

    @property
    def warnings(self) -> list[str]:
        """The messages about what this conversion loses or changes."""
        losses = [f"writing {self.target.name} " + "; ".join(self._losses)] if self._losses else []
        return losses + self._format_warnings + self._advice

    def write(self, file: IO[bytes], pixels: Pixels, encoding: Encoding) -> None:
        """Convert and encode `pixels`, which yields one (height, width, samples) array a frame."""
        for step in self._steps:
            pixels = map(step, pixels)
        if self._turns:
            pixels = map(np.ascontiguousarray, map(orientation.upright, pixels, self._turns))
        self._advice += encoding.ignored_by(self.target, self.name)
        assert self._codec.write is not None  # `_check_is_writable` has refused such a format.
        record = "\n".join(filter(None, [*self._earlier_records, encoding.record]))
        self._codec.write(
            file, self._picture, pixels, replace(encoding, name=self.name, record=record)
        )

    def _check_is_writable(self, picture: Picture) -> None:
        """Raise UserError if the format cannot be written, or not from this picture's format."""
        target = self.target
        if target.written_as:
            remedy = f"name a .{target.written_as}, or give --format"
            raise UserError(self.name, f"pnlm does not write {target.name} files", remedy)
        is_video = picture.format in FORMATS and FORMATS[picture.format].is_video
        if target.is_container and is_video:  # `denoise` streams videos, and does not come here.
            remedy = "convert the video to .y4m with ffmpeg first"
            raise UserError(self.name, "only `pnlm denoise` writes this format", remedy)
        if is_video and not target.is_video and len({f.shape for f in picture.frames}) > 1:
            cause = f"{target.name} cannot hold a video's planes of different sizes"
            raise UserError(self.name, cause, "write a video, such as a .mkv")
        if target.is_container:
            cause = f"a .{target.extension} can be written only from a video"
            raise UserError(self.name, cause, "write a .tif instead")
        if target.only_from_itself and picture.format != target.name:
            cause = f"a .{target.extension} can be written only from a {target.name} file"
            raise UserError(self.name, cause, "write a .tif instead")

    def _check_depth(self, picture: Picture, depth: int) -> None:
        """Raise UserError if the picture cannot be scaled, or the output cannot have this depth."""
        target = self.target
        if depth not in target.depths:
            choices = " or ".join(map(str, target.depths))
            remedy = f"write a .tif, or give --depth {choices}" if choices else "write a .tif"
            raise UserError(self.name, f"{target.name} cannot hold {depth} bits", remedy)
        if any(frame.key is not None or frame.no_data is not None for frame in picture.frames):
            cause = "has a transparent colour or a no-data value, which scaling would change"
            raise UserError(picture.name, cause, "leave --depth out")

    def _check_dtype(self, picture: Picture, dtype: str) -> None:
        """Raise UserError if the output cannot have the requested dtype."""
        bits = self.target.bits
        if picture.development and not dtype == picture.frames[0].dtype == "uint16":
            cause = f"a raw file's samples stay {picture.frames[0].dtype}"
            raise UserError(self.name, cause, "leave --dtype out")
        supported = ["uint8", "uint16"][: (bits or 0) // 8]
        if bits and dtype not in supported:
            cause = f"{self.target.name} cannot hold {dtype}"
            remedy = f"write a .tif or .npy, or scale it with --depth {self.target.depths[-1]}"
            raise UserError(self.name, cause, remedy)
        if picture.frames[0].dtype == "uint8" and dtype == "uint16" and "icc" in self.target.holds:
            cause = (
                "--dtype does not scale, so the values stay below 256 and the picture looks black"
            )
            self._advice.append(f"{cause}; for 16 bits from black to white, give --depth 16")

    def _convert_picture(self, picture: Picture) -> Picture:
        """Return the picture as the target format will hold it, without its native data."""
        frames, metadata = (
            picture.frames,
            replace(picture.metadata, others=[*picture.metadata.others]),
        )
        if picture.development:
            frames = [picture.development.frame]
            self._steps.append(picture.development.develop)
        elif (
            not (metadata.icc or metadata.cicp)
            and frames[0].colour == "rgb"
            and adobe_rgb.is_stated_in(metadata.exif)
        ):
            metadata.icc = adobe_rgb.profile()  # Other formats' viewers do not look in EXIF.
        keeps_series = self.target.name == "TIFF" and all(s.ome for s in picture.series.values())
        if keeps_series and picture.series:
            return replace(picture, format="TIFF", metadata=Metadata(), native=None)
        self._check_shape(frames, FORMATS.get(picture.format))
        frame = self._convert_colour(self._convert_depth(frames[0]), metadata)
        self._drop_unsupported_metadata(metadata, frame)
        return Picture(
            name=picture.name,
            format=self.target.name,
            frames=[replace(frame, position=each.position) for each in frames],
            metadata=metadata,
            series={0: picture.series_of(frames[0])},
            losses=picture.losses,
        )

    def _turn_frames(self, picture: Picture, origin: Picture) -> Picture:
        """Reverse the rows where one format begins with the top row and the other does not."""
        name, first = self.target.name, picture.frames[0]
        turns = [row_order.turn_for_format(origin, frame, name) for frame in self.source.frames]
        if set(turns) != {orientation.UPRIGHT}:
            self._turns = turns
        elif name != "FITS" or origin.format == name:
            return picture
        if first.mosaic and first.shape[0] % 2 == 0:
            swap = "RGGB and GBRG, or BGGR and GRBG"
            self._losses.append(f"reverses the rows, which swaps the Bayer patterns {swap}")
        shape = row_order.turned_shape(first.shape, turns[0])
        frames = [replace(frame, shape=shape, bottom_up=name == "FITS") for frame in picture.frames]
        return replace(picture, frames=frames)

    def _check_shape(self, frames: list[Frame], own: Format | None) -> None:
        """Raise UserError if the format cannot hold this many pages, channels or pixels a side."""
        target, first = self.target, frames[0]
        colours = min(first.colours, 4) if first.colour == "other" else first.colours
        if target.bits and len(frames) > 1:
            cause = (
                f"holds one image, so {len(frames) - 1} of the {len(frames)} pages would be lost"
            )
        elif target.bits and first.shape[2] > colours + first.alpha:
            cause = f"cannot hold all {first.shape[2]} channels"
        elif len({(frame.shape, frame.dtype) for frame in frames}) > 1:
            cause = "cannot hold pages of different kinds"
        elif max(first.shape[:2]) > target.longest_side:
            cause = f"holds at most {target.longest_side} pixels a side"
        else:
            return
        # Pages of different kinds can go only to the format that they came from.
        is_mixed = len({(frame.shape, frame.dtype) for frame in frames}) > 1
        extension = (own.written_as or own.extension) if own and is_mixed else "tif"
        raise UserError(self.name, f"{target.name} {cause}", f"write a .{extension} instead")

    def _convert_depth(self, frame: Frame) -> Frame:
        """Turn a colour key into alpha, make zero black, and rescale, as the format requires."""
        bits, limits = self.target.bits, frame.limits
        if frame.key is not None and limits:
            key, opaque = np.array(frame.key), frame.dtype.type(limits[1])
            height, width, samples = frame.shape
            self._steps.append(lambda p: np.dstack([p, (p != key).any(-1) * opaque]))
            frame = replace(frame, shape=(height, width, samples + 1), key=None, alphas=(samples,))
        if self.target.name in ("NPY", *CHANNELS_AS_AXIS):
            return frame
        if frame.inverted:
            is_grey = np.arange(frame.shape[2]) == 0
            white = frame.dtype.type(sum(limits) if limits else 1)
            self._steps.append(lambda p: np.where(is_grey, white - p, p))
            frame = replace(frame, inverted=False)
        if self.depth:
            return self._convert_to_unsigned(frame, self.depth)
        if bits is None and not frame.peak:
            return frame
        return self._convert_to_unsigned(frame, 8 if frame.dtype.itemsize == 1 else bits or 16)

    def _convert_to_unsigned(self, frame: Frame, bits: int) -> Frame:
        """Rescale the samples to the full range of unsigned integers of `bits` bits.

        AVIF, whose limit is 12 bits, keeps 10-bit samples at their own depth.
        """
        if bits == 12 and frame.peak == 2**10 - 1 and not self.depth:
            bits = 10
        dtype: np.dtype = np.dtype(np.uint8 if bits == 8 else np.uint16)
        max_value, limits = 2**bits - 1, frame.limits
        if dtype != frame.dtype or limits != (0, max_value):
            has_white = frame.dtype.kind == "u" and frame.dtype.itemsize <= 2
            low, high = limits if limits and has_white else value_range(frame, max_value)
            self._steps.append(lambda p: _rescale(p, low, high, max_value, dtype))
            if not (self.depth or (has_white and high <= max_value)):
                mapping = f"{low:g} to {high:g} becomes 0 to {max_value}"
                self._losses.append(f"narrows {frame.dtype} samples to {bits} bits ({mapping})")
        return replace(frame, dtype=dtype, peak=max_value if bits % 8 else None)

    def _convert_colour(self, frame: Frame, metadata: Metadata) -> Frame:
        """Unpremultiply alpha, convert CMYK and remove transparency, as the format requires."""
        supported, (height, width, samples) = self.target.holds.split(), frame.shape
        if self.target.bits is None:
            return frame
        if frame.colour == "other":
            frame = replace(frame, colour="rgb" if samples > 2 else "grey", alphas=(samples - 1,))
        max_value = frame.peak or np.iinfo(frame.dtype).max
        if frame.premultiplied:
            self._steps.append(lambda p: _unpremultiply(p, max_value))
        if frame.colour == "cmyk" and "cmyk" not in supported:
            profile, metadata.icc, samples = metadata.icc, None, samples - 1
            self._steps.append(lambda p: _cmyk_to_rgb(p, profile))
            self._losses.append("turns CMYK into RGB")
            alphas = (samples - 1,) if frame.alpha else ()
            frame = replace(frame, colour="rgb", shape=(height, width, samples), alphas=alphas)
        if frame.alpha and "alpha" not in supported:
            white = 0 if frame.colour == "cmyk" else max_value
            self._steps.append(lambda p: _composite_over_white(p, max_value, white))
            self._losses.append("flattens transparency onto white")
            frame = replace(frame, alphas=(), shape=(height, width, samples - 1))
        return frame

    def _drop_unsupported_metadata(self, metadata: Metadata, frame: Frame) -> None:
        """Clear the fields of `metadata` that the format cannot hold, and record them as losses."""
        dropped = metadata.others
        metadata.xmp = metadata.xmp and xmp.strip_references(metadata.xmp)
        accepts_metadata = self._codec.accepts_metadata
        if metadata.exif and not accepts_metadata("exif", metadata.exif, frame):
            shorter = ifd.without_maker_note(metadata.exif)
            if accepts_metadata("exif", shorter, frame):
                metadata.exif = shorter
                dropped.append("the maker's note, which is too large")
        for field, label in METADATA_LABELS.items():
            value = getattr(metadata, field)
            if value and not (
                field in self.target.holds.split() and accepts_metadata(field, value, frame)
            ):
                setattr(metadata, field, {} if field == "text" else None)
                dropped.append(label)
        if dropped:
            self._losses.append("drops " + ", ".join(dropped))


def _sort_frames(picture: Picture) -> Picture:
    """Sort the frames by series and position. An OME file may store its planes in any order."""
    ranks = {
        series: rank for rank, series in enumerate(dict.fromkeys(f.series for f in picture.frames))
    }
    return replace(
        picture, frames=sorted(picture.frames, key=lambda f: (ranks[f.series], f.position))
    )


def _with_dtype(picture: Picture, dtype: np.dtype, peak: int | None) -> Picture:
    """Return the picture with every frame described as having the given dtype."""
    return replace(
        picture, frames=[replace(frame, dtype=dtype, peak=peak) for frame in picture.frames]
    )


def value_range(frame: Frame, max_value: int) -> tuple[float, float]:
    """Return the values that become black and white, for samples with no natural white level.

    Floats get 0 to 1 or 0 to 255 if they fit that apart from noise. Integers get 0 to `max_value`
    if they fit that. Any other frame gets its own minimum and maximum.
    """
    pixels = frame.read()
    values = pixels[np.isfinite(pixels) & (pixels != frame.no_data)]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values.astype(float), [1, 99])
    if frame.dtype.kind == "f":
        for peak in 1, 255:  # Noise may overshoot the nominal range by half of it.
            if -peak / 2 <= low and peak / 50 < high <= 1.5 * peak:
                return 0, peak
    low, high = float(values.min()), float(values.max())
    if frame.dtype.kind != "f" and low >= 0 and high <= max_value:
        return 0, max_value
    return low, high if high > low else low + 1


def _rescale(
    pixels: np.ndarray, low: float, high: float, max_value: int, dtype: np.dtype
) -> np.ndarray:
    """Map `low` to 0 and `high` to `max_value`, with rounding and clipping.

    The (height, width, samples) pixels are converted in strips, to limit the memory used.
    """
    out = np.empty(pixels.shape, dtype)
    for y in range(0, len(pixels), STRIP_ROWS):
        scaled = (pixels[y : y + STRIP_ROWS].astype(float) - low) * (max_value / (high - low))
        out[y : y + STRIP_ROWS] = np.rint(np.clip(np.nan_to_num(scaled), 0, max_value))
    return out


def _unpremultiply(pixels: np.ndarray, max_value: int) -> np.ndarray:
    """Divide the colours of (height, width, samples) pixels by alpha, which is the last sample."""
    colours = pixels[..., :-1] * (np.float32(max_value) / np.maximum(pixels[..., -1:], 1))
    return np.dstack(
        [np.rint(np.minimum(colours, max_value)).astype(pixels.dtype), pixels[..., -1]]
    )


def _composite_over_white(pixels: np.ndarray, max_value: int, white: int) -> np.ndarray:
    """Blend (height, width, samples) pixels over `white` by their last sample, and drop that."""
    opacity = pixels[..., -1:] / np.float32(max_value)
    return np.rint(pixels[..., :-1] * opacity + white * (1 - opacity)).astype(pixels.dtype)


def _cmyk_to_rgb(pixels: np.ndarray, icc: bytes | None) -> np.ndarray:
    """Convert (height, width, 4 + n) CMYK pixels to (height, width, 3 + n) RGB.

    This uses the ICC profile if Pillow can apply it, and the naive formula otherwise.
    """
    max_value = np.float32(np.iinfo(pixels.dtype).max)
    rgb = np.rint((max_value - pixels[..., :3]) * (1 - pixels[..., 3:4] / max_value)).astype(
        pixels.dtype
    )
    if icc and pixels.dtype == np.uint8:
        from PIL import Image, ImageCms

        cmyk = Image.frombytes("CMYK", pixels.shape[1::-1], pixels[..., :4].tobytes())
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            rgb = np.asarray(
                ImageCms.profileToProfile(cmyk, io.BytesIO(icc), srgb, outputMode="RGB")
            )
    return np.dstack([rgb, pixels[..., 4:]])
