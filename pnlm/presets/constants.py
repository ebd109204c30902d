"""The numbers that the tuner searches for, with their reasons, and the sizes that go with them.

The numbers depend on the noise, and on the image's contrast, fine colour and axes.
`benchmarks/tune.py` searches for them, with simulated noise on the training set. PSNR hardly
changes near the optimum, so two digits are enough. Windows are as large, and grids as fine, as the
time allows. No size depends on the level of noise. Only the number of scales does, so the halo is
largest for an image without contrast.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from ..methods.collaborative import GroupingRound
from ..methods.residual import Thresholds
from ..methods.wiener import WienerParameters

Parameters = TypeVar("Parameters")


class Tuned(Generic[Parameters]):
    """A stage's `base` parameters, and the values that replace them under each named condition.

    The base is for a grey image with typical white noise. The conditions `low_noise`, `high_noise`,
    `heavy_tails`, `last_round` and those that begin with `correlated` hold to a degree, and
    `multichannel`, `time` and `volume` either hold or do not.
    `presets.context.Context.resolve` interpolates.
    """

    def __init__(self, base: Parameters, **changes: dict[str, float]) -> None:
        self.base = base
        self.changes = changes


@dataclass(frozen=True)
class Pass:
    """The parameters of one pass of non-local means. Sizes are full widths in pixels."""

    patch: int
    search: int
    aggregation_size: int  # A pair's weight counts for a square this wide around each centre.
    rho: float  # This is the paper's ρ, the factor on σ in the χ² weight.
    sharpness: float  # The weight is raised to this power, so below 1 it admits more neighbours.
    centre: float  # A pixel's own weight is below the peak, so that it cannot dominate.
    guide_noise: float = 1.0  # The pilot gets this fraction of the noise back for matching,
    data_noise: float = 1.0  # and this fraction for averaging.


@dataclass(frozen=True)
class ChromaFactors:
    """How a chroma channel differs from luma, where the two have equally strong noise."""

    distance_gain: float  # Chroma is multiplied by this in the patch distance.
    wiener_noise: float  # The Wiener filter multiplies its noise power by this.


# ---- Non-local means

FAST_PASS = Tuned(
    Pass(patch=5, search=7, aggregation_size=3, rho=0.91, sharpness=0.4, centre=0.5),
    # Real camera images came out best with the χ² model's own scale.
    correlated={"rho": 1.0},
    # The other planes add neighbours, so a narrower search does. Every preset uses this pass in a
    # volume.
    time={"search": 5},
    volume={"search": 5, "rho": 0.95, "centre": 0.3},
)
# `balanced` begins with a wide patch in a narrow search. That result is only a pilot, so it is
# better smooth than detailed, and the pixel's own weight is small.
FIRST_PASS = Tuned(
    Pass(patch=7, search=7, aggregation_size=5, rho=0.95, sharpness=0.32, centre=0.05),
    # The weaker the noise, the more of a distance is due to content, so the weight must be wider.
    low_noise={"rho": 1.07, "sharpness": 0.16},
    # A faint source in strong noise has few true neighbours, and keeps its flux by its own weight.
    high_noise={"rho": 0.91, "centre": 0.3},
    # The pyramid's coarser scales do the work of the wide patch.
    correlated={"patch": 5, "aggregation_size": 3, "search": 5, "rho": 1.0, "centre": 0.3},
    # A grey image has no other channel to confirm a match, and gains 0.1 dB from more candidates.
    correlated_grey={"search": 7},
    # In a video, the other frames do the work of the wide patch.
    time={"patch": 5, "aggregation_size": 3, "rho": 0.9},
)
# The pilot guides a narrow patch in a wide search. It has little noise left, so ρ is small.
SECOND_PASS = Tuned(
    Pass(
        patch=3,
        search=15,
        aggregation_size=1,
        rho=0.24,
        sharpness=0.27,
        centre=0.3,
        guide_noise=0.28,
        data_noise=0.5,
    ),
    # The average of several frames is clean enough for a narrower search.
    time={"search": 9, "aggregation_size": 3, "rho": 0.2},
    # The pilot is nearly right under weak noise, so this pass changes it less.
    low_noise={"rho": 0.14, "data_noise": 0.3},
    # Strong noise misleads the matching more than it shows lost detail.
    high_noise={"guide_noise": 0.23},
    # A narrow patch of correlated noise looks like detail, so a match must be closer, and
    # hold over more pixels.
    correlated={"search": 9, "aggregation_size": 3, "rho": 0.17, "data_noise": 0.7},
    # A wide search gains more at the pyramid's coarse scales, and costs far less there.
    correlated_at_full_size={"search": 7},
    correlated_at_quarter_size={"search": 11},
)

# ---- Colour

# Chroma holds less detail than luma, so it counts less in the distance and is filtered harder.
# Correlated chroma noise forms blotches, which would mislead the matching.
CHROMA = Tuned(
    ChromaFactors(distance_gain=0.86, wiener_noise=2.0),
    correlated={"distance_gain": 0.2},
)
# A small pass of its own cleans chroma where luma found no match. Under correlated noise the
# pyramid does that instead.
CHROMA_PASS = Pass(patch=3, search=5, aggregation_size=1, rho=0.56, sharpness=0.2, centre=0.12)
# This pass smooths the chroma of a result at reduced sizes, where a blotch is a few pixels wide.
# Luma counts with the gain below in its distance, so that an object's outline stops it.
COLOUR_PASS = Pass(patch=3, search=5, aggregation_size=3, rho=0.3, sharpness=0.3, centre=1.0)
COLOUR_PASS_LUMA_GAIN = 0.3
# Against blotches, it runs after these further halvings of the pyramid's smallest scale.
BLOTCH_HALVINGS = range(1, 3)
# For a `chroma` above 1, it runs with a multiple of this ρ, after these halvings of the image.
EXTRA_COLOUR_RHO, EXTRA_COLOUR_HALVINGS = 0.2, range(3)

# ---- The Wiener filter and the residual test

# The pilot has lost some of the signal's power, so the filter assumes less noise than there is. A
# block's mean is already better in the pilot than in the noisy image, so it hardly changes.
WIENER = Tuned(
    WienerParameters(noise_scale=0.4, neighbours=0.01, blend=0.77, dc_blend=0.03),
    # A pilot that draws on other planes knows more than this 2-D filter, which must change it less.
    # In a video, half as many blocks then cost only 0.03 dB.
    time={"noise_scale": 0.6, "step": 4},
    volume={"noise_scale": 1.0, "pilot_shrinkage": 0.2, "blend": 0.4},
    # Correlated noise survives in the pilot and passes for signal. The pyramid corrects the
    # blocks' means, so they may change. A third fewer blocks cost under 0.01 dB.
    correlated={"noise_scale": 1.9, "neighbours": 0.1, "dc_blend": 0.4, "step": 3},
    correlated_at_full_size={"step": 4},
)
# Lower thresholds keep more of a faint star, and let more peaks of the noise through as false ones.
# These are a compromise between PSNR and what `benchmarks/keeping.py` shows. A camera's noise and
# sparse counts have heavier tails than a Gaussian.
RESIDUAL = Tuned(
    Thresholds(lower=4.0, upper=4.9, single_pixel_extra=0.7),
    heavy_tails={"lower": 5.2, "upper": 6.4, "single_pixel_extra": 0.2},
)
# Demosaicing spreads one bright sample into a spot of colour. So the thresholds are multiplied by
# this for chroma whose noise is coarse, unless the image has fine colour that would suffer.
COARSE_CHROMA_THRESHOLDS = 1.25

# ---- The pyramid

# Neighbours share part of correlated noise, so averaging them removes less than the χ² model
# expects. The strength grows by CORRELATION_BOOST × (1 − 1 / luma's area) ** BOOST_EXPONENT.
CORRELATION_BOOST, BOOST_EXPONENT = 0.62, 1.5
# The coarser scales are filtered this much harder, as blotches are what they are there to remove.
COARSE_STRENGTH = 1.1
# Luma takes this fraction of its low frequencies from the coarser scale, which errs in other
# places than the finer one. Chroma takes all of them.
COARSE_LUMA_BLEND = 0.85

# ---- Video

# Across frames, only a wide patch tells the same spot from one that looks like it. The frames are
# aligned, so nothing is searched.
TEMPORAL_PASS = Pass(patch=7, search=1, aggregation_size=7, rho=1.03, sharpness=0.66, centre=1.0)
# A faint event in one frame passes every patch's test, and shows only over a wider area. A false
# alarm costs little here, as the spatial stages follow, so these are lower than those of RESIDUAL.
EVENTS = Thresholds(lower=2.6, upper=3.8, single_pixel_extra=3.0)

# ---- Collaborative filtering

# The test's null hypothesis is a perfect match, but a group also gains from blocks that are merely
# alike, so the test is taken at a larger σ.
GROUP_RHO, GROUP_ALPHA = 4.0, 0.999
# The base is the first round. `presets.groups` sets each round's phase.
ROUND = Tuned(
    GroupingRound(
        step=6,
        radius=16,
        guide_noise=0.9,
        data_noise=0.7,
        pilot_noise=0.16,
        noise_scale=0.08,
        variance_floor=0.03,
        ridge=0.26,
        ridge_base=20.0,
        weight_offset=0.4,
        chroma=1.6,
        flat_variance=0.006,
    ),
    # The pilot improves with each round. It then needs less noise put back to show lost detail, its
    # faint coefficients can be trusted, a wider search finds true matches, and less of it changes.
    last_round={
        "radius": 24,
        "guide_noise": 0.4,
        "pilot_noise": 0.02,
        "noise_scale": 0.16,
        "variance_floor": 0.005,
        "ridge": 0.45,
        "ridge_base": 9.0,
        "blend": 0.75,
    },
    # Each channel costs time, so the grid is wider and more coefficients are simply averaged.
    multichannel={"step": 8, "variance_floor": 0.025},
    # Correlated noise survives in the pilot, so more of the pilot counts as noise.
    # A regression that is fitted to such noise draws worm-like streaks on plain surfaces, so next
    # to none is put back into the pilot, and the penalty is higher.
    correlated={
        "radius": 16,
        "guide_noise": 0.7,
        "noise_scale": 0.4,
        "variance_floor": 0.08,
        "data_noise": 0.75,
        "pilot_noise": 0.005,
        "ridge": 0.8,
    },
    # Other planes give a clean pilot and many candidates, so a narrow search does.
    time={"radius": 8, "blend": 0.82},
    volume={"step": 4, "radius": 5, "guide_noise": 0.2, "data_noise": 0.9, "blend": 0.9},
)
# Non-local means errs in other places than the groups, so this fraction of it is blended back in.
# In a volume it is too far behind them to help, and none is.
MEANS_BLEND = 0.12
