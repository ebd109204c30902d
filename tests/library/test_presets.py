"""How the presets follow the noise, and the search that tunes their constants."""

import shlex

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from benchmarks import tune
from pnlm.methods.blend import Blend
from pnlm.noise.psd import NoisePSD
from pnlm.options import Options
from pnlm.presets import build, constants
from pnlm.presets.context import LOW_NOISE, TYPICAL_NOISE, Context, noise_conditions
from pnlm.presets.groups import grouping_rounds
from pnlm.presets.scales import scale_count
from pnlm.tiles.regions import Box, FloatPlanes, Halo

TUNED_PRESETS = "fast", "balanced", "best"
GREY, COLOUR = data.camera()[60:156, 180:276], data.astronaut()[60:140, 180:260]


def add_noise(clean, sigma):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def psd_with_area(area):
    """Return a spectrum of variance 1 whose correlation area is `area`."""
    power = np.full((1, 32, 32), (32**2 - area) / (32**2 - 1))
    power[0, 0, 0] = area
    return NoisePSD(power)


def context_for(level=TYPICAL_NOISE, area=1.0, **options):
    psd = psd_with_area(area)
    conditions = noise_conditions(level, 1, psd, has_heavy_tails=False)
    return Context(Options(**options), psd, 1.0, np.array([False]), np.ones(1), conditions)


def stage_for(sigma, contrast, **options):
    psd, chroma = psd_with_area(1), np.array([False])
    noise = build.StabilisedNoise(psd, chroma, np.ones(1), sigma, contrast, False)
    return build.build_stage(Options(sigma=sigma, **options), noise)[0]


@pytest.mark.filterwarnings("ignore::pnlm.DenoiseWarning")  # The stated σ is wrong on purpose.
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("preset", TUNED_PRESETS)
def test_a_larger_sigma_is_never_rougher(preset, clean):
    image = add_noise(clean, 15)
    results = (pnlm.denoise(image, sigma, preset=preset) for sigma in np.geomspace(4, 80, 45))
    roughness = np.array([abs(np.diff(result, axis=1)).mean() for result in results])
    assert (roughness[1:] / roughness[:-1]).max() < 1.002
    assert roughness[-1] < roughness[0] / 3


@pytest.mark.parametrize("sigma", [5, 25, 60])
def test_each_preset_beats_the_cheaper_one_and_any_blur(sigma):
    clean = data.camera()[40:296, 120:376]  # On a small crop, chance decides the order at σ 60.
    image = add_noise(clean, sigma)
    blurred = max(pnlm.psnr(clean, gaussian_filter(image, s), 255) for s in np.arange(0.3, 3, 0.1))
    scores = [pnlm.psnr(clean, pnlm.denoise(image, sigma, preset=p), 255) for p in TUNED_PRESETS]
    assert blurred + 0.3 < scores[0] < scores[1] < scores[2]


@pytest.mark.parametrize("stack", ["planes", "volume", "time"])
@pytest.mark.parametrize("preset", TUNED_PRESETS)
def test_only_dominant_noise_widens_the_halo_and_no_contrast_gives_the_widest(preset, stack):
    blank, faint, *usual = (
        stage_for(10, c, preset=preset, stack=stack).halo for c in (0, 20, 30, 70, 200, 1e4)
    )
    assert len(set(usual)) == 1
    assert blank == faint and blank.planes == usual[0].planes and blank.pixels > usual[0].pixels


def test_similar_images_share_a_stage_and_others_do_not():
    assert stage_for(15, 200) is stage_for(15.1, 200.5)
    assert stage_for(15, 200) is not stage_for(30, 200)


def test_parameters_are_interpolated_in_the_logarithm_of_the_level():
    table = constants.SECOND_PASS
    low, typical = table.changes["low_noise"]["rho"], table.base.rho
    between = np.sqrt(LOW_NOISE * TYPICAL_NOISE)
    levels = 0, LOW_NOISE, between, TYPICAL_NOISE
    found = [context_for(level).resolve(table).rho for level in levels]
    assert found == pytest.approx([low, low, np.sqrt(low * typical), typical])


def test_parameters_move_gradually_from_white_to_correlated_noise():
    table = constants.WIENER
    found = [context_for(area=a).resolve(table).noise_scale for a in np.geomspace(1, 6, 100)]
    assert found[0] == table.base.noise_scale
    assert found[-1] == table.changes["correlated"]["noise_scale"]
    assert np.diff(np.log(found)).min() >= 0 and np.diff(np.log(found)).max() < 0.1


def test_rounds_run_from_the_first_to_the_last_on_different_grids():
    rounds = [stage.round for stage in grouping_rounds(context_for(preset="best"))]
    first, last = constants.ROUND.base, constants.ROUND.changes["last_round"]
    expected = np.geomspace(first.pilot_noise, last["pilot_noise"], len(rounds))
    assert [each.pilot_noise for each in rounds] == pytest.approx(expected)
    assert [each.phase for each in rounds] == [0, 2, 4]


@pytest.mark.parametrize(("preset", "counts"), [("fast", [1, 2, 2, 2]), ("balanced", [1, 2, 3, 4])])
def test_wider_correlation_gets_more_scales(preset, counts):
    assert [scale_count(context_for(area=area, preset=preset)) for area in (1, 4, 12, 30)] == counts


def test_blend_averages_an_estimate_with_its_refinement():
    def double(noisy, pilot, box, checkpoint):
        return FloatPlanes(2 * pilot.take(box), box)

    double.halo = Halo(0, 1)
    image = FloatPlanes(np.ones((1, 1, 6, 6), np.float32), Box((0, 0, 0), (1, 6, 6)))
    stage = Blend(double, double, fraction=0.25)
    assert stage.halo == Halo(0, 2)
    assert (stage(image, image, image.box, lambda: None).pixels == 0.25 * 2 + 0.75 * 4).all()


def test_the_names_in_the_tuning_example_resolve():
    example = next(line for line in tune.__doc__.splitlines() if "python -m" in line)
    names = tune.parse(shlex.split(example.replace("DATA", "."))[3:]).names
    assert {"ROUND.last_round.ridge", "WIENER.base.noise_scale"} < set(names)
    assert all(isinstance(tune.get_constant(name), float) for name in names)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("ROUNDS", "ROUND, "),
        ("ROUND.first", "choose from base, last_round"),
        ("MEANS_BLEND.rho", "leave that part out"),
        ("ROUND.base.step", "by hand"),
    ],
)
def test_tuning_explains_a_wrong_name(name, remedy, capsys):
    with pytest.raises(SystemExit, match="2"):
        tune.parse(["--data", ".", "best", "grey", name])
    message = capsys.readouterr().err.splitlines()[-1]
    assert name in message and remedy in message


def test_a_search_recovers_a_perturbed_constant():
    name = "FAST_PASS.base.rho"
    examples = [tune.Example(GREY, add_noise(GREY, 25), {"sigma": 25})]
    shipped, shipped_score = tune.get_constant(name), tune.mean_psnr(examples, "fast")
    try:
        tune.set_constant(name, 0.75 * shipped)
        assert tune.mean_psnr(examples, "fast") < shipped_score - 0.5
        assert (
            tune.search(lambda: tune.mean_psnr(examples, "fast"), [name], 3) > shipped_score - 0.05
        )
        assert tune.get_constant(name) == pytest.approx(shipped, rel=0.15)
    finally:
        tune.set_constant(name, shipped)
