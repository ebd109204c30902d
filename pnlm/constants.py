"""Every tuned number, with its reason. `recipes` builds the stages from them.

They are rules of the noise alone: its level against the image's contrast, and the correlation_area
of its
grain. `benchmarks/tune.py` searches for them, with simulated noise on the album for fitting. Sizes
and steps are as large as the time allows. RESIDUAL, MIX and COARSE's chroma gain are compromises
between PSNR and what `benchmarks/keeping.py` and drawings show.
"""

from dataclasses import dataclass

from .methods.anchor import Mix
from .methods.collaborative import GroupingRound
from .methods.residual import Thresholds
from .methods.wiener import WienerParameters


@dataclass(frozen=True)
class Pass:
    """One pass of PNLM. `estimators.Mean` and `weights.clamp_below_mode` explain the terms."""

    patch: int
    search: int
    aggregation_size: int
    rho: float
    sharpness: float
    centre: float = 0.3
    guide_noise: float = 1.0
    data_noise: float = 1.0


@dataclass(frozen=True)
class Colour:
    """How colour differs from grey, under noise without coarse grain."""

    chroma_gain: float  # chroma's say in the distance, where its noise is as strong as luma's
    first_rho: float  # factors on the passes' ρ: with more terms, the test is sharper
    second_rho: float
    chroma_knee: float  # the factor on Wiener's noise_scale in chroma


@dataclass(frozen=True)
class Coarse:
    """Neighbours share part of a grain, so averaging them removes less than the laws expect."""

    boost: float  # the most that the strength grows by, with luma's correlation_area
    below: float  # the factor on it under the finest scale
    luma_share: float  # of luma's low frequencies that are taken from the coarser scale
    chroma_gain: float  # chroma's say in the distance, where its noise is as strong as luma's


# Each level of noise reaches up to this σ over contrast, and beyond them it is "heavy". Noise with
# coarse grain is "grainy", whatever its level.
LEVELS = {"light": 0.06, "medium": 0.115, "strong": 0.2}
# Thresholds on correlation_area, the pixels that one grain covers.
GRAINY, ONE_HALVING, TWO_HALVINGS = 2.5, 1.6, 12
COARSE = Coarse(boost=0.54, below=1.3, luma_share=0.47, chroma_gain=0.2)

# The probability kept between the critical values. What lies beyond them has next to no weight.
ALPHA = 0.9999
PAPER_ALPHA = 1.0  # docs/reproduction.md says why
PAPER_PATCH, PAPER_SEARCH = 7, 21
QUICK_PATCH, QUICK_SEARCH = 5, 7  # for the paper's methods under `fast`, and in volumes
NLEM_H = 100 / 49  # h = (10σ)² at patch 7, as the median method's authors set it; per patch pixel

# `balanced` begins with a wide patch in a narrow search, whose result guides a narrow patch in a
# wide search. The levels stay close to each other, or a larger σ could give a noisier result.
FIRST_PASS = {
    "light": Pass(patch=5, search=7, aggregation_size=3, rho=1.1, sharpness=0.3),
    "medium": Pass(patch=5, search=7, aggregation_size=3, rho=1.0, sharpness=0.23),
    "strong": Pass(patch=7, search=7, aggregation_size=5, rho=0.95, sharpness=0.32, centre=0.074),
    "heavy": Pass(patch=7, search=7, aggregation_size=5, rho=0.91, sharpness=0.37),
    "grainy": Pass(patch=5, search=7, aggregation_size=3, rho=1.0, sharpness=0.3),
}
SECOND_PASS = {
    "light": Pass(
        patch=3,
        search=13,
        aggregation_size=3,
        rho=0.15,
        sharpness=0.25,
        guide_noise=0.26,
        data_noise=0.2,
        centre=0.28,
    ),
    "medium": Pass(
        patch=3,
        search=13,
        aggregation_size=3,
        rho=0.29,
        sharpness=0.28,
        guide_noise=0.29,
        data_noise=1.0,
        centre=0.3,
    ),
    "strong": Pass(
        patch=3,
        search=15,
        aggregation_size=1,
        rho=0.23,
        sharpness=0.27,
        guide_noise=0.28,
        data_noise=0.48,
        centre=0.14,
    ),
    "heavy": Pass(
        patch=3,
        search=15,
        aggregation_size=1,
        rho=0.24,
        sharpness=0.27,
        guide_noise=0.23,
        data_noise=0.55,
        centre=0.3,
    ),
    "grainy": Pass(
        patch=3,
        search=13,
        aggregation_size=3,
        rho=0.14,
        sharpness=0.24,
        guide_noise=0.3,
        data_noise=0.6,
    ),
}
WIENER = {
    "white": WienerParameters(
        noise_scale=0.41, neighbours=0.0098, pilot_shrinkage=1.0, blend=0.74, dc_blend=0.022
    ),
    "time": WienerParameters(
        noise_scale=0.6, neighbours=0.035, pilot_shrinkage=0.75, blend=0.68, dc_blend=0.05
    ),
    "volume": WienerParameters(
        noise_scale=1.0, neighbours=0.09, pilot_shrinkage=0.2, blend=0.4, dc_blend=0.05
    ),
    "grainy": WienerParameters(
        noise_scale=1.7, neighbours=0.05, pilot_shrinkage=1.0, blend=0.8, dc_blend=0.8
    ),
}
FAST_PASS = {
    "light": Pass(patch=5, search=5, aggregation_size=3, rho=0.91, sharpness=0.4, centre=0.7),
    "medium": Pass(patch=5, search=7, aggregation_size=3, rho=0.91, sharpness=0.4, centre=0.55),
    "strong": Pass(patch=5, search=7, aggregation_size=3, rho=0.91, sharpness=0.4, centre=0.5),
    "heavy": Pass(patch=5, search=7, aggregation_size=3, rho=0.91, sharpness=0.4, centre=0.4),
    "grainy": Pass(patch=5, search=7, aggregation_size=3, rho=1.0, sharpness=0.4, centre=0.5),
}
# Chroma holds less detail than luma, so it has less say in the distance, and a pass of its own
# cleans it where luma had no match. Coarse grain has the pyramid for that.
COLOUR = Colour(chroma_gain=0.86, first_rho=1.0, second_rho=1.1, chroma_knee=2.0)
CHROMA_PASS = Pass(patch=3, search=5, aggregation_size=1, rho=0.56, sharpness=0.2, centre=0.12)
COLOUR_SEARCH_CUT = 2  # from the last search's width, which pays for the chroma pass

# In a volume the other planes add neighbours, so a narrower search does.
VOLUME_PASS = Pass(patch=5, search=5, aggregation_size=3, rho=0.95, sharpness=0.4)
# Across frames, only a wide patch tells the same spot from one that looks like it. Their average
# is clean enough for a narrower search.
FRAMES = 9
TIME = {
    "merge": Pass(patch=9, search=1, aggregation_size=7, rho=1.0, sharpness=0.64),
    "first": Pass(patch=7, search=7, aggregation_size=5, rho=1.0, sharpness=0.3, centre=0.1),
    "second": Pass(
        patch=3,
        search=13,
        aggregation_size=3,
        rho=0.18,
        sharpness=0.28,
        guide_noise=0.24,
        data_noise=0.5,
        centre=0.3,
    ),
}
TIME_DECAY = 1.05  # see `temporal.Temporal`

# Lower bounds keep more of a faint star, and let more peaks of the noise through as false ones.
# A camera's grain and sparse counts have heavier tails than a Gaussian.
RESIDUAL = {
    "gaussian": Thresholds(lower=4.0, upper=4.9, single_pixel_extra=0.7),
    "heavy": Thresholds(lower=5.2, upper=6.4, single_pixel_extra=0.2),
}

# The test's null hypothesis is a perfect match, but a group also gains from blocks that are merely
# alike, so it is taken at a larger σ.
GROUP_RHO, GROUP_ALPHA = 4.0, 0.999
ROUNDS = {
    "grey_1": GroupingRound(
        step=6,
        phase=0,
        radius=16,
        guide_noise=0.88,
        data_noise=0.76,
        pilot_noise=0.16,
        noise_scale=0.079,
        floor=0.03,
        ridge=0.26,
        ridge_base=20.0,
        weight_offset=0.6,
        blend=0.97,
    ),
    "grey_2": GroupingRound(
        step=6,
        phase=3,
        radius=16,
        guide_noise=0.68,
        data_noise=0.72,
        pilot_noise=0.083,
        noise_scale=0.098,
        floor=0.015,
        ridge=0.32,
        ridge_base=14.0,
        weight_offset=0.4,
        blend=0.97,
    ),
    "grey_3": GroupingRound(
        step=6,
        phase=1,
        radius=24,
        guide_noise=0.51,
        data_noise=0.66,
        pilot_noise=0.041,
        noise_scale=0.12,
        floor=0.008,
        ridge=0.39,
        ridge_base=11.0,
        weight_offset=0.3,
        blend=0.92,
    ),
    "grey_4": GroupingRound(
        step=5,
        phase=4,
        radius=24,
        guide_noise=0.38,
        data_noise=0.68,
        pilot_noise=0.02,
        noise_scale=0.18,
        floor=0.005,
        ridge=0.52,
        ridge_base=9.2,
        weight_offset=0.3,
        blend=0.75,
    ),
    "colour_1": GroupingRound(
        step=8,
        phase=0,
        radius=16,
        guide_noise=0.85,
        data_noise=0.79,
        pilot_noise=0.2,
        noise_scale=0.075,
        floor=0.037,
        ridge=0.41,
        ridge_base=11.0,
        weight_offset=0.6,
        blend=1.0,
        chroma=1.8,
    ),
    "colour_2": GroupingRound(
        step=8,
        phase=4,
        radius=16,
        guide_noise=0.77,
        data_noise=0.62,
        pilot_noise=0.076,
        noise_scale=0.14,
        floor=0.021,
        ridge=0.39,
        ridge_base=5.7,
        weight_offset=0.51,
        blend=0.91,
        chroma=1.8,
    ),
    "colour_3": GroupingRound(
        step=8,
        phase=2,
        radius=24,
        guide_noise=0.46,
        data_noise=0.59,
        pilot_noise=0.021,
        noise_scale=0.12,
        floor=0.022,
        ridge=0.44,
        ridge_base=4.7,
        weight_offset=0.5,
        blend=0.58,
        chroma=1.8,
    ),
    "grainy_1": GroupingRound(
        step=8,
        phase=0,
        radius=16,
        guide_noise=1.0,
        data_noise=1.0,
        pilot_noise=0.082,
        noise_scale=0.34,
        floor=0.047,
        ridge=0.37,
        ridge_base=12.0,
        weight_offset=1.1,
        blend=1.0,
        chroma=2.0,
    ),
    "grainy_2": GroupingRound(
        step=8,
        phase=4,
        radius=16,
        guide_noise=0.81,
        data_noise=0.5,
        pilot_noise=0.035,
        noise_scale=0.43,
        floor=0.035,
        ridge=0.26,
        ridge_base=7.4,
        weight_offset=1.1,
        blend=1.0,
        chroma=1.7,
    ),
    "time": GroupingRound(
        step=5,
        phase=0,
        radius=8,
        guide_noise=0.16,
        data_noise=0.8,
        pilot_noise=0.014,
        noise_scale=0.075,
        floor=0.021,
        ridge=0.31,
        ridge_base=8.0,
        weight_offset=0.24,
        blend=0.7,
    ),
    "volume": GroupingRound(
        step=4,
        phase=0,
        radius=5,
        guide_noise=0.2,
        data_noise=1.0,
        pilot_noise=0.05,
        noise_scale=0.3,
        floor=0.01,
        ridge=0.5,
        ridge_base=8.0,
        weight_offset=1.0,
        blend=0.9,
    ),
}
# One more round gains more than a finer grid does. Colour costs the most, so its grid is widest.
SEQUENCES = {
    "grey": ("grey_1", "grey_2", "grey_3", "grey_4"),
    "colour": ("colour_1", "colour_2", "colour_3"),
    "grainy": ("grainy_1", "grainy_2"),
    "volume": ("volume",),
    "time": ("time",),
}
MIX = {
    "white": Mix(blend=0.12, drawn=0.15, photographed=0.27),
    "grainy": Mix(blend=0.12, drawn=0.1, photographed=0.2),
    "volume": Mix(blend=0.02, drawn=0.1, photographed=0.2),
}
SCALES_WITH_GROUPS = 2  # of the pyramid; a third would double the tiles' margins
GROUP_PLANES = {"volume": 5, "time": 3}  # each way
