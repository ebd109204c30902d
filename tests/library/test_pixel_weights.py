"""The weights that are shown for one pixel are those that the kernel uses."""

import json

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scenes import as_bytes, noisy, scene
from scipy import stats

import pnlm

GREY, COLOUR = noisy(scene(40, 48), 20), noisy(scene(40, 48, 3), 20)


@given(
    st.sampled_from([GREY, COLOUR, GREY[:3, :5]]),
    st.tuples(st.floats(0, 1), st.floats(0, 1)),
    st.sampled_from(
        [
            {},
            {"alpha": 0.9},
            {"rho": 1.3, "alpha": 0.999},
            {"method": "nlm"},
            {"method": "nlm", "h": 9000},
        ]
    ),
    st.sampled_from([{}, {"patch_size": 3, "search_size": 9}]),
)
def test_the_weights_reproduce_the_kernels_value(image, place, weight, sizes):
    y, x = (
        round(fraction * (size - 1)) for fraction, size in zip(place, image.shape, strict=False)
    )
    pixel = pnlm.pixel_weights(image, (y, x), 20, **weight, **sizes)
    radius = len(pixel.weights) // 2
    padded = np.pad(np.atleast_3d(image), [(radius, radius)] * 2 + [(0, 0)], "symmetric")
    mean = np.tensordot(pixel.weights, padded[y : y + 2 * radius + 1, x : x + 2 * radius + 1])
    kernel = pnlm.denoise(image, 20, preset="paper", **weight, **sizes)[y, x]
    assert np.allclose(mean, kernel, atol=0.02, rtol=0) and np.allclose(pixel.value, mean)


def test_the_distances_and_the_test_follow_the_paper():
    pixel = pnlm.pixel_weights(GREY, (20, 22), 20, alpha=0.9)
    for dy, dx in naive.offsets(21):
        D = np.square(GREY[17:24, 19:26] - GREY[17 + dy : 24 + dy, 19 + dx : 26 + dx]).sum() / 800
        _, gamma, eta = naive.distance_distribution((dy, dx), 7, 1)
        low, high = stats.chi2.interval(0.9, eta)
        assert pixel.distances[10 + dy, 10 + dx] == pytest.approx(D)
        assert pixel.rejected[10 + dy, 10 + dx] == (any((dy, dx)) and not low <= D / gamma <= high)
    assert pixel.rejected.any() and not pixel.weights[pixel.rejected].any()
    assert pnlm.pixel_weights(
        np.ones((9, 9)), (4, 4), 1, method="nlm"
    ).effective_samples == pytest.approx(441)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GREY, (40, 0), 20), "outside"),
        ((GREY, (-1, 0), 20), "outside"),
        ((GREY, (0, 0), 0), "above 0"),
        ((np.stack([GREY] * 5), (0, 0), 20), "one plane"),
        ((GREY * np.nan, (0, 0), 20), "NaN"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pnlm.pixel_weights(*arguments)


def test_the_command_counts_in_the_picture_as_it_is_shown(cli):
    (exif := Image.Exif())[274] = 6
    Image.fromarray(image := as_bytes(COLOUR)).save("in.png", exif=exif)
    facts = json.loads(
        cli("weights", "in.png", "w.png", "--at", "5,44", "--sigma", 20, "--json").out
    )
    for method, numbers in facts["by_method"].items():
        pixel = pnlm.pixel_weights(np.rot90(image, -1), (44, 5), 20, method=method)
        assert np.allclose(numbers["weights"], pixel.weights)
    assert facts["weights"] == facts["by_method"]["pnlm"]["weights"]
    with Image.open("w.png") as picture:
        assert picture.width > 1000
    assert "(measured)" in cli("weights", "in.png", "--at", "5,44").out
    assert "lies outside its 40 × 48" in cli("weights", "in.png", "--at", "44,5", code=1).err
