"""Develop a raw file into an sRGB picture, with the corrections and the crop that it asks for.

LibRaw demosaics and converts the colours, but it ignores a DNG's opcodes, its crop and its black
levels by row and column, and it develops only whole files. So the samples are corrected first, and
LibRaw gets the region that is wanted as a plain DNG in memory.
"""

import io
import math
import threading
from typing import Any

import numpy as np
import rawpy

from ...messages.errors import UserError
from ...messages.faults import summarise_error
from ..metadata import ifd
from ..picture import Frame, plain_frame
from . import dng
from .dng import Area
from .dng_opcodes import Opcode
from .raw_sensor import MAX_VALUE, Sensor

SRGB_CURVE = 2.4, 12.92  # These are the exponent and the slope of the linear part.
# For each period of the colour filters, this has the halo of LibRaw's demosaicing, the multiple at
# which a region must start, and its smallest side. X-Trans is demosaiced in overlapping tiles, and
# the result depends on where they lie.
DEMOSAICING = {1: (1, 1, 32), 2: (8, 2, 32), 6: (24, 496, 512)}
BALANCE_SAMPLES = 256  # A missing white balance is measured on about this many rows and columns.


class SensorDevelopment:
    """Develops a sensor's denoised samples, as `picture.Development` describes.

    `warnings` tells of a white balance that had to be guessed. The file must stay open.
    """

    def __init__(self, name: str, sensor: Sensor, is_phase_one: bool) -> None:
        self._name, self._sensor, raw = name, sensor, sensor.raw
        self._period = 1 if sensor.pattern is None else len(sensor.pattern)
        self._aspect = raw.sizes.pixel_aspect
        self._crop = _stretch(_find_crop(raw, sensor.directory, sensor.area), self._aspect)
        self._colour_tags = None if is_phase_one else _find_colour_tags(sensor)
        self._lock = threading.Lock()

        colours = np.arange(sensor.samples.shape[2])[None, None]
        if sensor.pattern is not None:
            colours = dng.colour_planes(raw, sensor.pattern)[..., None]
        self.warnings: list[str] = []
        self._gains = np.array(raw.camera_whitebalance[: raw.num_colors])
        if raw.num_colors == 1:
            self._gains = np.ones(1)
        elif not (np.isfinite(self._gains).all() and self._gains.min() > 0):
            self._gains = _grey_world_gains(sensor, colours)
            self.warnings.append(
                "has no white balance, so development takes its mean colour as grey"
            )
        self.neutral = (self._gains.min() / self._gains)[colours]

        channels, colour = (1, "grey") if raw.num_colors == 1 else (3, "rgb")
        shape = *(part.stop - part.start for part in self._crop), channels
        self.frame = Frame(shape, np.dtype(np.uint16), lambda: self.develop(sensor.samples), colour)

    def develop(self, denoised: np.ndarray) -> np.ndarray:
        """Return the whole picture, given all the samples."""
        pixels = self._render(denoised, self._sensor.whole)[self._crop]
        if pixels.shape != self.frame.shape:
            cause = "its tags disagree about the shape of the picture"
            raise UserError(self._name, cause, "restore it from a good copy, or export it again")
        return np.ascontiguousarray(pixels)

    def samples_for(self, part: Area) -> Area:
        """Return the region of the samples on which a part of the picture depends."""
        halo = DEMOSAICING[self._period][0] + self._sensor.repair_halo
        rows, columns = (
            slice(
                max(math.floor(span.start / scale) - halo, 0),
                min(math.ceil(span.stop / scale) + halo, limit.stop),
            )
            for span, scale, limit in zip(
                self._uncropped(part), _scales(self._aspect), self._sensor.whole, strict=True
            )
        )
        return rows, columns

    def develop_part(self, denoised: np.ndarray, part: Area) -> np.ndarray:
        """Return a part of the picture, given the region `samples_for(part)` of the samples."""
        region = self.samples_for(part)
        window = self._find_window(region)
        samples = self._sensor.samples[window].copy()  # The part does not depend on the others.
        samples[_relative(region, window)] = denoised
        pixels = self._render(samples, window)
        return np.ascontiguousarray(pixels[_relative(self._uncropped(part), window)])

    def _uncropped(self, part: Area) -> Area:
        """Return where a part of the picture lies in the development of the whole active area."""
        rows, columns = (
            slice(crop.start + span.start, crop.start + span.stop)
            for span, crop in zip(part, self._crop, strict=True)
        )
        return rows, columns

    def _find_window(self, region: Area) -> Area:
        """Return a region around this one that LibRaw develops as it does within the whole."""
        if self._colour_tags is None or self._aspect != 1:
            return self._sensor.whole
        _, multiple, smallest = DEMOSAICING[self._period]

        def enlarge(span: slice, size: int) -> slice:
            start = max(min(span.start, size - smallest), 0) // multiple * multiple
            return slice(start, min(max(span.stop, start + smallest), size))

        height, width = self._sensor.samples.shape[:2]
        return enlarge(region[0], height), enlarge(region[1], width)

    def _render(self, denoised: np.ndarray, window: Area) -> np.ndarray:
        """Return the development of a window's samples, without the crop."""
        gains = np.resize(self._gains, 4).tolist()
        if len(self._gains) == 3:
            gains[3] = gains[dng.GREEN]
        try:
            if self._colour_tags is None:
                return self._render_in_file(denoised, gains)
            return self._render_in_memory(denoised, window, self._colour_tags, gains)
        except rawpy.LibRawError as error:
            height, width = denoised.shape[:2]
            cause = (
                f"LibRaw cannot develop its {width} × {height} pixels ({summarise_error(error)})"
            )
            raise UserError(self._name, cause, "write a .dng instead") from None

    def _render_in_memory(
        self, denoised: np.ndarray, window: Area, colour_tags: ifd.Directory, gains: list[float]
    ) -> np.ndarray:
        """Develop a window's samples as a DNG of their own."""
        values, directory = _describe_window(self._sensor, denoised, window)
        with io.BytesIO() as file, rawpy.RawPy() as raw:
            dng.write(file, "<", colour_tags | directory, values, is_mosaic=self._period > 1)
            del values
            file.seek(0)
            raw.open_buffer(file)
            raw.unpack()
            return _postprocess(raw, user_wb=gains)

    def _render_in_file(self, denoised: np.ndarray, gains: list[float]) -> np.ndarray:
        """Develop all the samples in the place of the file's own, which no DNG can describe."""
        sensor, raw, white = self._sensor, self._sensor.raw, int(self._sensor.levels.white.max())
        # LibRaw knows which cameras have already applied their own white balance.
        is_stated = raw.num_colors > 1 and not self.warnings
        options: dict[str, Any] = {"use_camera_wb": True} if is_stated else {"user_wb": gains}
        if white != raw.white_level:  # LibRaw counts this level from black.
            options["user_sat"] = white - min(raw.black_level_per_channel)
        with self._lock:
            sensor.stored[sensor.area] = sensor.restore(denoised, sensor.whole)
            return _postprocess(raw, **options)


def develop_unknown_layout(raw: Any, directory: ifd.Directory, is_rotated: bool) -> Frame:
    """Return the picture that LibRaw develops on its own, cropped unless it rotates the grid."""
    crop = _stretch(_find_crop(raw, directory, dng.visible_area(raw)), raw.sizes.pixel_aspect)
    pixels = _postprocess(raw, use_camera_wb=True)
    return plain_frame(pixels if is_rotated else np.ascontiguousarray(pixels[crop]))


def name_omissions(directory: ifd.Directory, skipped: list[Opcode]) -> list[str]:
    """Name the corrections that a DNG asks for, and that its development does not apply."""
    names = [f"opcode {name}" for name in dict.fromkeys(opcode.name for opcode in skipped)]
    if dng.PROFILE_GAIN_TABLE_MAPS & directory.keys():
        names.append("gain map for tone mapping (ProfileGainTableMap)")
    return [f"the DNG's {' and '.join(names)}"] if names else []


def _find_colour_tags(sensor: Sensor) -> ifd.Directory | None:
    """Return the DNG tags that give LibRaw's colours for these samples, or None if none do."""
    raw, directory = sensor.raw, sensor.directory
    if not directory:
        if not (sensor.is_rgb_mosaic and raw.sizes.pixel_aspect == 1 and raw.rgb_xyz_matrix.any()):
            return None
        directory = dng.sensor_tags(raw, {}, MAX_VALUE)
    kept = {code: value for code, value in directory.items() if code in dng.COLOUR_TAGS}
    # LibRaw trims the image of some cameras, which it knows by name.
    return kept | {dng.UNIQUE_CAMERA_MODEL: ifd.bytes_tag(ifd.ASCII, b"Unknown camera\0")}


def _needs_correction(sensor: Sensor) -> bool:
    """Return whether samples need more than the integer levels that LibRaw applies."""
    return (
        sensor.has_stripes
        or bool(sensor.opcodes)
        or sensor.stored.dtype.kind == "f"
        or bool((sensor.levels.pattern % 1).any() or (sensor.levels.pattern < 0).any())
        or bool(np.ptp(sensor.levels.white))
        # Given a black level for each sample of a pixel, LibRaw develops the picture too dark.
        or (sensor.samples.shape[2] > 1 and bool(sensor.levels.pattern.any()))
    )


def _describe_window(
    sensor: Sensor, denoised: np.ndarray, window: Area
) -> tuple[np.ndarray, ifd.Directory]:
    """Return a window's uint16 values for LibRaw, and the tags of their levels and filters."""
    count, side = denoised.shape[2], 1 if sensor.pattern is None else len(sensor.pattern)
    if _needs_correction(sensor):
        image = sensor.correct(denoised, window)
        image *= MAX_VALUE
        values, white = np.rint(image, out=image).astype(np.uint16), MAX_VALUE
        black = np.zeros((1, 1, 1))
    else:
        values, white = sensor.restore(denoised, window), int(sensor.levels.white.max())
        black = sensor.levels.within(window).pattern[:side, :side]
    black = np.broadcast_to(black, (*black.shape[:2], count))
    directory: ifd.Directory = {
        dng.BLACK_LEVEL_REPEAT_DIM: ifd.tag(ifd.SHORT, *black.shape[:2]),
        dng.BLACK_LEVEL: ifd.tag(ifd.LONG, *black.astype(int).ravel()),
        dng.WHITE_LEVEL: ifd.tag(ifd.LONG, *[white] * count),
    }
    if sensor.pattern is not None and sensor.is_rgb_mosaic:  # An X-Trans window may start anywhere.
        colours = dng.colour_planes(sensor.raw, sensor.pattern)
        pattern = np.roll(colours, (-window[0].start, -window[1].start), (0, 1))
        directory[dng.CFA_REPEAT_PATTERN_DIM] = ifd.tag(ifd.SHORT, side, side)
        directory[dng.CFA_PATTERN] = ifd.tag(ifd.BYTE, *pattern.ravel())
    return values, directory


def _grey_world_gains(sensor: Sensor, colours: np.ndarray) -> np.ndarray:
    """Return a gain for each colour that makes the mean of the unclipped pixels grey.

    `colours` is the (side, side, samples) pattern of the colours' indices.
    """
    side, levels = len(colours), sensor.levels
    rows, columns = (size // side for size in sensor.samples.shape[:2])
    cells = sensor.samples[: rows * side, : columns * side].reshape(rows, side, columns, side, -1)
    step = max(min(rows, columns) // BALANCE_SAMPLES, 1)
    cells = cells.swapaxes(1, 2)[::step, ::step]
    signal = cells[(cells < levels.white).all((2, 3, 4))] - levels.mean_black
    means = np.bincount(colours.ravel(), signal.sum(0).ravel()) / np.bincount(colours.ravel())
    return means.max() / means if means.min() > 0 else np.ones(len(means))


def _postprocess(raw: Any, **options: Any) -> np.ndarray:
    """Demosaic to (height, width, 3) uint16 sRGB. The options must give the white balance.

    A monochrome sensor gives (height, width, 1). The exposure is not changed. The pixels are not
    rotated, because EXIF holds the orientation.
    """
    return raw.postprocess(
        no_auto_bright=True,
        adjust_maximum_thr=0,
        gamma=SRGB_CURVE,
        output_bps=16,
        user_flip=0,
        **options,
    )


def _find_crop(raw: Any, directory: ifd.Directory, area: Area) -> Area:
    """Return the part of `area` that makes the picture, counted from the corner of `area`."""
    whole = raw.sizes.raw_height, raw.sizes.raw_width
    if directory:
        crop = dng.default_crop(directory, dng.active_area(directory, whole) or area)
    else:
        crop = dng.makers_crop(raw) or area
    rows, columns = (
        slice(max(part.start, limit.start) - limit.start, min(part.stop, limit.stop) - limit.start)
        for part, limit in zip(crop, area, strict=True)
    )
    if rows.start < rows.stop and columns.start < columns.stop:
        return rows, columns
    return slice(0, area[0].stop - area[0].start), slice(0, area[1].stop - area[1].start)


def _relative(inner: Area, outer: Area) -> Area:
    """Return a rectangle counted from the corner of another."""
    (rows, columns), top, left = inner, outer[0].start, outer[1].start
    return slice(rows.start - top, rows.stop - top), slice(
        columns.start - left, columns.stop - left
    )


def _scales(aspect: float) -> tuple[float, float]:
    """Return the factors by which LibRaw stretches the height and the width to square pixels."""
    return 1 / min(aspect, 1), max(aspect, 1)


def _stretch(crop: Area, aspect: float) -> Area:
    """Return where a crop lies once LibRaw has stretched the image."""
    rows, columns = (
        slice(int(span.start * scale + 0.5), int(span.stop * scale + 0.5))
        for span, scale in zip(crop, _scales(aspect), strict=True)
    )
    return rows, columns
