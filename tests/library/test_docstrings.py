"""Every public name has an example that runs, and every module and class has a docstring."""

import ast
import doctest
from pathlib import Path

import pytest

import pnlm

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", pnlm.__all__)
def test_the_examples_of_each_public_name_run(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(pnlm, name), name):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


def test_the_packages_own_example_runs():
    failures, tries = doctest.testmod(pnlm)
    assert tries > 0 and failures == 0


@pytest.mark.parametrize("package", ["pnlm", "pnlm_cli", "pnlm_napari", "kernels", "simulator"])
def test_every_module_and_class_has_a_docstring(package):
    lacking = [
        f"{path.relative_to(ROOT)}: {getattr(node, 'name', 'the module')}"
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert not lacking
