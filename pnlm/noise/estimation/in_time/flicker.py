"""Finds the noise that a video codec has hidden.

A codec smooths each frame, so that little or no noise shows within one. The noise still shows as
flicker between frames, in the parts of the picture that do not move.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....tiles.dtypes import Limits, full_scale
from ...model import OPPONENT, NoiseModel, white
from ...psd import NoisePSD
from .. import spectra
from ..quantiles import quantile
from ..sample import SIDE, PatchSample, evenly_spaced

DEEPEST_VIDEO = 2**12 - 1  # Codecs store 8 to 12 bits.
FRAME_GAP = 15  # A codec repeats still areas for several frames, so distant frames are compared.
MOST_PAIRS = 3
STILL_FRACTION = 0.5  # The patches that change least, up to this fraction, are taken to be still.
LARGEST_FLICKER = 0.012  # A larger change, as a fraction of full scale, is motion after all.
# Noise that is new in each frame flickers by √2 times its σ. Only clearly more was hidden.
HIDDEN_RATIO = 1.6


def could_be_compressed(limits: Limits) -> bool:
    """Return whether samples with these limits may have come from a video codec."""
    return limits is not None and limits[1] <= DEEPEST_VIDEO


def frames_to_compare(frames: range) -> list[int]:
    """Return the numbers of a few pairs of frames, with the two of each pair in succession."""
    gap = min(FRAME_GAP, len(frames) - 1)
    windows = evenly_spaced(len(frames) // (gap + 1), MOST_PAIRS) if gap else []
    return [frames[window * (gap + 1) + step] for window in windows for step in (0, gap)]


def reveal_hidden_noise(
    model: NoiseModel, pairs: Sequence[tuple[PatchSample, PatchSample]]
) -> NoiseModel:
    """Return the flicker between frames if `model`, from single frames, does not explain it."""
    flickers = sorted((_flicker(*pair) for pair in pairs), key=lambda each: each.sigma)
    typical = flickers[len(flickers) // 2]
    return typical if typical.sigma > HIDDEN_RATIO * model.sigma else model


def _flicker(earlier: PatchSample, later: PatchSample) -> NoiseModel:
    """Model the changes in the still parts of two frames as noise. If none is still, σ is 0."""
    nothing = white(0.0, later.channels, "camera")
    differences = later.patches - earlier.patches
    is_picture = np.ptp(later.patches, axis=(2, 3)).any(0) & np.isfinite(differences).all((0, 2, 3))
    if not is_picture.any() or differences.shape[2:] != (SIDE, SIDE):
        return nothing
    differences = differences[:, is_picture]
    differences -= differences.mean((1, 2, 3), keepdims=True)
    changes = np.sqrt(np.square(differences).mean((0, 2, 3)))
    limit = float(quantile(changes, STILL_FRACTION))
    if not 0 < limit < LARGEST_FLICKER * full_scale(later.limits):
        return nothing
    coefficients = spectra.patch_dct(differences[:, changes <= limit])
    if nothing.opponent:
        coefficients = spectra.mix_channels(OPPONENT, coefficients)
    powers = spectra.group_means(np.square(coefficients).mean(1), spectra.BAND_MEMBERS).astype(
        float
    )
    variance = float(np.mean(NoisePSD.from_radial(powers).deviations ** 2))
    if not variance:
        return nothing
    relative_powers = tuple(map(tuple, (powers / variance).tolist()))
    return replace(nothing, sigma=math.sqrt(variance), spectra=relative_powers)
