"""What was released keeps working: its interface, and the files that users stored with it."""

import inspect
import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import pytest
from scenes import as_bytes, grainy, photo, rms, scene

import pnlm
from pnlm_cli.app import cli as command

STORED = Path(__file__).parents[1] / "stored"
RELEASES = {
    commit: json.loads((STORED / f"interface-{commit}.json").read_text())
    for commit in ("f1d115c", "0cf6453", "15ba554")
}


def released(part):
    return [
        (commit, name) for commit, interface in RELEASES.items() for name in interface.get(part, [])
    ]


@pytest.mark.parametrize(("commit", "name"), released("functions"))
def test_functions_take_what_they_took(commit, name):
    now = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(getattr(pnlm, name)).parameters.values()
    ]
    then = RELEASES[commit]["functions"][name]
    assert now[: len(then)] == then
    assert all(default is not None for _, _, default in now[len(then) :])


@pytest.mark.parametrize(("commit", "name"), released("flags"))
def test_commands_take_what_they_took(commit, name):
    now = {
        flag
        for parameter in command.commands[name].params
        for flag in parameter.opts + parameter.secondary_opts
    }
    assert set(RELEASES[commit]["flags"][name]) <= now


@pytest.mark.parametrize(("commit", "name"), released("choices"))
def test_options_keep_their_choices(commit, name):
    (option,) = (each for each in command.commands["denoise"].params if each.name == name)
    assert set(RELEASES[commit]["choices"][name]) <= set(option.type.choices)


@pytest.mark.parametrize(("commit", "name"), released("members"))
def test_results_keep_their_attributes(commit, name):
    results = {
        "NoiseModel": pnlm.NoiseModel.load(STORED / "profile-3.json"),
        "patch_distribution": pnlm.patch_distribution((0, 1)),
    }
    assert set(RELEASES[commit]["members"][name]) <= set(dir(results[name]))


def test_the_keys_of_estimate(cli):
    iio.imwrite("in.png", photo())
    facts = json.loads(cli("estimate", "in.png", "--json").out)
    assert facts.keys() == {"file", "kind", "sigma", "models"}
    keys = {"kind", "sigma", "channel_sigmas", "grain_pixels", "gain", "intercept"}
    assert facts["models"][0].keys() == keys


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_profiles_open_whole_and_are_saved_as_they_were(tmp_path, version):
    stored = STORED / f"profile-{version}.json"
    pnlm.NoiseModel.load(stored).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())


def test_a_released_profile_still_denoises():
    clean = scene(128, 128, 3)
    image = as_bytes(grainy(clean))
    assert rms(pnlm.denoise(image, noise=STORED / "profile-1.json"), clean) < rms(image, clean)


def test_a_released_report_is_carried_on(cli):
    Path("in").mkdir()
    iio.imwrite("in/a.png", photo())
    shutil.copy(STORED / "report-1.jsonl", "r.jsonl")
    cli("batch", "in", "out", "--report", "r.jsonl")
    assert Path("r.jsonl").read_text().startswith((STORED / "report-1.jsonl").read_text())
    old, *_, new = map(json.loads, Path("r.jsonl").read_text().splitlines())
    assert new.keys() >= old.keys() and new["version"] == 1
    assert old["settings"].keys() <= new["settings"].keys() and new["settings"]["stack"] == "planes"
