"""Denoises Fujifilm's X-Trans mosaic, whose colour filters repeat every 6 × 6 pixels.

A mosaic is a grey image plus a pattern whose amplitude is the scene's chroma. Chroma has little
detail, so it is denoised at a third of the resolution, where each cell of 3 × 3 pixels gives one
colour. Subtracting its pattern leaves a grey image of the full resolution. That image still has the
sensor's white noise, because no sample was interpolated. It is denoised, and the pattern is added
back, so the result is again a mosaic.
"""

import numpy as np

from ..methods.stages import Chain, Checkpoint, Stage
from ..tiles.regions import Box, FloatPlanes, Halo, box_sums
from ..vst import transforms

# A shift is the row and the column of `PATTERN` at which an image begins.
Shift = tuple[int, int]

RED, GREEN, BLUE = range(3)
CELL, PERIOD = 3, 6
_CELL_COLOURS = np.array([[GREEN, BLUE, GREEN], [RED, GREEN, RED], [GREEN, BLUE, GREEN]])
PATTERN = np.block([[_CELL_COLOURS, _CELL_COLOURS.T], [_CELL_COLOURS.T, _CELL_COLOURS]])
# Any 3 × 3 window that is centred on a green pixel has this many red, green and blue pixels.
COUNTS = np.array([2, 5, 2])
# The cells of each grid begin at this row and column of the pattern, and are centred on green.
GRIDS = (0, 0), (1, 1), (2, 2)
# The rows give luma, red-blue and green-magenta from the sums of a cell's red, green and blue
# samples. If the samples have independent noise with a variance of 1, so do these three.
_CONTRASTS = np.array([[1, 1, 1], [1, 0, -1], [-5, 4, -5]])
TO_OPPONENT = (_CONTRASTS / np.sqrt(_CONTRASTS**2 @ COUNTS)[:, None]).astype(np.float32)
# Demosaicing turns the noise that is left into worms. So the grey image is denoised a little harder
# than a photo is, and then its fine detail is attenuated where it is fainter than `FAINT_DETAIL`.
LUMA_STRENGTH = 1.1
FAINT_DETAIL = 0.17  # This is a root mean square, in units of the noise's standard deviation.
BLUR_SIDE = 5  # Fine detail is what two box filters with this side remove.
ENERGY_SIDE = 7  # Its mean square is taken over a window with this side.
BLUR_HALO, ENERGY_HALO = Halo(0, 2 * (BLUR_SIDE // 2)), Halo(0, ENERGY_SIDE // 2)

NEIGHBOURS = 8  # An impulse is compared with this many of the nearest samples of its own colour.
NEIGHBOUR_RADIUS = 3  # They all lie within this many rows and columns.
IMPULSE_SIGMAS = 3  # An impulse differs from their median by their range plus this many σ.
# Around a real detail, the two strongest adjacent pixels have this fraction of its contrast.
LEAST_SPREAD = 0.2
ADJACENT = [at for at in np.ndindex(3, 3) if at != (1, 1)]
IMPULSE_HALO = Halo(0, NEIGHBOUR_RADIUS + 1)


def find_shift(colours: np.ndarray) -> Shift | None:
    """Return the shift of an image whose first (6, 6) colours are given, if they are X-Trans."""
    for y, x in np.ndindex(PERIOD, PERIOD):
        if np.array_equal(colours, np.roll(PATTERN, (-y, -x), (0, 1))):
            return y, x
    return None


class AttenuateFaintDetail:
    """The stage that smooths the pilot where its fine detail is weaker than `threshold`."""

    halo = BLUR_HALO.plus(ENERGY_HALO)

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        windows = box.grown(ENERGY_HALO)
        blurred = box_sums(box_sums(pilot.take(box.grown(self.halo)), BLUR_SIDE), BLUR_SIDE)
        detail = pilot.take(windows) - blurred / BLUR_SIDE**4
        energy = box_sums(np.square(detail), ENERGY_SIDE) / ENERGY_SIDE**2
        if noisy.variance is not None:
            energy /= np.maximum(noisy.variance[:, *box.slices(noisy.box)], 1e-12)
        faintness = 1 / (1 + np.square(energy / max(self.threshold**2, 1e-12)))
        return FloatPlanes(pilot.take(box) - faintness * detail[:, *box.slices(windows)], box)


class XTransStage:
    """The stage that denoises a stabilised mosaic, which has one channel.

    `grey` denoises one channel, and `colour` denoises luma and two channels of chroma. Both expect
    white noise. `strength` scales the threshold for faint detail.
    """

    def __init__(self, grey: Stage, colour: Stage, shift: Shift, strength: float) -> None:
        self.grey = Chain([grey, AttenuateFaintDetail(FAINT_DETAIL * strength)])
        self.colour, self.shift = colour, shift
        # Interpolation reads one more pixel, whose cell extends up to two pixels further.
        chroma_halo = Halo(colour.halo.planes, CELL * (colour.halo.pixels + 1))
        self.halo = self.grey.halo.plus(chroma_halo)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        needed = box.grown(self.grey.halo).within(noisy.box)
        pattern = FloatPlanes(self._chroma_pattern(noisy, needed, checkpoint), needed)
        variance = None if noisy.variance is None else noisy.variance[:, *needed.slices(noisy.box)]
        grey = FloatPlanes(noisy.take(needed) - pattern.pixels, needed, variance)
        return FloatPlanes(self.grey(grey, grey, box, checkpoint).pixels + pattern.take(box), box)

    def _chroma_pattern(self, noisy: FloatPlanes, box: Box, checkpoint: Checkpoint) -> np.ndarray:
        """Return what the denoised chroma adds to each sample over `box`, as (1, z, y, x).

        The results of the grids are averaged. Repeating each cell's value and then applying a
        3 × 3 box filter interpolates bilinearly between the centres of the cells.
        """
        padded = box.grown(Halo(0, CELL // 2))
        total = np.zeros((2, *padded.shape), np.float32)
        for row, column in GRIDS:
            offset = (self.shift[0] - row) % CELL, (self.shift[1] - column) % CELL
            cells = self._bin(noisy, offset)
            covering = _cells_of(padded, offset)
            wanted = covering.within(cells.box)
            chroma = self.colour(cells, cells, wanted, checkpoint).channels(slice(1, None))
            repeated = chroma.take(covering).repeat(CELL, -1).repeat(CELL, -2)
            total += repeated[:, *padded.slices(_pixels_of(covering, offset))]
        red_blue, green_magenta = box_sums(total, CELL) / (len(GRIDS) * CELL**2)
        weights = TO_OPPONENT[1:, _colours_over(box, self.shift)]
        return (weights[0] * red_blue + weights[1] * green_magenta)[None]

    def _bin(self, noisy: FloatPlanes, offset: Shift) -> FloatPlanes:
        """Return the luma and chroma (3, z, y / 3, x / 3) of the cells of one grid."""
        cells = _cells_of(noisy.box, offset)
        whole = _pixels_of(cells, offset)
        samples = _extend(noisy.pixels, noisy.box, whole)
        opponent = _sum_cells(samples * TO_OPPONENT[:, None, _colours_over(whole, self.shift)])
        if noisy.variance is None:
            return FloatPlanes(opponent, cells)
        variance = _sum_cells(_extend(noisy.variance, noisy.box, whole)) / CELL**2
        return FloatPlanes(opponent, cells, variance)


def _colours_over(box: Box, shift: Shift) -> np.ndarray:
    """Return the colour of each pixel in a box, as (y, x)."""
    rows, columns = (
        (np.arange(box.start[axis], box.stop[axis]) + shift[axis - 1]) % PERIOD for axis in (1, 2)
    )
    return PATTERN[rows][:, columns]


def _cells_of(box: Box, offset: Shift) -> Box:
    """Return the cells that a box touches, if the grid begins `offset` pixels before the image."""
    (z0, y0, x0), (z1, y1, x1) = box.moved(*offset)
    return Box((z0, y0 // CELL, x0 // CELL), (z1, -(-y1 // CELL), -(-x1 // CELL)))


def _pixels_of(cells: Box, offset: Shift) -> Box:
    """Return the pixels that a box of cells covers."""
    (z0, y0, x0), (z1, y1, x1) = cells
    return Box((z0, CELL * y0, CELL * x0), (z1, CELL * y1, CELL * x1)).moved(-offset[0], -offset[1])


def _sum_cells(values: np.ndarray) -> np.ndarray:
    """Sum (..., y, x) values over each cell, in an order that does not depend on the tile."""
    rows = values[..., ::CELL, :] + values[..., 1::CELL, :] + values[..., 2::CELL, :]
    return rows[..., ::CELL] + rows[..., 1::CELL] + rows[..., 2::CELL]


def _extend(values: np.ndarray, known: Box, box: Box) -> np.ndarray:
    """Extend (..., y, x) values from `known` to a slightly larger `box`.

    Each new sample is a copy of the one a period further in, since mirroring would mix the colours.
    """
    for axis in -2, -1:
        size = known.shape[axis]
        indices = np.arange(box.start[axis], box.stop[axis]) - known.start[axis]
        values = values.take(indices + PERIOD * (indices < 0) - PERIOD * (indices >= size), axis)
    return values


def remove_impulses(
    values: np.ndarray, box: Box, shift: Shift, transform: transforms.Transform
) -> np.ndarray:
    """Replace the impulses in float samples (1, z, y, x) that cover `box`.

    An impulse lies far outside the range of the nearest samples of its own colour. The lens spreads
    a star or a line over adjacent pixels, so a sample is spared if those deviate in the same way
    from their own colours.
    """
    ranked = _nearest_of_same_colour(values, box, shift)
    ranked.sort(-1)
    # One more impulse may be among the neighbours, so their extremes are not used.
    low, high = ranked[..., 1], ranked[..., -2]
    median = (ranked[..., NEIGHBOURS // 2 - 1] + ranked[..., NEIGHBOURS // 2]) / 2
    detail = values - median
    expected = high - low + IMPULSE_SIGMAS * transform.noise_std(median)
    padded = np.pad(detail, [(0, 0), (0, 0), (1, 1), (1, 1)])
    _, height, width = box.shape
    sides = [padded[..., y : y + height, x : x + width] for y, x in ADJACENT]
    support = np.sort(np.sign(detail) * sides, axis=0)[-2:].mean(0)
    is_impulse = (abs(detail) > expected) & (support < LEAST_SPREAD * abs(detail))
    return np.where(is_impulse, median, values)


def _nearest_of_same_colour(values: np.ndarray, box: Box, shift: Shift) -> np.ndarray:
    """Return each sample's nearest neighbours of its own colour, as (..., y, x, NEIGHBOURS)."""
    outer = box.grown(Halo(0, NEIGHBOUR_RADIUS))
    padded, colours = _extend(values, box, outer), _colours_over(outer, shift)
    side = 2 * NEIGHBOUR_RADIUS + 1
    by_distance = sorted(
        np.ndindex(side, side), key=lambda at: np.square(np.subtract(at, NEIGHBOUR_RADIUS)).sum()
    )
    (centre_y, centre_x), (_, height, width) = by_distance.pop(0), box.shape
    nearest = np.empty((*values.shape, NEIGHBOURS), values.dtype)
    for y, x in np.ndindex(PERIOD, PERIOD):
        own = colours[y + centre_y, x + centre_x]
        alike = [(dy, dx) for dy, dx in by_distance if colours[y + dy, x + dx] == own]
        for index, (dy, dx) in enumerate(alike[:NEIGHBOURS]):
            shifted = padded[..., dy : dy + height, dx : dx + width]
            nearest[..., y::PERIOD, x::PERIOD, index] = shifted[..., y::PERIOD, x::PERIOD]
    return nearest
