"""Denoises a sensor's 2 × 2 colour mosaic, such as Bayer's.

The four positions in a 2 × 2 cell are its phases. They are denoised together, as the four channels
of an image of half the size. Nothing here depends on which phase has which colour.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..noise.estimation.quantiles import median
from ..noise.estimation.sample import SIDE, PatchSample
from ..tiles.regions import Box, Halo, PixelBlock

PHASES = 4
# The sum of the phases comes first. The other rows hold colour, and little detail.
ROTATION = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
# In the median patch of a mosaic, the pattern has this many times the power of noise and detail.
CLEAR_PATTERN = 12
_PHASE_STEP = np.eye(SIDE)[2:] - np.eye(SIDE)[:-2]  # This subtracts neighbours of one phase.


def is_mosaic(sample: PatchSample) -> bool:
    """Return whether a grey image has the chequered pattern that a Bayer filter gives it."""
    if sample.channels > 1 or sample.patches.shape[2:] != (SIDE, SIDE):
        return False
    patches = sample.patches[0, :: max(sample.patches.shape[1] // 128, 1)].astype(float)
    signs = (-1.0) ** np.arange(SIDE - 2)
    alternating = np.convolve(signs, [1, -2, 1])  # The second difference ignores slopes.
    alternating /= np.linalg.norm(alternating)
    even = np.full(SIDE, SIDE**-0.5)
    with np.errstate(all="ignore"):
        down = np.square(alternating @ patches @ even)
        across = np.square(even @ patches @ alternating)
        chequered = np.square(alternating @ patches @ alternating)
        # Stripes alone, as in interlaced video, are no mosaic.
        pattern = (chequered + 2 * np.minimum(down, across)) / 2
        steps = _PHASE_STEP @ patches @ _PHASE_STEP.T
        within_a_phase = np.einsum("nyx,nyx->n", steps, steps) / (4 * steps[0].size)
        ratios = pattern / within_a_phase
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > len(patches) // 4 and bool(median(ratios) > CLEAR_PATTERN)


def sample_of_phases(sample: PatchSample) -> PatchSample:
    """Return the four phases as four grey planes. They all have the same noise."""
    phases = _split(sample.as_image()[None, ..., 0])[0]
    planes = [phases[..., phase, None] for phase in range(PHASES)]
    return replace(PatchSample.of(planes, sample.limits), planes=1, placement=None)


def without_pattern(sample: PatchSample) -> PatchSample:
    """Return a mosaic's sample as a grey image, in which a patch's four phases have equal means.

    In one phase alone, fine texture is aliased and looks like white noise. At the full size, little
    but noise is left at the highest frequencies. Its variance is linear in the brightness, so the
    mean of the phases has the same variance function as each. Saturated samples become missing.
    """
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return sample
    cells = sample.patches.reshape(-1, SIDE // 2, 2, SIDE // 2, 2)
    is_known = np.isfinite(cells) & (cells < sample.limits[1] if sample.limits else True)
    with np.errstate(all="ignore"):
        means = np.where(is_known, cells, 0).sum((1, 3), keepdims=True) / is_known.sum(
            (1, 3), cells.dtype, keepdims=True
        )
        levelled = np.where(is_known, cells - means + means.mean((2, 4), keepdims=True), np.nan)
    patches = levelled.reshape(sample.patches.shape)
    return replace(sample, patches=patches, placement=None, is_sensor_data=True)


def halo_in_pixels(in_cells: Halo) -> Halo:
    """Convert a halo from cells to pixels, with one more cell for a tile that ends inside one."""
    return Halo(in_cells.planes, 2 * (in_cells.pixels + 1))


def denoise_phases(
    noisy: PixelBlock, box: Box, denoise: Callable[[PixelBlock, Box, np.ndarray], None]
) -> np.ndarray:
    """Return the result over `box` as floats (z, y, x, 1).

    The cells can begin at any of four pixels, and the results of these four grids are averaged.
    `denoise` fills its last argument with the result over a box of an image with four channels.
    """
    total = np.zeros((*box.shape, 1), np.result_type(noisy.pixels, np.float32))
    for dy, dx in np.ndindex(2, 2):
        moved = box.moved(dy, dx)
        cells = moved.halved()
        phases = np.empty((*cells.shape, PHASES), total.dtype)
        denoise(_as_phases(replace(noisy, origin=noisy.box.moved(dy, dx).start)), cells, phases)
        total += _interleave(phases)[moved.slices(cells.doubled())] / PHASES
    return total


def _as_phases(noisy: PixelBlock) -> PixelBlock:
    """Return a grey region as a region of half the size with four channels."""
    before = [start % 2 for start in noisy.origin[1:]]
    sigma_map, mask = noisy.sigma_map, noisy.mask
    height, width = noisy.frame_size
    return PixelBlock(
        pixels=_split(noisy.pixels[..., 0], *before),
        sigma_map=None if sigma_map is None else _split(sigma_map, *before).min(-1),
        mask=None if mask is None else _split(mask[..., 0], *before),
        origin=noisy.box.halved().start,
        image_size=((height + 1) // 2, (width + 1) // 2),
        stack_positions=noisy.stack_positions,
    )


def _split(planes: np.ndarray, above: int = 0, left: int = 0) -> np.ndarray:
    """Rearrange (z, y, x) as (z, y / 2, x / 2, 4). An incomplete cell is filled by mirroring."""
    depth, height, width = planes.shape
    padding = (0, 0), (above, (above + height) % 2), (left, (left + width) % 2)
    whole = np.pad(planes, padding, "reflect")
    cells = whole.reshape(depth, whole.shape[1] // 2, 2, whole.shape[2] // 2, 2)
    return cells.swapaxes(2, 3).reshape(depth, cells.shape[1], cells.shape[3], PHASES)


def _interleave(phases: np.ndarray) -> np.ndarray:
    """Rearrange (z, y, x, 4) as (z, 2y, 2x, 1)."""
    depth, height, width, _ = phases.shape
    cells = phases.reshape(depth, height, width, 2, 2).swapaxes(2, 3)
    return cells.reshape(depth, 2 * height, 2 * width, 1)
