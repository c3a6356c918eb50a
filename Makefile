# Each target makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip or uv. uv is several times quicker, but does not read pip's configuration.
export INSTALLER ?= pip
# Many tests wait on servers, so more processes than cores pay off.
JOBS ?= 5

# The install compiles nothing, so Python must be allowed to keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint docs site lowest wheel-check deploy-check bench soak tools clean

demo: $(VENV)/installed
	$(BIN)/kustream demo --workdir demo-output

test: $(VENV)/compiled tools
	$(BIN)/python -m pytest -n $(JOBS) --dist worksteal $(ARGS)

quick: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 -m "not (broker or faults or services or slow)" $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p kustream
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/installed-dev tools
	$(BIN)/python -m pytest -q tests/test_docs.py -k examples --update-docs $(addprefix --page ,$(PAGE))

site: $(VENV)/installed-dev
	rm -rf build/site
	$(BIN)/python -m sphinx -q --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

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
	sed '/^dependencies/,/^test = /!d; /^\(test\|ground\) = /d' pyproject.toml | grep -o '[a-z0-9-]*>=[0-9.]*' | sed 's/>=/==/' >.venv-lowest/pins
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check --constraint .venv-lowest/pins --editable '.[test-alone]'
	.venv-lowest/bin/python -m pytest -n $(JOBS) --dist worksteal $(ARGS)

tools:
	.ci/fetch-tools

clean:
	rm -rf $(VENV) .venv-lowest .tools build dist demo-output *.egg-info core/matching/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml core/matching/_prefilter.c | $(BIN)/python
	PYTHON=$(BIN)/python .ci/install $(VENV) --editable '.[maps]'
	touch $@

$(VENV)/installed-dev: pyproject.toml core/matching/_prefilter.c | $(BIN)/python
	PYTHON=$(BIN)/python .ci/install $(VENV) --editable '.[test,lint,site]'
	touch $@ $(VENV)/installed

# Import what the tests import, once. Otherwise each of their processes would compile the same modules at the same time.
$(VENV)/compiled: $(VENV)/installed-dev
	-$(BIN)/python -m pytest --collect-only -qq >/dev/null
	touch $@
