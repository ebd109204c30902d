"""The check with which `.ci/run` fails on a skipped test, and the list of packages."""

import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

check = runpy.run_path(str(Path(__file__).parents[2] / ".ci/check_skips.py"))["check"]
SOME_SKIPPED = """
import pytest
def test_runs(): pass
@pytest.mark.parametrize("case", [1])
def test_skips(case): pytest.skip("no tool")
"""


def test_only_a_listed_test_may_be_skipped_and_only_for_its_reason(tmp_path, capsys):
    (tmp_path / "test_some.py").write_text(SOME_SKIPPED)
    (tmp_path / "test_whole.py").write_text("import pytest; pytest.importorskip('absent')")
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "--junitxml=report.xml"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    report, listed = tmp_path / "report.xml", tmp_path / "expected.txt"

    assert check(report) == 1
    assert "UNEXPECTED skip: test_some.test_skips[1]: no tool" in capsys.readouterr().out
    test, module = "test_some.test_skips: no tool\n", "test_whole: collection skipped\n"
    other_reason = test.replace("tool", "time")
    for text, code in (test + module, 0), (test, 1), (module, 1), (other_reason + module, 1):
        listed.write_text(text)
        assert check(report, listed) == code
        assert "2 of 3 tests were skipped" in capsys.readouterr().out


def test_the_wheel_holds_every_package():
    root = Path(__file__).parents[2]
    settings = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([package, *path.parent.relative_to(root / folder).parts])
        for package, folder in settings["package-dir"].items()
        for path in (root / folder).rglob("*.py")
    }
    assert set(settings["packages"]) == found
