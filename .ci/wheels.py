"""Checks that an install needs no compiler on Windows or macOS. `make check-wheels` runs this.

For each system, each supported Python and each extra, it resolves the dependencies as a plain
install would, which takes the newest release even if that has only source code. It then requires
a wheel for every release that was chosen.
"""

import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
SYSTEMS = {
    "Windows x64": "x86_64-pc-windows-msvc",
    "Apple silicon": "aarch64-apple-darwin",
    "Intel Mac": "x86_64-apple-darwin",
}
UNSUPPORTED = {("Intel Mac", "3.14")}  # No release of Numba has a wheel for it.
MACOS_VERSION = "14.0"
DEVELOPERS_EXTRAS = {"simulator", "fit", "test-gui", "platforms", "lint", "bench"}


def resolve(system, python, *arguments, requirements=None):
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--no-header", *arguments]
    command += ["--no-annotate", "--python-platform", SYSTEMS[system], "--python-version", python]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": MACOS_VERSION}
    return subprocess.run(
        command, input=requirements, env=environment, capture_output=True, text=True
    )


def problem(system, python, extra):
    """Return why this install would fail or need a compiler, or "" if it would not."""
    done = resolve(system, python, PYPROJECT, *(["--extra", extra] if extra else []))
    if not done.returncode:
        chosen, only_wheels = done.stdout, ["-", "--no-deps", "--only-binary", ":all:"]
        # The lists of files that uv has just fetched are usually enough, and that is much faster.
        done = resolve(system, python, *only_wheels, "--offline", requirements=chosen)
        if done.returncode:
            done = resolve(system, python, *only_wheels, requirements=chosen)
    return " ".join(done.stderr.split()) if done.returncode else ""


def main():
    project = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]
    pythons = [line.split()[-1] for line in project["classifiers"] if "Python :: 3." in line]
    extras = [None, *sorted(set(project["optional-dependencies"]) - DEVELOPERS_EXTRAS)]
    installs = [
        (system, python, extra)
        for extra, system, python in product(extras, SYSTEMS, pythons)
        if (system, python) not in UNSUPPORTED
    ]
    with ThreadPoolExecutor(16) as pool:
        problems = list(pool.map(lambda install: problem(*install), installs))
    for (system, python, extra), text in zip(installs, problems, strict=True):
        if text:
            print(f"{system}, Python {python}, {extra or 'the core'}: {text}")
    print(f"{problems.count('')} of {len(installs)} installs need only wheels.")
    return int(any(problems))


if __name__ == "__main__":
    sys.exit(main())
