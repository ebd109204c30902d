"""A sensor's 2 × 2 colour mosaic. Its four phases are denoised together, as four channels.

Nothing here depends on which phase has which colour.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .estimation.quantiles import median
from .estimation.sample import SIDE, PatchSample
from .regions import Box, Halo, PixelRegion

PHASES = 4
# The sum of the phases comes first. The other rows hold colour, and little detail.
ROTATION = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
# In a typical square, the pattern's power over what noise and detail alone would give, which is 1.
CLEAR_PATTERN = 12


def is_mosaic(sample: PatchSample) -> bool:
    """Whether a grey image alternates, in the way that a Bayer filter makes it."""
    if sample.channels > 1 or sample.patches.shape[2:] != (SIDE, SIDE):
        return False
    squares = sample.patches[0, :: max(sample.patches.shape[1] // 128, 1)].astype(float)
    signs = (-1.0) ** np.arange(SIDE - 2)
    alternating = np.convolve(signs, [1, -2, 1])  # blind to slopes
    alternating /= np.linalg.norm(alternating)
    even = np.full(SIDE, SIDE**-0.5)
    with np.errstate(all="ignore"):
        down = np.square(alternating @ squares @ even)
        across = np.square(even @ squares @ alternating)
        chequered = np.square(alternating @ squares @ alternating)
        # Stripes alone, as in interlaced video, are no mosaic.
        pattern = (chequered + 2 * np.minimum(down, across)) / 2
        steps = squares[:, 2:] - squares[:, :-2]
        within_a_phase = np.square(steps[..., 2:] - steps[..., :-2]).mean((1, 2)) / 4
        ratios = pattern / within_a_phase
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > len(squares) // 4 and bool(median(ratios) > CLEAR_PATTERN)


def sample_of_phases(sample: PatchSample) -> PatchSample:
    """The four phases as four grey planes, which all have the same noise."""
    _, _, h, w = sample.patches.shape
    grid = sample.patches[0].reshape(-1, sample.columns, h, w).swapaxes(1, 2)
    image = grid.reshape(-1, sample.columns * w)
    phases = np.moveaxis(_split(image[None]), -1, 0)[:, 0, ..., None]
    result = PatchSample.of(list(phases), sample.limits)
    return PatchSample(result.patches, result.limits, result.columns, has_places=False)


def reach_in_pixels(in_cells: Halo) -> Halo:
    """One more cell, for a tile that begins or ends in the middle of one."""
    return Halo(in_cells.planes, 2 * (in_cells.pixels + 1))


def denoised(
    source: PixelRegion, box: Box, denoise: Callable[[PixelRegion, Box, np.ndarray], None]
) -> np.ndarray:
    """Floats over `box`: the mean over the four pixels at which the cells can begin."""
    total = np.zeros((*box.shape, 1), np.result_type(source.pixels, np.float32))
    for dy, dx in np.ndindex(2, 2):
        moved = box.moved(dy, dx)
        cells = moved.halved()
        phases = np.empty((*cells.shape, PHASES), total.dtype)
        denoise(_as_phases(replace(source, origin=source.box.moved(dy, dx).start)), cells, phases)
        total += _interleaved(phases)[moved.slices(cells.doubled())] / PHASES
    return total


def _as_phases(source: PixelRegion) -> PixelRegion:
    cells = source.box.halved()
    before = [start % 2 for start in source.origin[1:]]
    sigma_map, hidden = source.sigma_map, source.hidden
    height, width = source.frame_size
    return PixelRegion(
        pixels=_split(source.pixels[..., 0], *before),
        sigma_map=None if sigma_map is None else _split(sigma_map, *before).min(-1),
        hidden=None if hidden is None else _split(hidden, *before).max(-1),
        origin=cells.start,
        frame=((height + 1) // 2, (width + 1) // 2),
        places=source.places,
    )


def _split(planes: np.ndarray, above: int = 0, left: int = 0) -> np.ndarray:
    """(z, y, x) as (z, y / 2, x / 2, 4). A cell that is cut short borrows from its neighbour."""
    depth, height, width = planes.shape
    margins = (0, 0), (above, (above + height) % 2), (left, (left + width) % 2)
    whole = np.pad(planes, margins, "reflect")
    cells = whole.reshape(depth, whole.shape[1] // 2, 2, whole.shape[2] // 2, 2)
    return cells.swapaxes(2, 3).reshape(depth, cells.shape[1], cells.shape[3], PHASES)


def _interleaved(phases: np.ndarray) -> np.ndarray:
    """(z, y, x, 4) as (z, 2y, 2x, 1)."""
    depth, height, width, _ = phases.shape
    cells = phases.reshape(depth, height, width, 2, 2).swapaxes(2, 3)
    return cells.reshape(depth, 2 * height, 2 * width, 1)
