"""`pnlm bench` scores what it says it scores, on any folder."""

import csv
import re
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scenes import as_bytes, noisy, scene

import pnlm
from pnlm_cli.bench import denoisers, runs, scenes
from pnlm_cli.bench.peers import PACKAGES, STEP, Peer

ROOT = Path(__file__).parents[2]
GREY, COLOUR = as_bytes(scene(64, 80)), as_bytes(scene(48, 56, 3))
QUICK = "--method", "pnlm", "--search-size", 7, "--trials", 1


@pytest.fixture
def clean(cli):
    Path("clean").mkdir()
    iio.imwrite("clean/a.png", GREY)
    iio.imwrite("clean/b.png", COLOUR)


def table(cli, *arguments, code=0):
    done = cli("bench", *arguments, "--csv", "runs.csv", code=code)
    with open("runs.csv", newline="", encoding="utf-8") as file:
        return done, list(csv.DictReader(file))


def test_the_default_compares_the_paper_with_the_presets(cli, clean):
    done, rows = table(cli, "clean", "--sigma", 40, "--trials", 2)
    means = {}
    for key in dict.fromkeys((row["preset"], row["method"]) for row in rows):
        psnrs = [float(row["psnr"]) for row in rows if (row["preset"], row["method"]) == key]
        by_trial = np.reshape(psnrs, (2, 2)).mean(0)
        means[key] = by_trial.mean()
        assert re.search(
            rf"{key[0]} +{key[1]} +{by_trial.mean():.2f} ± {by_trial.std(ddof=1):.2f}", done.out
        )
    assert list(means) == list(denoisers.DEFAULTS)
    assert means["paper", "nlm"] < means["paper", "pnlm"] < means["balanced", "pnlm"]
    # Unclipped noise of σ 40 gives 16.09 dB. The input is clipped for scoring, as results are.
    assert 16 < float(re.search(r"noisy +([\d.]+)", done.out)[1]) < 17


def test_a_run_is_the_library_on_unclipped_noise(cli, clean):
    _, (row, _) = table(cli, "clean", "--sigma", 80, *QUICK, "--seed", 5)
    image = scenes.load(scenes.Source("a.png", Path("clean/a.png"))).noisy(80, 5, 0)[0, ..., 0]
    assert image.min() < 0 and np.std(image - GREY) == pytest.approx(80, rel=0.03)
    result = pnlm.denoise(image, 80, preset="paper", search_size=7).clip(0, 255)
    assert float(row["psnr"]) == pytest.approx(pnlm.psnr(GREY, result, 255), abs=1e-4)
    assert float(row["ssim"]) == pytest.approx(pnlm.ssim(GREY, result, 255), abs=1e-5)
    assert [row[key] for key in ("image", "patch_size", "search_size", "rho", "h")] == [
        "a.png",
        "7",
        "7",
        "1",
        "",
    ]


def test_the_noise_depends_on_the_seed_and_not_on_the_other_files(cli, clean):
    def psnr(*more):
        return table(cli, "clean", "--sigma", 20, *QUICK, *more)[1][-1]["psnr"]

    first = psnr()
    Path("clean/a.png").unlink()
    assert first == psnr() != psnr("--seed", 1)


def test_every_distinct_combination_runs_once(cli, clean):
    lists = "--sigma", "10,20", "--method", "NLM", "--method", "pnlm,pbm3d", "--rho", "1, 1.2"
    done, rows = table(
        cli,
        "clean",
        *lists,
        "--preset",
        "paper",
        "--search-size",
        5,
        "--trials",
        1,
        "--plot",
        "p.svg",
    )
    ran = [(row["sigma"], row["method"], row["rho"]) for row in rows if row["image"] == "a.png"]
    assert ran == [
        (s, *rest) for s in ("10", "20") for rest in (("nlm", ""), ("pnlm", "1"), ("pnlm", "1.2"))
    ]
    assert "pbm3d is not part of the preset paper" in done.err
    assert Path("p.svg").read_text().startswith("<?xml")


def test_any_depth_and_format_gives_the_same_figures(cli):
    versions = {"a.png": GREY, "a.tif": GREY.astype("u2") * 257, "a.npy": np.float32(GREY / 255)}
    Path("in").mkdir()
    for name, pixels in versions.items():
        np.save(f"in/{name}", pixels) if name == "a.npy" else iio.imwrite(f"in/{name}", pixels)
    iio.imwrite("in/alpha.png", np.dstack([GREY, 0 * GREY + 255]))
    tifffile.imwrite("in/stack.tif", np.stack([GREY] * 5))
    done, rows = table(cli, "in", *QUICK)
    psnrs = np.reshape([float(row["psnr"]) for row in rows], (5, 3))
    assert np.ptp(psnrs, axis=0).max() < 0.7 and "scaled to each image's range" in done.out
    assert "give a percentage" in cli("bench", "in", *QUICK, "--sigma", 30).err


def test_a_bad_file_is_named_and_skipped(cli, clean):
    Path("clean/broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    Path("clean/notes.txt").touch()
    iio.imwrite("clean/=1+1.png", GREY[:1, :3])
    done, rows = table(cli, "clean", "--sigma", 20, *QUICK, code=1)
    assert [row["image"] for row in rows] == ["./=1+1.png", "a.png", "b.png"]
    assert "error: " + str(Path("clean/broken.png")) in done.err and "1 .txt" in done.err


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["--sigma", "0"], 2, "--sigma must be above 0"),
        (["--patch-size", "3,4"], 2, "--patch-size must be an odd"),
        (["--preset", "paper", "--method", "pbm3d"], 2, "not part of the preset"),
        (["--csv", "clean/a.png"], 1, "would replace another file"),
        (["--csv", "nowhere/a.csv"], 1, "folder does not exist"),
        (["--clean", "nowhere"], 1, "nowhere: cannot read it"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(cli, clean, arguments, code, message):
    (line,) = cli("bench", "clean", *arguments, code=code).lines
    assert message in line


def test_real_noise_is_scored_against_namesakes(cli, clean):
    Path("noisy").mkdir()
    for name in "a.tif", "lonely.tif":
        tifffile.imwrite(f"noisy/{name}", image := as_bytes(noisy(GREY, 15)))
    done, (row,) = table(cli, "noisy", "--clean", "clean", "--preset", "fast", code=1)
    assert float(row["psnr"]) == pytest.approx(
        pnlm.psnr(GREY, pnlm.denoise(image, preset="fast")), abs=1e-4
    )
    assert row["sigma"] == "" and "lonely.tif: has no files of its name" in done.err


@pytest.mark.parametrize("name", ["opencv", "scikit-image"])
def test_a_peer_gets_its_best_strength(cli, clean, name):
    Path("clean/b.png").unlink()
    done, (_, row) = table(cli, "clean", "--sigma", 25, *QUICK, "--peer", name)
    loaded = scenes.load(scenes.Source("a.png", Path("clean/a.png")))
    for factor in STEP**-2, STEP**2:
        result = Peer(name, 1, float(row["strength"]) * factor).run(
            loaded, loaded.noisy(25, 0, 0), 25
        )
        assert loaded.scores(result.pixels)[0] < float(row["psnr"]) > 25
    assert re.search(rf"peer +{name} .*{row['strength']}", done.out)


def test_a_missing_peer_is_named(cli, clean, monkeypatch):
    monkeypatch.setitem(PACKAGES, "bm3d", PACKAGES["bm3d"]._replace(module="no_such_module"))
    assert "pip install bm3d" in cli("bench", "clean", "--sigma", 9, *QUICK, "--peer", "bm3d").err


def test_a_run_that_loads_a_kernel_is_timed_again(monkeypatch):
    calls = []

    class Compiling:
        def run(self, *_):
            calls.append(time.perf_counter())

    monkeypatch.setattr(runs, "loaded_kernel_count", lambda: min(len(calls), 2))
    runs._timed(Compiling(), None, None, None)
    assert len(calls) == 3


def test_the_commands_on_the_researchers_page(cli, clean):
    commands = re.findall(r"(?m)^pnlm (.+)$", (ROOT / "docs/research.md").read_text("utf-8"))
    said = [cli(*command.split()) for command in commands]
    assert len(said) >= 8 and not any("warning" in done.err for done in said)
    assert "this is the paper's algorithm" in said[-1].err
    for name in "psnr.png", "rho.pdf", "weights.png", "removed/a.tif", "report.jsonl":
        assert Path(name).stat().st_size


def test_the_make_target_takes_any_folder(cli, clean):
    command = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import benchmarks.quality as q; q.main()"
    )
    arguments = "--data", "clean", "--denoisers", "pnlm"
    subprocess.run([sys.executable, "-c", command, *arguments], check=True, capture_output=True)
    assert len(Path("out/quality.csv").read_text().splitlines()) == 1 + 2 * 3 * 3 * 4


def test_folders_get_noise_and_are_compared_by_name(cli, clean):
    iio.imwrite("clean/c.png", GREY)
    assert not cli(
        "add-noise", "clean", "noisy", "--sigma", 80, "--seed", 1, "--dtype", "float32"
    ).lines
    a, c = (tifffile.imread(f"noisy/{name}.tif") - GREY for name in "ac")
    assert (
        a.std() == pytest.approx(80, rel=0.03)
        and abs(np.corrcoef(a.ravel(), c.ravel())[0, 1]) < 0.1
    )
    Path("noisy/b.tif").rename("noisy/d.tif")
    done = cli("compare", "clean", "noisy", code=1)
    assert (
        re.search(r"noisy: mean of 2, PSNR (9.9|10.[01])", done.out)
        and "d.tif: has no files" in done.err
    )


def test_clipped_noise_is_named_by_both_commands(cli, clean):
    assert "--dtype float32" in cli("add-noise", "clean/a.png", "n.png", "--sigma", 80).err
    options = "--sigma", 80, "--search-size", 5
    assert "clipping" in cli("denoise", "n.png", "out.png", "--preset", "paper", *options).err
    assert "clipping" not in cli("denoise", "n.png", "out.png", *options).err
