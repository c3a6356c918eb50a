# Each target makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint lowest wheel-check deploy-check bench soak tools clean

demo: $(VENV)/installed
	$(BIN)/kustream demo --workdir demo-output

test: $(VENV)/installed-dev tools
	$(BIN)/python -m pytest -n 5 --dist worksteal $(ARGS)

quick: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 -m "not (broker or faults or services or slow)" $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p kustream
	$(BIN)/lint-imports --no-cache --no-logo

wheel-check: $(VENV)/installed-dev
	PYTHON="$(abspath $(BIN))/python" .ci/check-install $(or $(ARGS),wheel)

deploy-check: $(BIN)/python
	PYTHON="$(abspath $(BIN))/python" .ci/deploy-check

bench: $(VENV)/installed-dev tools
	$(BIN)/python -m benchmarks $(ARGS)

soak: $(VENV)/installed-dev tools
	KUSTREAM_SOAK_GRANULES=$(or $(GRANULES),1000) $(BIN)/python -m pytest -s --timeout 3600 tests/faults/test_soak.py $(ARGS)

# Each `>=` among the dependencies that users install becomes `==`.
lowest: tools
	$(PYTHON) -m venv .venv-lowest
	sed '/^dependencies/,/^test = /!d; /^test = /d' pyproject.toml | grep -o '[a-z0-9-]*>=[0-9.]*' | sed 's/>=/==/' >.venv-lowest/pins
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check --constraint .venv-lowest/pins --editable '.[test-alone]'
	.venv-lowest/bin/python -m pytest -n 5 --dist worksteal $(ARGS)

tools:
	.ci/fetch-tools

clean:
	rm -rf $(VENV) .venv-lowest .tools build dist demo-output *.egg-info core/matching/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml core/matching/_prefilter.c | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[maps]'
	touch $@

$(VENV)/installed-dev: pyproject.toml core/matching/_prefilter.c | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	touch $@ $(VENV)/installed
