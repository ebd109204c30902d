# Each target installs what it needs into $(VENV). Results go to out/.
PYTHON ?= python3
VENV ?= .venv
NEWEST ?= 3.13
PYTEST_IN_PARALLEL = -n 2 --dist loadfile $(PYTEST_FLAGS)
BIN := $(VENV)/bin
RUN := $(BIN)/python -m benchmarks
NEEDS_DATA = $(if $(DATA),,$(error give the folder: make $@ DATA=<folder>; see docs/quality.md))
MAYBE_DATA = $(if $(DATA),--data "$(DATA)")
NEEDS_XVFB = $(if $(DISPLAY)$(WAYLAND_DISPLAY),,$(filter Linux,$(shell uname)))
WITH_DISPLAY = $(if $(NEEDS_XVFB),xvfb-run --auto-servernum --server-args="-screen 0 1920x1080x24")

.PHONY: $(shell sed -n 's/^\([a-z-]*\):.*/\1/p' Makefile)
.DEFAULT_GOAL := demo
.PRECIOUS: $(VENV)/has-%

help: ## Lists these targets
	@awk -F ':.* ## ' '/^[a-z-]+:.* ## / { printf "%-16s %s\n", $$1, $$2 }' Makefile

demo: $(VENV)/has-demo ## Denoises a sample photo into out/demo/
	PATH="$(abspath $(BIN)):$$PATH" sh examples/demo.sh out/demo

test: $(VENV)/has-test ## Runs the tests. Those of video need ffprobe
	$(BIN)/python -m pytest -q $(PYTEST_IN_PARALLEL)

quality-figures: $(VENV)/has-test ## Measures the quality gate's figures again, into tests/quality/psnr.csv
	PYTHONPATH=tests/helpers $(BIN)/python tests/quality/test_gate.py

# .ci/run lists the system's packages that this needs.
test-gui: $(VENV)/has-test-gui ## Drives the preview in Chromium and Firefox, and the plugin in napari
	$(WITH_DISPLAY) $(BIN)/python -m pytest -q -rs tests/gui $(PYTEST_FLAGS)

test-mutations: $(VENV)/has-test ## Gives each parser many damaged files
	PNLM_MUTATIONS=10000 $(BIN)/python -m pytest -q -n 2 tests/formats/test_mutations.py

test-oldest: ## Runs the tests with the oldest dependencies that are allowed
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[A-Za-z0-9_-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/\[.*\]//; s/>=/==/' | grep -v '^setuptools' > $(VENV)-oldest/lowest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -c $(VENV)-oldest/lowest.txt --editable ".[test]"
	$(VENV)-oldest/bin/python -m pytest -q $(PYTEST_IN_PARALLEL)

# This and test-windows get their Python through micromamba.
test-newest: ## Runs the tests on Python 3.13, or NEWEST=3.14, with the newest dependencies
	test -e $(VENV)-$(NEWEST)/bin/python || micromamba create --quiet --yes \
		--prefix "$(abspath $(VENV))-$(NEWEST)" --override-channels --channel conda-forge python=$(NEWEST) pip
	$(VENV)-$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	$(VENV)-$(NEWEST)/bin/python -m pytest -q $(PYTEST_IN_PARALLEL)

test-windows: $(VENV)/has-platforms ## Runs the tests with Windows's Python under Wine
	.ci/wine.sh $(BIN)/uv $(VENV)-windows $(PYTEST_IN_PARALLEL)

check-wheels: $(VENV)/has-platforms ## Checks that every dependency has a wheel for Windows and macOS
	$(BIN)/python .ci/wheels.py

test-arm: $(BIN)/python ## Runs the kernels' tests on an emulated ARM
	.ci/arm.sh $(BIN)/python $(VENV)-arm

fit: $(VENV)/has-fit ## Trains the noise estimator again. It needs DATA=<folder>
	$(NEEDS_DATA)$(BIN)/python -m simulator.fit --data "$(DATA)"

lint: $(VENV)/has-lint ## Runs ruff and mypy, and checks the imports and the GitHub workflow
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:.typing $(BIN)/lint-imports --no-cache
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

bench: $(VENV)/has-bench ## Times the presets beside other denoisers
	$(RUN).speed

bench-release: $(VENV)/has-bench ## Times this checkout beside earlier releases
	$(RUN).release $(MAYBE_DATA)

# The last table of bench-release alone. For a part of it: JOBS="jpeg batch" ROUNDS=5
bench-jobs: $(VENV)/has-bench ## Times whole jobs beside earlier releases
	$(RUN).jobs $(MAYBE_DATA) $(if $(JOBS),--jobs $(JOBS)) $(if $(ROUNDS),--rounds $(ROUNDS))

bench-loops: $(VENV)/has-bench ## Measures how close the kernels' loops come to the CPU's peak
	$(RUN).loops

bench-threads: $(VENV)/has-bench ## Estimates the speed-up that the GIL allows on many cores
	$(RUN).threads

bench-blind: $(VENV)/has-bench ## Scores the noise estimator on simulated noise
	$(RUN).blind $(MAYBE_DATA)

bench-chains: $(VENV)/has-bench ## Scores blind denoising on files that went through random edits
	$(RUN).chains $(MAYBE_DATA)

bench-preview: $(VENV)/has-bench ## Times the preview's answers
	$(RUN).preview

bench-command: $(VENV)/has-bench ## Measures the time and memory of the whole command
	$(RUN).command

bench-stacks: $(VENV)/has-bench ## Scores and times the stack modes and video
	$(RUN).stacks $(MAYBE_DATA)

bench-series: $(VENV)/has-bench ## Scores the denoising of MRI series. It needs DATA=<folder>
	$(NEEDS_DATA)$(RUN).series --data "$(DATA)"

bench-quality: $(VENV)/has-bench ## Scores the presets on public data sets or on your own images. It needs DATA=<folder>
	$(NEEDS_DATA)$(RUN).quality --data "$(DATA)"

bench-rejection: $(VENV)/has-bench ## Measures what the rejection of patches does
	$(RUN).rejection $(MAYBE_DATA)

paper: $(VENV)/has-bench ## Reproduces the paper's tables and figures
	$(RUN).paper $(MAYBE_DATA) $(if $(QUICK),--realisations 1)

check-formats: $(VENV)/has-demo ## Checks that nothing is lost from a collection of files. It needs DATA=<folder>
	$(NEEDS_DATA)$(RUN).formats --data "$(DATA)"

pictures: $(VENV)/has-bench ## Draws the manual's pictures again
	$(RUN).pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
