"""Wildcards, quoting, open files, Ctrl-C and closed pipes on Windows. It runs only there."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from processes import call
from scenes import photo

from pnlm_cli.jobs import file as denoise_file
from pnlm_cli.messages import shell

PNLM = [sys.executable, "-m", "pnlm_cli"]
QUICK = "--sigma", "20", "--preset", "fast"
# The writer stops for good, with its output open and a scratch file mapped into memory.
INTERRUPTED = """
import signal, sys, time
import numpy as np
from pnlm_cli import __main__
from pnlm_cli.formats.photo import png
from pnlm_cli.write import atomic
number = getattr(signal, sys.argv.pop())
def write(file, *_):
    with atomic.scratch_file("npy") as path:
        held = np.memmap(path, mode="w+", shape=99)
        signal.raise_signal(number)
        time.sleep(60)
png.CODEC = png.CODEC._replace(write=write)
__main__.main()
"""


@pytest.fixture(autouse=True)
def pictures(cli):
    os.mkdir("shoot")
    for name in "a.png", "shoot/a.png", "shoot/b.png":
        iio.imwrite(name, photo(None))


def test_a_pattern_for_glob_is_not_expanded():
    listed = call(*PNLM, "batch", "shoot", "clean", "--glob", "*.png", "--dry-run").stdout
    assert len(listed.splitlines()) == 2


def test_brackets_tildes_and_variables_in_names_are_literal():
    os.rename("a.png", "cell[1].png")
    for name in "cell1.png", "clean1.png":
        Path(name).write_text("a bystander")
    for target in "clean[1].png", "~$OS.png", "%OS%.png":
        call(*PNLM, "denoise", "cell[1].png", target, *QUICK)
        assert iio.imread(Path(target).read_bytes()).shape == (64, 80)
    assert Path("clean1.png").read_text() == "a bystander"


def test_only_lists_of_inputs_are_expanded(cli):
    assert re.findall(r"(?m)^shoot.(\w)", cli("estimate", "shoot/*.png").out) == ["a", "b"]
    assert len(cli("compare", "a.png", "shoot/?.png").out.splitlines()) == 2
    assert "cannot read" in cli("estimate", "[a].png", code=1).err
    assert "*.tif" in cli("estimate", "*.tif", code=1).err
    assert "another file" in cli("estimate", "shoot/*", "--plot", "shoot/b.png", code=1).err
    assert "allows none of" in cli("denoise", "a.png", "shoot/b*.png", code=1).err


@pytest.mark.parametrize(
    "name", ["a b.png", "R&D (1).png", "it's^;,=.png", "%OS%.png", "$5 a.png", "dir x\\", "é@#.png"]
)
def test_cmd_passes_a_quoted_name_on(name):
    Path("echo.py").write_text("import sys; print(ascii(sys.argv[1:]))")
    line = f'"{sys.executable}" echo.py {shell.quote(name)}'
    printed = subprocess.run(line, shell=True, capture_output=True, text=True).stdout
    assert printed.strip() in (ascii([name]), ascii([f"./{name}"]))


@pytest.mark.parametrize("name", ["SIGINT", "SIGBREAK"])
def test_an_interruption_leaves_no_temporary_file(name):
    os.mkdir("temp")
    command = [sys.executable, "-c", INTERRUPTED, "denoise", "a.png", "out.png", *QUICK, name]
    environment = os.environ | {"TMPDIR": os.path.abspath("temp")}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode > 128 and "interrupted" in done.stderr
    assert sorted(os.listdir()) == ["a.png", "shoot", "temp"] and not os.listdir("temp")


@pytest.mark.parametrize(
    "arguments",
    [
        "denoise a.png shoot/b.png",
        "denoise shoot/b.png shoot/b.png --overwrite",
        "denoise a.png out.png --residual shoot/b.png",
        "add-noise a.png shoot/b.png --sigma 5",
        "estimate a.png --plot shoot/b.png",
        "batch shoot shoot --overwrite --glob b.png",
    ],
)
def test_an_output_that_is_held_open_is_named_before_the_work(cli, monkeypatch, arguments):
    monkeypatch.setattr(denoise_file, "PictureDenoiser", None)
    with open("shoot/b.png", "rb"):
        assert "b.png: is open in another program" in cli(*arguments.split(), code=1).err


def test_an_output_that_is_opened_during_the_work_is_named_too(cli, monkeypatch):
    held, sync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: held.append(open("shoot/b.png", "rb")) or sync(fd))  # noqa: SIM115
    assert "another program" in cli("denoise", "a.png", "shoot/b.png", *QUICK, code=1).err
    assert sorted(os.listdir("shoot")) == ["a.png", "b.png"]
    held[0].close()


def test_an_output_that_is_held_for_a_moment_is_replaced(cli, monkeypatch):
    held = []
    monkeypatch.setattr(os, "fsync", lambda fd: held.append(open("shoot/b.png", "rb")))  # noqa: SIM115
    monkeypatch.setattr(time, "sleep", lambda seconds: held[0].close())
    cli("denoise", "a.png", "shoot/b.png", *QUICK)
    assert not np.array_equal(iio.imread("shoot/b.png"), photo(None))


def test_batch_leaves_out_what_has_a_hiding_attribute(cli):
    import ctypes
    import stat

    for name, attribute in (
        ("shoot/b.png", stat.FILE_ATTRIBUTE_HIDDEN),
        ("shoot/hidden", stat.FILE_ATTRIBUTE_HIDDEN),
        ("shoot/system", stat.FILE_ATTRIBUTE_SYSTEM),
    ):
        if "." not in name:
            os.mkdir(name)
            iio.imwrite(f"{name}/a.png", photo(None))
        assert ctypes.windll.kernel32.SetFileAttributesW(name, attribute)
    done = cli("batch", "shoot", "clean", "-r", "--dry-run")
    assert len(done.out.splitlines()) == 1 and "2 hidden folder" in done.err


def test_the_null_device_is_not_taken_for_a_terminal():
    subprocess.run([*PNLM, "denoise", "a.png", "-", *QUICK], stdout=subprocess.DEVNULL, check=True)
