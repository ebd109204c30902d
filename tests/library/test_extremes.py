"""No value of one sample, and no pair of valid options, spoils a result or crashes a run."""

import itertools
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import as_bytes, grainy, noisy, rms, scene
from skimage import data

import pnlm
from pnlm.options import OptionError

CLEAN = data.camera()[::3, ::3][:160, :160].astype("f4")
IMAGE = noisy(CLEAN, 15).astype("f4")
LARGEST = float(np.finfo("f4").max)
EXTREMES = st.sampled_from([LARGEST, -LARGEST, 9.96921e36, 1e30, 1e12, -1e9, 1e6, 3e4, -9999.0])
PLACES = st.tuples(st.integers(0, 40), st.integers(0, 159))
FAR = np.s_[110:]


@settings(max_examples=40)
@given(
    EXTREMES | st.floats(width=32),
    PLACES,
    st.sampled_from([{}, {"sigma": 15}, {"noise": "poisson"}, {"noise": "speckle"}]),
    st.sampled_from(["fast", "balanced", "best", "paper"]),
)
def test_one_sample_spoils_no_other(value, place, noise, preset):
    spoilt = IMAGE.copy()
    spoilt[place] = value
    before, after = (pnlm.denoise(each, preset=preset, **noise) for each in (IMAGE, spoilt))
    after[place] = before[place]
    assert abs(after - before).max() < 100
    assert (
        abs(after - before)[FAR].max() < (1 if "sigma" in noise else 6)
        and rms(after[FAR], before[FAR]) < 0.4
    )


@given(
    EXTREMES.map(abs) | st.floats(0, allow_infinity=False), PLACES, st.sampled_from(["u1", "f4"])
)
def test_one_entry_of_a_map_spoils_no_other_pixel(value, place, dtype):
    image, sigmas = as_bytes(IMAGE).astype(dtype), np.full(IMAGE.shape, 15.0)
    before = pnlm.denoise(image, sigmas)
    sigmas[place] = value
    after = pnlm.denoise(image, sigmas)
    assert np.isfinite(after).all() and abs(1.0 * after - before)[FAR].max() <= 1


GREY = scene(40, 48)
KINDS = {
    "grey": as_bytes(noisy(GREY)),
    "colour": as_bytes(grainy(scene(40, 48, 3))),
    "counts": np.random.default_rng(0).poisson(GREY / 20).astype("u2"),
    "mosaic": np.rint(noisy(GREY * (1 + np.indices(GREY.shape).sum(0) % 2) * 8, 30)).astype("i4"),
    "stack": noisy(np.stack([GREY] * 5)).astype("f4"),
    "series": noisy(np.broadcast_to(GREY[:24, :24], (6, 5, 24, 24))),
    "holes": np.where(GREY > 180, np.nan, noisy(GREY)),
    "one row": noisy(GREY[:1]),
}
VALUES = {
    "sigma": [0, 1e-20, 20, "100%", 1e20],
    "noise": ["gaussian", "poisson", "camera", "speckle", "rician"],
    "preset": ["fast", "best", "paper"],
    "method": ["nlm", "pnlem", "pjsnlm", "pbm3d"],
    "patch_size": [1, 3],
    "search_size": [1, 3, 31],
    "rho": [1e-3, 1e3],
    "alpha": [1e-3, 1],
    "h": [1e-300, 1e300],
    "strength": [0, 1e-9, 1e3],
    "chroma": [0, 1e3],
    "stack": ["volume", "time", "series"],
    "frames": [1, 255],
    "impulses": [True],
    "dtype": ["uint8", "int64", "float16"],
    "mosaic": [True, False],
    "spacing": [(1e-6, 1, 1), (1e6, 1, 1)],
    "keep_grain": [0.3, 1],
    "noise_region": [np.s_[:20, :20]],
}


def pairs_of_options():
    """Yield each pair of values once, with a kind of image that is drawn for it."""
    random = np.random.default_rng(0)
    for (a, firsts), (b, seconds) in itertools.combinations(VALUES.items(), 2):
        for first, second in itertools.product(firsts, seconds):
            options = {a: first, b: second}
            kinds = (
                ["stack", "series"]
                if options.keys() & {"stack", "frames", "spacing"}
                else list(KINDS)
            )
            kinds = (
                ["grey", "mosaic", "counts"] if options.get("mosaic") and len(kinds) > 2 else kinds
            )
            yield str(random.choice(kinds)), options


def failure_of(kind, options):
    image = KINDS[kind]
    if "frames" in options:
        options = {"stack": "time"} | options
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pnlm.DenoiseWarning)
            warnings.simplefilter("error", RuntimeWarning)
            result = pnlm.denoise(image, threads=1, **options)
    except OptionError:
        return None
    except Exception as error:
        return repr(error)
    is_sound = result.shape == image.shape and np.isfinite(result[np.isfinite(image)]).all()
    return None if is_sound else "the result is not finite"


def test_any_pair_of_options_works_or_is_refused():
    """This takes every fifth pair, for speed. PNLM_EVERY_PAIR=1 takes them all."""
    chosen = itertools.islice(pairs_of_options(), 0, None, 1 if os.getenv("PNLM_EVERY_PAIR") else 5)
    assert [(*case, why) for case in chosen if (why := failure_of(*case))] == []


def test_impulses_and_grain_work_together_on_a_mosaic():
    assert failure_of("mosaic", {"mosaic": True, "impulses": True, "keep_grain": 0.3}) is None


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (noisy(GREY * 100), {"dtype": "uint8"}, "clipped or overflow"),
        (noisy(GREY - 300), {"dtype": "uint16", "strength": 0}, "clipped or overflow"),
        (noisy(GREY) * 1e3, {"dtype": "float16"}, "clipped or overflow"),
        (noisy(GREY) / 255, {"dtype": "uint8"}, "leaves only 2 level"),
        (noisy(GREY - 120), {"noise": "rician"}, "negative"),
        (
            KINDS["stack"],
            {"preset": "best", "stack": "volume", "search_size": 41},
            "can only narrow",
        ),
    ],
)
def test_what_destroys_values_or_has_no_effect_is_named(image, options, message):
    with pytest.warns(pnlm.DenoiseWarning, match=message):
        pnlm.denoise(image, **options)


def test_noise_beyond_black_is_no_reason_to_warn():
    with warnings.catch_warnings(action="error"):
        pnlm.denoise(noisy(np.clip(2 * GREY - 150, 0, 255), 20), 20, dtype="uint8")
