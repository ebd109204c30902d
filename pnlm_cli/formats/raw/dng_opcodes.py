"""Parse and apply the opcodes of a DNG, which are the corrections that it asks of its reader.

A DNG has three lists of them. Stage 1 works on the stored samples of the whole sensor, stage 2 on
the active area scaled from 0 at black to 1 at white, and stage 3 on the demosaiced image.
"""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

LIST_TAGS = {1: 51008, 2: 51009, 3: 51022}  # This maps a stage to its tag.
FIX_VIGNETTE_RADIAL, FIX_BAD_PIXELS_CONSTANT, FIX_BAD_PIXELS_LIST = 3, 4, 5
MAP_TABLE, MAP_POLYNOMIAL, GAIN_MAP = 7, 8, 9
DELTA_PER_ROW, DELTA_PER_COLUMN, SCALE_PER_ROW, SCALE_PER_COLUMN = 10, 11, 12, 13
BAD_PIXELS = {FIX_BAD_PIXELS_CONSTANT, FIX_BAD_PIXELS_LIST}
SHADING = {FIX_VIGNETTE_RADIAL, GAIN_MAP}
CURVES = {MAP_TABLE, MAP_POLYNOMIAL}
LINE_SCALES = {SCALE_PER_ROW, SCALE_PER_COLUMN}
PER_LINE = {DELTA_PER_ROW, DELTA_PER_COLUMN, *LINE_SCALES}
_NAMES = {
    1: "WarpRectilinear",
    2: "WarpFisheye",
    FIX_VIGNETTE_RADIAL: "FixVignetteRadial",
    FIX_BAD_PIXELS_CONSTANT: "FixBadPixelsConstant",
    FIX_BAD_PIXELS_LIST: "FixBadPixelsList",
    6: "TrimBounds",
    MAP_TABLE: "MapTable",
    MAP_POLYNOMIAL: "MapPolynomial",
    GAIN_MAP: "GainMap",
    DELTA_PER_ROW: "DeltaPerRow",
    DELTA_PER_COLUMN: "DeltaPerColumn",
    SCALE_PER_ROW: "ScalePerRow",
    SCALE_PER_COLUMN: "ScalePerColumn",
    14: "WarpRectilinear2",
}
_HEADER, _AREA = struct.Struct(">I8xI"), struct.Struct(">4i4I")
_MAX_TABLE_VALUE = 65535


class _Grid(NamedTuple):
    """Locates some samples of one plane: their rows and columns in an image of this `shape`."""

    rows: np.ndarray
    columns: np.ndarray
    plane: int
    shape: tuple[int, ...]


_Operation = Callable[[np.ndarray, _Grid], np.ndarray]  # It returns the corrected samples.


class _Area(NamedTuple):
    """Selects the samples that an opcode changes."""

    top: int = 0
    left: int = 0
    bottom: int = 2**31
    right: int = 2**31
    plane: int = 0
    planes: int = 2**31
    row_pitch: int = 1
    column_pitch: int = 1


class Opcode(NamedTuple):
    """Holds one opcode. It has an `operation` if it maps each sample to a new value."""

    stage: int
    code: int
    parameters: bytes
    area: _Area = _Area()
    operation: _Operation | None = None

    @property
    def name(self) -> str:
        return _NAMES.get(self.code, f"number {self.code}")

    def apply(
        self,
        image: np.ndarray,
        corner: tuple[int, int],
        shape: tuple[int, ...],
        pattern: np.ndarray | None = None,
    ) -> None:
        """Correct a (height, width, samples) float image in place.

        The image is a region of one with this `shape`, in which its first pixel lies at `corner`.
        If `pattern` has a mosaic's repeating colours, each colour stands for the plane that
        demosaicing would make of it.
        """
        rows, columns = (corner[axis] + np.arange(image.shape[axis]) for axis in (0, 1))
        if pattern is None:
            for plane in range(image.shape[2]):
                self._apply_to_plane(image[..., plane], _Grid(rows, columns, plane, shape))
            return
        side = len(pattern)
        for (y, x), colour in np.ndenumerate(np.roll(pattern, np.negative(corner), (0, 1))):
            grid = _Grid(rows[y::side], columns[x::side], int(colour), shape)
            self._apply_to_plane(image[y::side, x::side, 0], grid)

    def _apply_to_plane(self, samples: np.ndarray, grid: _Grid) -> None:
        area = self.area
        rows = _select(grid.rows, area.top, area.bottom, area.row_pitch)
        columns = _select(grid.columns, area.left, area.right, area.column_pitch)
        if self.operation and rows and columns and 0 <= grid.plane - area.plane < area.planes:
            grid = grid._replace(rows=grid.rows[rows], columns=grid.columns[columns])
            samples[rows, columns] = self.operation(samples[rows, columns], grid)


def _select(positions: np.ndarray, start: int, stop: int, pitch: int) -> slice | None:
    """Return the slice of evenly spaced positions that lie in a range, or None if none does."""
    found = np.flatnonzero(
        (start <= positions) & (positions < stop) & ((positions - start) % pitch == 0)
    )
    if not found.size:
        return None
    return slice(found[0], found[-1] + 1, found[1] - found[0] if found.size > 1 else 1)


def parse_list(stage: int, data: bytes) -> list[Opcode]:
    """Return the opcodes of one list, or raise ValueError if it is damaged."""
    try:
        return [_parse(stage, code, parameters) for code, parameters in _split_list(data)]
    except (struct.error, OverflowError) as error:
        raise ValueError(error) from None


def _split_list(data: bytes) -> Iterator[tuple[int, bytes]]:
    (count,), end = struct.unpack_from(">I", data), 4
    for _ in range(count):
        code, size = _HEADER.unpack_from(data, end)
        start, end = end + _HEADER.size, end + _HEADER.size + size
        if end > len(data):
            raise ValueError("an opcode ends early")
        yield code, data[start:end]


def _parse(stage: int, code: int, parameters: bytes) -> Opcode:
    if code == FIX_VIGNETTE_RADIAL:
        return Opcode(stage, code, parameters, operation=_parse_vignette(parameters))
    if code == FIX_BAD_PIXELS_CONSTANT:
        struct.unpack(">2I", parameters)
    elif code == FIX_BAD_PIXELS_LIST:
        _parse_bad_pixels(parameters)
    if code not in {GAIN_MAP, *CURVES, *PER_LINE}:
        return Opcode(stage, code, parameters)

    area, rest = _Area(*_AREA.unpack_from(parameters)), parameters[_AREA.size :]
    if not (area.row_pitch and area.column_pitch):
        raise ValueError("an opcode has a pitch of 0")
    if code in PER_LINE:
        return Opcode(stage, code, parameters, area, _parse_per_line(code, area, rest))
    if area.bottom <= area.top or area.right <= area.left:  # An empty area stands for the image.
        area = _Area(plane=area.plane, planes=area.planes)
    operation = _parse_gain_map(rest) if code == GAIN_MAP else _parse_curve(code, rest)
    return Opcode(stage, code, parameters, area, operation)


def _read_numbers(data: bytes, dtype: str, count: int, offset: int = 0) -> np.ndarray:
    """Return `count` big-endian numbers as float32. They must be finite, and at least one."""
    with np.errstate(over="ignore", invalid="ignore"):
        numbers = np.frombuffer(data, ">" + dtype, count, offset).astype(np.float32)
    if not (count and np.isfinite(numbers).all()):
        raise ValueError("an opcode has no valid values")
    return numbers


def _parse_vignette(data: bytes) -> _Operation:
    """Return a gain that is a polynomial in the squared distance from the optical centre."""
    *coefficients, centre_x, centre_y = _read_numbers(data, "f8", 7).tolist()

    def operation(samples: np.ndarray, grid: _Grid) -> np.ndarray:
        height, width = grid.shape[:2]
        y, x = centre_y * height, centre_x * width
        farthest = max(y, height - y) ** 2 + max(x, width - x) ** 2
        down = ((grid.rows + 0.5 - y) ** 2 / farthest).astype(np.float32)
        across = ((grid.columns + 0.5 - x) ** 2 / farthest).astype(np.float32)
        return samples * np.polyval(
            np.array([*coefficients[::-1], 1], np.float32), down[:, None] + across
        )

    return operation


def _parse_gain_map(data: bytes) -> _Operation:
    """Return a gain that is interpolated bilinearly in a map, whose edges extend outwards."""
    layout = struct.Struct(">2I4dI")
    height, width, *placement, planes = layout.unpack_from(data)
    gains = _read_numbers(data, "f4", height * width * planes, layout.size)
    gains = gains.reshape(height, width, planes)
    axes = list(zip((height, width), placement[:2], placement[2:], strict=True))
    if any(points > 1 and not (step > 0 and np.isfinite(origin)) for points, step, origin in axes):
        raise ValueError("a gain map has no valid spacing")

    def operation(samples: np.ndarray, grid: _Grid) -> np.ndarray:
        gain = gains[..., min(grid.plane, planes - 1)]
        for axis, (points, step, origin) in enumerate(axes):
            if points > 1:
                centres = ((grid.rows, grid.columns)[axis] + 0.5) / grid.shape[axis]
                position = np.clip((centres - origin) / step, 0, points - 1)
                before = np.minimum(position.astype(int), points - 2)
                weight = np.expand_dims(position - before, 1 - axis).astype(np.float32)
                gain = gain.take(before, axis) + weight * np.diff(gain, axis=axis).take(
                    before, axis
                )
        return samples * gain

    return operation


def _parse_curve(code: int, data: bytes) -> _Operation:
    """Return the function of MapPolynomial or MapTable."""
    (size,) = struct.unpack_from(">I", data)
    if code == MAP_POLYNOMIAL:
        coefficients = _read_numbers(data, "f8", size + 1, 4)[::-1]
        return lambda samples, grid: np.polyval(coefficients, samples.clip(0, 1))
    table = _read_numbers(data, "u2", size, 4) / _MAX_TABLE_VALUE
    return lambda samples, grid: table.take(
        np.rint(samples * _MAX_TABLE_VALUE).astype(np.int32), mode="clip"
    )


def _parse_per_line(code: int, area: _Area, data: bytes) -> _Operation:
    """Return an offset or a gain that has one value for each row, or for each column."""
    values = _read_numbers(data, "f4", struct.unpack_from(">I", data)[0], 4)
    is_per_row = code in (DELTA_PER_ROW, SCALE_PER_ROW)
    rows, columns = (
        range(area.top, area.bottom, area.row_pitch),
        range(area.left, area.right, area.column_pitch),
    )
    lines = rows if is_per_row else columns
    if len(values) != len(lines):
        raise ValueError("an opcode has the wrong number of values")

    def operation(samples: np.ndarray, grid: _Grid) -> np.ndarray:
        positions = grid.rows[:, None] if is_per_row else grid.columns
        chosen = values[(positions - lines.start) // lines.step]
        return samples * chosen if code in LINE_SCALES else samples + chosen

    return operation


def _parse_bad_pixels(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2) points and the (n, 4) rectangles of FixBadPixelsList."""
    points, rectangles = struct.unpack_from(">4x2I", data)
    numbers = np.frombuffer(data, ">i4", 2 * points + 4 * rectangles, 12)
    return numbers[: 2 * points].reshape(-1, 2), numbers[2 * points :].reshape(-1, 4)


def bad_pixel_constants(opcodes: list[Opcode]) -> list[int]:
    """Return the stored values that mark a pixel as bad."""
    marks = (each for each in opcodes if each.code == FIX_BAD_PIXELS_CONSTANT)
    return [int.from_bytes(each.parameters[:4], "big") for each in marks]


def find_bad_pixels(opcodes: list[Opcode], stored: np.ndarray) -> np.ndarray:
    """Return which of the whole sensor's (height, width, samples) stored values are marked."""
    bad = np.isin(stored, bad_pixel_constants(opcodes))
    for opcode in opcodes:
        if opcode.code == FIX_BAD_PIXELS_LIST:
            points, rectangles = _parse_bad_pixels(opcode.parameters)
            inside = ((points >= 0) & (points < stored.shape[:2])).all(1)
            bad[tuple(points[inside].T)] = True
            for top, left, bottom, right in rectangles.clip(0):
                bad[top:bottom, left:right] = True
    return bad
