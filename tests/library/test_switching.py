"""The examples in docs/switching.md run, and do what the page says."""

import re
import shlex
import subprocess
from pathlib import Path

import cv2
import imageio_ffmpeg
import numpy as np
import pytest
from scenes import as_bytes, noisy, rms
from skimage import data
from skimage.restoration import denoise_nl_means

import pnlm

PAGE = (Path(__file__).parents[2] / "docs/switching.md").read_text("utf-8")
EVERYDAY, CLASSIC = re.findall(r"(?s)```python\n(.*?)```", PAGE)
FFMPEG, PNLM = map(shlex.split, re.search(r"(?s)```sh\n(.*?)\n```", PAGE)[1].splitlines())
IMPORTS, *PAIRS = EVERYDAY.split("\n\n")
GREY, BGR = data.camera()[100:228, 150:278], data.astronaut()[100:228, 150:278, ::-1]
IMAGES = {"image": as_bytes(noisy(GREY, 15)), "bgr": as_bytes(noisy(BGR, 15))}
INNER = np.s_[13:-13, 13:-13]


@pytest.mark.parametrize("pair", PAIRS, ids=[pair.splitlines()[0] for pair in PAIRS])
def test_each_replacement_is_cleaner(pair):
    exec(f"{IMPORTS}\n{pair}", names := dict(IMAGES))
    clean = BGR if names["after"].ndim == 3 else GREY
    assert rms(names["after"], clean) < 0.95 * rms(names["before"], clean)


def test_the_commands_and_the_classic_filter(cli):
    header = b"YUV4MPEG2 W128 H128 F25:1 Ip Cmono\nFRAME\n"
    Path("in.y4m").write_bytes(header + IMAGES["image"].tobytes())
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *FFMPEG[1:]], check=True, capture_output=True)
    cli(*PNLM[1:])
    before, after = (
        np.fromfile(name, np.uint8)[-GREY.size :].reshape(GREY.shape)
        for name in ("before.y4m", "after.y4m")
    )
    assert rms(after, GREY) < 0.95 * rms(before, GREY)

    exec(CLASSIC, names := IMAGES | {"pnlm": pnlm})
    opencv = cv2.fastNlMeansDenoising(IMAGES["image"], None, 15, 7, 21)
    scikit_image = denoise_nl_means(IMAGES["image"], 7, 10, 15, preserve_range=True)
    assert rms(names["same_as_opencv"][INNER], opencv[INNER]) < 0.7
    assert rms(names["same_as_ffmpeg"][INNER], before[INNER]) < 0.7
    assert rms(names["like_scikit_image"][INNER], scikit_image[INNER]) < 2.2
