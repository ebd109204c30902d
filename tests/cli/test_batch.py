import json
import os
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest
from astropy.io import fits
from scenes import photo

import pnlm
from pnlm_cli.read import walk

NAMES = ["-dash.png", "a b.PNG", "no extension", "sub/deep/写真.png"]


def tree(folder):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


@pytest.fixture(autouse=True)
def shoot(cli):
    os.makedirs("in/sub/deep")
    for name in [*NAMES, ".hidden.png", "._a b.PNG"]:
        iio.imwrite(f"in/{name}", photo(), extension=".png")
    Path("in/notes.txt").write_text("not an image")
    Path("in/raw.NEF").write_bytes(b"II*\0")
    if hasattr(os, "mkfifo"):
        os.mkfifo("in/pipe.png")
    else:
        Path("in/more notes.txt").touch()


def test_mirrors_the_tree_and_resumes(cli):
    assert (
        "4 denoised, 0 skipped (output exists), 0 failed, 5 passed over"
        in cli("batch", "in", "out", "-r").err
    )
    assert tree("out") == NAMES
    assert (iio.imread(f"out/{NAMES[3]}") == pnlm.denoise(photo())).all()
    Path("out/a b.PNG").write_text("mine")
    os.remove("out/-dash.png")
    assert "1 denoised, 3 skipped" in cli("batch", "in", "out", "-r").err
    assert Path("out/a b.PNG").read_text() == "mine"
    assert "4 denoised" in cli("batch", "in", "out", "-r", "--overwrite").err


def test_glob_format_and_dry_run(cli):
    flags = "batch", "in", "out", "--glob", "*.png", "--format", "TIF"
    assert cli(*flags, "--dry-run").out.replace(os.sep, "/").splitlines() == [
        "in/-dash.png -> out/-dash.tif",
        "in/a b.PNG -> out/a b.tif",
    ]
    assert not os.path.exists("out")
    cli(*flags)
    assert tree("out") == ["-dash.tif", "a b.tif"]


def test_an_output_folder_inside_the_input_is_not_read_back(cli):
    for _ in range(2):
        cli("batch", "in", "in/clean", "-r", "--overwrite")
    assert tree("in/clean") == NAMES
    cli("batch", "in", "in", code=2)


def test_collisions_are_caught_before_any_work(cli):
    iio.imwrite("in/-dash.jpg", photo())
    (line,) = cli("batch", "in", "out", "--format", "tif", code=1).lines
    assert "-dash.jpg" in line and "-dash.png" in line and not os.path.exists("out")
    os.makedirs("in/in")
    iio.imwrite("in/in/-dash.png", photo())
    assert "is an input" in cli("batch", "in", ".", "-r", "--overwrite", code=1).err


def test_one_bad_file_does_not_stop_the_rest_and_the_report_says_so(cli):
    unprintable = "\u2028"  # This line separator is allowed in a name on every system.
    Path(f"in/bad{unprintable}.png").write_bytes(Path("in/-dash.png").read_bytes()[:200])
    for _ in range(2):
        _, error, summary = cli(
            "batch", "in", "out", "--report", "r.jsonl", "--sigma", 20, code=1
        ).lines
        assert r"bad\u2028.png" in error and "1 failed" in summary
    assert tree("out") == NAMES[:3]
    lines = [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]
    assert sorted(line["status"] for line in lines) == ["failed"] * 2 + ["ok"] * 3 + ["skipped"] * 3
    done = next(line for line in lines if line["status"] == "ok")
    assert done.keys() == {
        "version",
        "pnlm",
        "input",
        "output",
        "status",
        "noise",
        "noise_origin",
        "models",
        "stages",
        "is_paper",
        "settings",
        "seconds",
        "warnings",
        "error",
    }
    assert (done["version"], done["noise"]) == (1, [{"kind": "gaussian", "sigma": 20}])
    assert done["settings"]["method"] == "pnlm" and done["seconds"] > 0
    assert "not a report" in cli("batch", "in", "out", "--report", "in/-dash.png", code=1).err


def test_a_full_disk(cli, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "disk is full" in cli("batch", "in", "out", code=1).lines[1]
    assert tree("out") == []


@pytest.mark.parametrize("name", ["a.fits", "a.nii.gz", "a.heic", "a.jxl", "a.y4m", "a.czi"])
def test_a_file_that_is_tried_and_fails_gives_1_in_every_format(cli, name):
    Path("in", name).write_bytes(b"damaged")
    assert (
        "3 denoised, 0 skipped (output exists), 1 failed"
        in cli("batch", "in", "out", "--report", "r.jsonl", code=1).err
    )
    lines = map(json.loads, Path("r.jsonl").read_text().splitlines())
    assert [line["input"] for line in lines if line["status"] == "failed"] == [
        str(Path("in", name))
    ]


def test_a_file_that_is_not_tried_is_only_a_warning(cli, monkeypatch):
    fits.writeto("in/a.fits", photo(None))
    monkeypatch.delitem(sys.modules, "pnlm_cli.formats.science.fits", raising=False)
    for name in [name for name in sys.modules if name.startswith("astropy")]:
        monkeypatch.setitem(sys.modules, name, None)
    said = cli("batch", "in", "out").err
    assert f"passed over {Path('in/a.fits')}: needs the extra" in said and "0 failed" in said


def test_unchanged_files_are_counted_apart(cli):
    iio.imwrite("in/blank.png", 0 * photo())
    assert "3 denoised, 1 unchanged, 0 skipped" in cli("batch", "in", "out").lines[-1]


@pytest.mark.parametrize(
    ("folder", "kind"),
    [
        ("$RECYCLE.BIN", "system folder"),
        ("System Volume Information", "system folder"),
        ("@eaDir", "system folder"),
        ("Photos Library.photoslibrary", "application's library"),
        ("Catalog Previews.lrdata", "application's library"),
        (".thumbnails", "hidden folder"),
    ],
)
def test_a_folder_that_is_not_the_users_is_entered_only_if_it_is_named(cli, folder, kind):
    Path("drive", folder).mkdir(parents=True)
    np.save(Path("drive", folder, "a.npy"), photo())
    done = cli("batch", "drive", "out", "-r", "--dry-run")
    assert not done.out and f"1 {kind}" in done.err
    assert "a.npy" in cli("batch", Path("drive", folder), "out", "--dry-run").out


def test_a_junction_is_not_entered(cli, monkeypatch):
    """Wine cannot make a junction, so this gives a folder the status that one has on Windows."""
    Path("drive/joined").mkdir(parents=True)
    np.save("drive/joined/a.npy", photo())
    junction = SimpleNamespace(st_mode=stat.S_IFDIR, st_reparse_tag=0xA0000003)
    with monkeypatch.context() as patch:
        patch.setattr(walk.os, "lstat", lambda path: junction)
        assert list(walk.walk(Path("drive"), [Path("in")], True)) == [("linked folder",)]
