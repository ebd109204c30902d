"""The random chains of edits, and the reference and the figures of their benchmark."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import best_blur_error, grainy, noisy, rms, scene

from benchmarks import chains, informed
from simulator.chains import SOURCES, draw_chain
from simulator.edits import EDITS, SMALLEST_SIDE, Pair
from simulator.photos import PhotoSet

PHOTOS = PhotoSet.validation_images(None)
CLEAN = np.rint(scene(192, 192, 3))
REAL = [(np.rint(scene(300, 280)), noisy(scene(300, 280)))]
LOSSY = {"JPEG", "brightened", "palette"}


def draw(seed):
    return draw_chain(np.random.default_rng(seed), PHOTOS, REAL)


@given(st.integers(0, 2**32))
def test_a_chain_is_a_file_that_its_seed_decides(seed):
    chain = draw(seed)
    assert np.array_equal(chain.noisy, draw(seed).noisy) and np.isfinite(chain.clean).all()
    assert chain.clean.shape == chain.noisy.shape and len(chain.noisy) >= SMALLEST_SIDE
    assert len(chain.edits) <= 4 and 1 <= chain.zoom <= 4


def test_every_source_and_edit_occurs():
    drawn = {kind for chain in map(draw, range(100)) for kind in (chain.source, *chain.edits)}
    assert drawn == {*SOURCES, *EDITS, "collage"}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_changes_the_noisy_picture_and_only_a_lossy_one_adds_error(name):
    def edit(image):
        return EDITS[name](np.random.default_rng(1), Pair(CLEAN, image).stored()).stored()

    assert not np.array_equal(edit(noisy(CLEAN)).noisy, Pair(CLEAN, noisy(CLEAN)).stored().noisy)
    from_clean = edit(CLEAN)  # An earlier denoiser finds no noise in it, and changes nothing.
    assert (abs(from_clean.noisy - from_clean.clean).max() > 0.5) == (name in LOSSY)


def test_the_true_model_has_the_noises_level_and_spectrum():
    white, coarse = (informed.true_model(each(0 * CLEAN, 10)) for each in (noisy, grainy))
    assert white.sigma == pytest.approx(10, 0.02) and np.allclose(white.spectra, 1, atol=0.2)
    assert coarse.spectra[0][0] > 100 * coarse.spectra[0][-1]


def test_the_reference_beats_any_blur_and_keeps_a_clean_part():
    image = Pair(CLEAN, np.hstack([grainy(CLEAN)[:, :96], CLEAN[:, 96:]])).stored().noisy
    results = list(informed.informed_results(CLEAN, image))
    assert min(rms(result, CLEAN) for result in results) < 0.8 * best_blur_error(image, CLEAN)
    assert all(np.array_equal(result[:, 120:], CLEAN[:, 120:]) for result in results)


def test_the_three_figures():
    gains, references = np.array([-0.4, -0.2, 1.4, 5.0]), np.array([0.0, 1.0, 3.0, 4.0])
    expected = {"harmed, %": 25, "under half the gain, %": 50, "shortfall, dB": 3.2 / 4}
    assert chains.figures(gains, references) == pytest.approx(expected)
