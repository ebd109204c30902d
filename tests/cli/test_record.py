"""pnlm says what ran: with -v, in the report and in the output file itself."""

import json
import subprocess
from pathlib import Path

import imageio.v3 as iio
import imageio_ffmpeg
import numpy as np
import pytest
from lxml import etree
from PIL import Image
from scenes import as_bytes, grainy, noisy, photo, scene

import pnlm
from pnlm_cli.formats.metadata.record import find_settings
from pnlm_cli.jobs import batch
from pnlm_cli.messages.errors import UserError
from pnlm_cli.read.opening import open_picture

GREY = as_bytes(noisy(scene(64, 64), 10))
FAST = "--preset", "fast", "--sigma", 10
WITH_A_PLACE = "png", "jpg", "tif", "webp", "avif", "jxl", "pgm", "fits", "fits.gz", "nii", "nii.gz"


def report_of(cli, image, *options):
    np.save("in.npy", image)
    done = cli("denoise", "in.npy", "out.npy", "-v", "--report", "r.jsonl", *options)
    return done, json.loads(Path("r.jsonl").read_text().splitlines()[-1])


def test_the_papers_algorithm_is_one_stage_with_resolved_parameters(cli):
    done, line = report_of(cli, GREY, "--preset", "paper", "--sigma", 10, "--strength", 1.5)
    parameters = {"patch_size": 7, "search_size": 21, "rho": 1.5, "alpha": 1}
    assert line["stages"] == [{"name": "pnlm", "parameters": parameters}]
    assert (line["is_paper"], line["noise_origin"]) == (True, "given")
    assert "this is the paper's algorithm" in done.err and "note" not in done.err
    _, line = report_of(cli, GREY, "--preset", "paper", "--sigma", 10, "--method", "nlm")
    assert line["stages"][0]["parameters"] == {"patch_size": 7, "search_size": 21, "h": 4900}


def test_the_papers_parameters_under_another_preset_are_not_the_paper(cli):
    done, line = report_of(cli, GREY, "--method", "pnlm", "--patch-size", 7, "--search-size", 21)
    names = [stage["name"] for stage in line["stages"]]
    assert names[-4:] == ["non-local means", "non-local means", "Wiener filter", "residual test"]
    assert (line["is_paper"], line["noise_origin"]) == (False, "measured")
    assert sum("--preset paper" in each for each in done.lines) == 1
    with pytest.warns(pnlm.DenoiseWarning, match="preset='paper'"):
        pnlm.denoise(GREY, 10, method="nlm", search_size=5)


@pytest.mark.parametrize(
    ("image", "options", "stage"),
    [
        (GREY, ["--impulses", "--sigma", 10], "repair of impulses"),
        (GREY, ["--keep-grain", 0.3, "--sigma", 10], "kept grain"),
        (
            np.random.default_rng(0).poisson(scene(64, 64)),
            ["--noise", "poisson"],
            "variance stabilisation",
        ),
        (np.stack([GREY] * 5), ["--stack", "volume", "--sigma", 10], "pnlm"),
    ],
)
def test_anything_added_to_the_preset_paper_is_listed(cli, image, options, stage):
    _, line = report_of(cli, image, "--preset", "paper", *options)
    assert stage in [each["name"] for each in line["stages"]] and not line["is_paper"]


def test_the_pyramid_is_listed_from_its_coarsest_scale(cli):
    _, line = report_of(cli, as_bytes(grainy(scene(128, 128))), "--preset", "best")
    groups = [each for each in line["stages"] if each["name"] == "collaborative filtering"]
    assert [each["parameters"].get("scale") for each in groups] == ["1/2", None]


def test_a_failure_is_reported_too(cli):
    cli("denoise", "missing.png", "out.png", "--report", "r.jsonl", code=1)
    assert json.loads(Path("r.jsonl").read_text())["status"] == "failed"


@pytest.mark.parametrize("extension", WITH_A_PLACE)
def test_an_output_records_its_settings_and_stays_repeatable(cli, extension):
    iio.imwrite("private-name.png", GREY)
    iio.imwrite("private-mask.png", GREY > 0)
    options = *FAST, "--mask", "private-mask.png", "--keep-grain", 0.25, "--strength", 1.25
    for threads in 1, 2:
        cli("denoise", "private-name.png", f"{threads}.{extension}", *options, "--threads", threads)
    first, second = (Path(f"{threads}.{extension}") for threads in (1, 2))
    assert first.read_bytes() == second.read_bytes() and b"private" not in first.read_bytes()
    (flags,) = find_settings(first)
    assert flags.startswith(
        "--preset fast --sigma 10 --strength 1.25 --keep-grain 0.25 --mask (CRC-32 "
    )
    cli("denoise", first, again := Path(f"again.{extension}"), *FAST)
    assert find_settings(again) == [flags, "--preset fast --sigma 10"]


def test_the_record_has_the_noise_and_displaces_nothing(cli):
    packet = (
        b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        b'<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Rating="5"/>'
        b"</rdf:RDF></x:xmpmeta>"
    )
    Image.fromarray(photo()).save("in.jpg", quality=98, comment="Mine", xmp=packet)
    for name in "out.jpg", "out.png", "out.webp":
        cli("denoise", "in.jpg", name)
    with Image.open("out.jpg") as jpeg, Image.open("out.png") as png:
        assert (jpeg.info["comment"], jpeg.info["xmp"], png.info["Comment"]) == (
            b"Mine",
            packet,
            "Mine",
        )
        sigma = pnlm.estimate_noise(iio.imread("in.jpg")).sigma
        assert pnlm.__version__ in png.info["pnlm"] and f"sigma {sigma:.4g}" in png.info["pnlm"]
    with open_picture("out.webp") as picture:
        rating, record = etree.fromstring(picture.metadata.xmp)[0]
        assert [*rating.attrib.values()] == ["5"] and "(measured)" in record[0].text
    assert "drops" not in cli("denoise", "out.png", "twice.tif", *FAST).err
    assert len(find_settings(Path("twice.tif"))) == 2


@pytest.mark.parametrize("extension", ["mp4", "mkv"])
def test_a_video_records_its_settings_beside_its_comment(cli, extension):
    clip = f"-v error -f lavfi -i testsrc=s=64x48:d=0.2 -metadata comment=Mine in.{extension}"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *clip.split()], check=True)
    cli("denoise", f"in.{extension}", out := Path(f"out.{extension}"), *FAST)
    assert find_settings(out) == ["--preset fast --sigma 10"] and b"Mine" in out.read_bytes()


def test_a_skipped_output_with_other_settings_is_named(cli):
    Path("in").mkdir()
    iio.imwrite("in/a.png", GREY)
    cli("batch", "in", "out", *FAST)
    assert (
        "warning"
        not in cli("batch", "in", "out", "--preset", "fast", "--sigma", "10.0", "--threads", 1).err
    )
    assert (
        "other settings (--preset fast --sigma 10)" in cli("batch", "in", "out", "--sigma", 10).err
    )


@pytest.mark.parametrize("extension", ["png", "jpg", "bmp"])
def test_a_resumed_run_in_place_denoises_nothing_twice(cli, monkeypatch, extension):
    Path("in").mkdir()
    for name in "abc":
        iio.imwrite(f"in/{name}.{extension}", GREY)
    options = *FAST, "--threads", 1
    cli("batch", "in", "once", *options)

    def interrupted(items, *arguments):
        yield from batch._run_on_threads(items[:2], *arguments, 1)
        raise UserError("in", "was interrupted", "run again")

    with monkeypatch.context() as patched:
        patched.setattr(batch, "run_locally", interrupted)
        cli("batch", "in", "in", "--overwrite", *options, code=1)
    assert "skipped 2 file(s)" in cli("batch", "in", "in", "--overwrite", *options).err
    assert {p.name: p.read_bytes() for p in Path("in").iterdir()} == {
        p.name: p.read_bytes() for p in Path("once").iterdir()
    }


@pytest.mark.parametrize("stack", ["planes", "time"])
def test_a_batch_writes_residuals(cli, stack):
    Path("in/deep").mkdir(parents=True)
    for name in "ab":
        np.save(f"in/deep/{name}.npy", GREY)
    for _ in range(2):  # The second run must not take the first one's residuals for inputs.
        cli(
            "batch",
            "in",
            "out",
            "-r",
            "--overwrite",
            "--residual",
            "in/removed",
            "--stack",
            stack,
            *FAST,
        )
    assert np.array_equal(np.load("in/removed/deep/b.npy"), 1.0 * GREY - np.load("out/deep/b.npy"))
    assert not Path("out/removed").exists()
    assert "a folder of its own" in cli("batch", "in", "new", "-r", "--residual", "in", code=1).err
