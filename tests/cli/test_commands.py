"""The commands, in this process."""

import json
import os
import re
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scenes import as_bytes, photo, scene
from systems import IS_WINDOWS, not_under_wine

import pnlm
from pnlm_cli import app


@pytest.fixture(autouse=True)
def sample(cli):
    iio.imwrite("in.png", photo())


def test_denoise_is_the_library_with_one_line(cli):
    Path("out.png").write_text("old")
    os.chmod("out.png", 0o640)
    (line,) = cli("denoise", "in.png", "out.png", "--sigma", 20).lines
    assert "sigma 20 (given)" in line and "pnlm, balanced" in line
    assert (iio.imread("out.png") == pnlm.denoise(photo(), 20)).all()
    assert IS_WINDOWS or os.stat("out.png").st_mode & 0o777 == 0o640
    assert cli("denoise", "in.png", "out.png", "-q").lines == []
    assert (iio.imread("out.png") == pnlm.denoise(photo())).all()
    assert "white Gaussian" in cli("denoise", "in.png", "out.png", "-v").err


@not_under_wine("makes no symbolic links")
def test_the_input_is_replaced_only_with_overwrite(cli):
    os.symlink("in.png", "link.png")
    for name in "in.png", "link.png":
        assert "--overwrite" in cli("denoise", "in.png", name, code=2).err
    cli("denoise", "in.png", "out.png", "--residual", "in.png", code=1)
    cli("compare", "in.png", "link.png", "--sheet", "in.png", code=1)
    cli("estimate", "in.png", "--save", "in.png", code=1)
    assert (iio.imread("in.png") == photo()).all()
    cli("denoise", "in.png", "link.png", "--overwrite")
    assert os.path.islink("link.png") and (iio.imread("in.png") != photo()).any()


@pytest.mark.parametrize(
    "flags",
    [
        "--sigma -1",
        "--sigma x",
        "--sigma nan",
        "--patch-size 4",
        "--alpha 2",
        "--preset x",
        "--threads 0",
        "--noise x",
        "--quality 0",
        "--format gif",
        "--frames 3",
        "--stack time --method nlem",
        "--strength inf",
        "--scheduler x",
        "--sigma-map in.png --sigma 3",
        "--nonsense",
    ],
)
def test_wrong_usage(cli, flags):
    (line,) = cli("denoise", "in.png", "out.png", *flags.split(), code=2).lines
    assert flags.split()[0] in line and os.listdir() == ["in.png"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("gone.png out.png", "gone.png"),
        ("empty.png out.png", "empty.png"),
        ("text.png out.png", "text.png"),
        (". out.png", "."),
        ("in.png no/out.png", "no/out.png"),
        ("in.png out.gif", "out.gif"),
        ("in.png folder.png", "folder.png"),
        ("in.png out.png --noise gone.json", "gone.json"),
        ("in.png out.png --noise text.png", "text.png"),
        ("in.png out.png --sigma-map in.png", "in.png"),
        ("in.png out.png --max-pixels 99", "in.png"),
        ("in.png /dev/full --format png", "/dev/full"),
    ],
)
def test_bad_files(cli, arguments, named):
    Path("empty.png").touch()
    Path("text.png").write_text("hello")
    Path("out.png").write_text("old")
    Path("folder.png").mkdir()
    before = sorted(os.listdir())
    (line,) = cli("denoise", *arguments.split(), code=1).lines
    assert line.startswith(f"pnlm: error: {named}: ") and "; " in line
    assert sorted(os.listdir()) == before and Path("out.png").read_text() == "old"


def test_a_sigma_meant_for_8_bits_is_warned_of(cli):
    tifffile.imwrite("deep.tif", photo().astype("u2") * 257)
    suggestion = cli("denoise", "deep.tif", "out.tif", "--sigma", 20).lines[0].split("--sigma ")[-1]
    assert float(suggestion) == pytest.approx(20 * 257, rel=0.1)
    assert len(cli("denoise", "deep.tif", "out.tif", "--sigma", "8%").lines) == 1


def test_residual_and_sigma_map(cli):
    np.save("map.npy", np.where(np.arange(80) < 40, 0, 20) * np.ones((64, 1)))
    cli("denoise", "in.png", "out.png", "--sigma-map", "map.npy", "--residual", "r.tif")
    removed = tifffile.imread("r.tif")
    assert (removed + iio.imread("out.png") == photo()).all()
    assert not removed[:, :40].any() and removed[:, 40:].std() > 15
    cli("denoise", "in.png", "out.png", "--sigma-map", "map.npy", "--residual", "r.png")
    assert (iio.imread("r.png") == removed + 128).all()


def test_add_noise_and_compare(cli):
    clean = as_bytes(scene(channels=3))
    iio.imwrite("clean.png", clean)
    for name in "a.png", "b.png":
        cli("add-noise", "clean.png", name, "--sigma", 10, "--seed", 3)
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    tifffile.imwrite("deep.tif", iio.imread("a.png").astype("u2") * 257)
    result = cli(
        "compare", "clean.png", "a.png", "deep.tif", "clean.png", "--json", "--sheet", "s.png"
    )
    plain, deep, same = map(json.loads, result.out.splitlines())
    assert plain["psnr"] == pytest.approx(28.13, abs=0.1) == deep["psnr"]
    assert plain["ssim"] == pytest.approx(pnlm.ssim(clean, iio.imread("a.png")), abs=1e-5)
    assert same == {"file": "clean.png", "psnr": None, "ssim": 1}
    assert iio.imread("s.png").shape[1] > 4 * 384
    iio.imwrite("small.png", clean[:9])
    assert "small.png" in cli("compare", "clean.png", "small.png", code=1).err


def test_estimate_and_its_profile(cli):
    iio.imwrite("in.png", photo(size=(160, 160)))
    facts = json.loads(
        cli("estimate", "in.png", "--json", "--save", "p.json", "--plot", "p.png").out
    )
    assert facts["sigma"] == pytest.approx(20, rel=0.05) and iio.imread("p.png").std() > 0
    assert "white Gaussian" in cli("estimate", "gone.png", "in.png", code=1).out
    cli("denoise", "in.png", "a.png")
    assert "(profile)" in cli("denoise", "in.png", "b.png", "--noise", "p.json").err
    assert (iio.imread("a.png") == iio.imread("b.png")).all()
    iio.imwrite("grey.png", photo(None))
    assert "channel" in cli("denoise", "grey.png", "c.png", "--noise", "p.json", code=1).err


@pytest.mark.parametrize("command", ["denoise", "batch", "preview"])
def test_help_lists_each_option_once_with_the_papers_last(cli, command):
    listed = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", cli(command, "--help").out)
    options = [each.opts[-1] for each in app.cli.commands[command].params if each.opts[0][0] == "-"]
    assert sorted(listed) == sorted([*options, "--help"])
    assert listed.index("--preset") < listed.index("--noise") < listed.index("--threads")
    assert listed[-6:] == ["--method", "--patch-size", "--search-size", "--rho", "--alpha", "--h"]


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("pnlm den", "plain,denoise"),
        ("pnlm denoise pho", "file,pho"),
        ("pnlm denoise a.png b.png --preset f", "plain,fast"),
        ("pnlm batch a b --noise ri", "plain,rician"),
        ("pnlm batch a b --noise iso", "file,iso"),
    ],
)
def test_shell_completion(cli, monkeypatch, typed, offered):
    monkeypatch.setenv("_PNLM_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", typed)
    monkeypatch.setenv("COMP_CWORD", str(typed.count(" ")))
    assert cli().out.split() == [offered]
