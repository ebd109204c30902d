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

.PHONY: demo test test-gui test-mutations test-oldest test-newest test-windows test-arm check-wheels lint fit bench bench-release bench-jobs bench-loops \
	bench-command bench-preview bench-stacks bench-series bench-quality bench-blind bench-rejection paper check-formats pictures
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo
	PATH="$(abspath $(BIN)):$$PATH" sh examples/demo.sh out/demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q $(PYTEST_IN_PARALLEL)

# The preview in Chromium, and the plugin in a napari window. .ci/run lists the system's packages.
test-gui: $(VENV)/has-test-gui
	$(WITH_DISPLAY) $(BIN)/python -m pytest -q -rs tests/gui $(PYTEST_FLAGS)

test-mutations: $(VENV)/has-test
	PNLM_MUTATIONS=10000 $(BIN)/python -m pytest -q -n 2 tests/formats/test_mutations.py

# The lowest versions that pyproject.toml allows, in an environment of their own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[A-Za-z0-9_-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/\[.*\]//; s/>=/==/' | grep -v '^setuptools' > $(VENV)-oldest/lowest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -c $(VENV)-oldest/lowest.txt --editable ".[test]"
	$(VENV)-oldest/bin/python -m pytest -q $(PYTEST_IN_PARALLEL)

# The newest versions, which a later Python than the system's may be needed for.
test-newest:
	test -e $(VENV)-$(NEWEST)/bin/python || micromamba create --quiet --yes \
		--prefix "$(abspath $(VENV))-$(NEWEST)" --override-channels --channel conda-forge python=$(NEWEST) pip
	$(VENV)-$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	$(VENV)-$(NEWEST)/bin/python -m pytest -q $(PYTEST_IN_PARALLEL)

test-windows: $(VENV)/has-platforms
	.ci/wine.sh $(BIN)/uv $(VENV)-windows $(PYTEST_IN_PARALLEL)

check-wheels: $(VENV)/has-platforms
	$(BIN)/python .ci/wheels.py

test-arm: $(BIN)/python
	.ci/arm.sh $(BIN)/python $(VENV)-arm

fit: $(VENV)/has-fit
	$(NEEDS_DATA)$(BIN)/python -m simulator.fit --data "$(DATA)"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:.typing $(BIN)/lint-imports --no-cache
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

bench: $(VENV)/has-bench
	$(RUN).speed

bench-release: $(VENV)/has-bench
	$(RUN).release $(MAYBE_DATA)

# The last table of bench-release alone. For a part of it: JOBS="jpeg batch" ROUNDS=5
bench-jobs: $(VENV)/has-bench
	$(RUN).jobs $(MAYBE_DATA) $(if $(JOBS),--jobs $(JOBS)) $(if $(ROUNDS),--rounds $(ROUNDS))

bench-loops: $(VENV)/has-bench
	$(RUN).loops

bench-blind: $(VENV)/has-bench
	$(RUN).blind $(MAYBE_DATA)

bench-preview: $(VENV)/has-bench
	$(RUN).preview

bench-command: $(VENV)/has-bench
	$(RUN).command

bench-stacks: $(VENV)/has-bench
	$(RUN).stacks $(MAYBE_DATA)

bench-series: $(VENV)/has-bench
	$(NEEDS_DATA)$(RUN).series --data "$(DATA)"

bench-quality: $(VENV)/has-bench
	$(NEEDS_DATA)$(RUN).quality --data "$(DATA)"

bench-rejection: $(VENV)/has-bench
	$(RUN).rejection $(MAYBE_DATA)

paper: $(VENV)/has-bench
	$(RUN).paper $(MAYBE_DATA) $(if $(QUICK),--realisations 1)

check-formats: $(VENV)/has-demo
	$(NEEDS_DATA)$(RUN).formats --data "$(DATA)"

pictures: $(VENV)/has-bench
	$(RUN).pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
