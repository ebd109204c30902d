"""The manual's commands run, and its pointers into the code lead somewhere."""

import re
import subprocess
from pathlib import Path
from pkgutil import resolve_name

import imageio.v3 as iio
import imageio_ffmpeg
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scenes import as_bytes, noisy, photo, scene

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
TASKS = re.findall(r"(?m)^# (.+)\n(pnlm .+)$", (ROOT / "README.md").read_text("utf-8"))
EQUATIONS = re.findall(
    r"(?m)\| `([\w.]+)` \| ([KS]) `(\w+)` \|$", (ROOT / "docs/method.md").read_text("utf-8")
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    here = tmp_path_factory.mktemp("manual")
    stack = as_bytes(noisy(np.stack([scene()] * 6)))
    (here / "photos").mkdir()
    for name in "photo.jpg", "photos/a.jpg":
        iio.imwrite(here / name, photo(), quality=95)
    tifffile.imwrite(here / "cells.tif", stack)
    fits.PrimaryHDU(stack[0]).writeto(here / "m13.fits")
    nibabel.Nifti1Image(stack.T, np.eye(4)).to_filename(here / "t1.nii.gz")
    clip = "-loop 1 -i photo.jpg -frames:v 4 -pix_fmt yuv420p in.mp4"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *clip.split()], cwd=here, check=True)
    return here


def test_there_is_something_to_check():
    assert len(TASKS) >= 6 and len(EQUATIONS) >= 10 and len(PAGES) >= 10


@pytest.mark.parametrize(("task", "command"), TASKS, ids=[task for task, _ in TASKS])
def test_each_task_in_the_readme(folder, task, command):
    before = set(folder.iterdir())
    subprocess.run(command, shell=True, cwd=folder, check=True, stdout=subprocess.PIPE)
    (made,) = set(folder.iterdir()) - before
    assert any(made.iterdir()) if made.is_dir() else made.stat().st_size > 0


@pytest.mark.parametrize(("code", "file", "test"), EQUATIONS)
def test_each_equation_has_its_code_and_its_test(code, file, test):
    assert callable(resolve_name(f"pnlm_{code}" if code.startswith("kernels") else f"pnlm.{code}"))
    name = {"K": "kernels/test_kernels.py", "S": "library/test_statistics.py"}[file]
    assert f"def {test}(" in (ROOT / "tests" / name).read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_path_in_the_repository_exists(page):
    folders = r"pnlm\w*|kernels|tests|benchmarks|simulator|examples|\.ci"
    paths = re.findall(rf"`((?:{folders})/[\w./-]*)`", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_make_help_describes_every_target():
    targets = re.findall(r"(?m)^([a-z][a-z-]*):(.*)$", (ROOT / "Makefile").read_text("utf-8"))
    assert len(targets) > 20 and [name for name, rest in targets if " ## " not in rest] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)$", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
