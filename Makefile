# Every target sets up what it needs in .venv. Python 3.11 or later is all that it takes.
PYTHON ?= python3
CONFIG ?= config/be-gb.toml
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt
# pip would compile on one core, and the libraries' own tests too. A file that fails is never imported.
COMPILE := -$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' $(VENV)/lib
# One worker more than there are cores, since many tests wait for a process or a socket.
PYTEST := $(BIN)/pytest --dist worksteal -n $$($(BIN)/python -c 'import os; print(min(os.cpu_count() + 1, 4))')

# Release 0.2.0 installed cvxpy-base, which owns the same files as cvxpy.
DROP_CVXPY_BASE := @if ls -d $(VENV)/lib/*/site-packages/cvxpy_base-* >/dev/null 2>&1; then $(BIN)/python -m pip uninstall --quiet --yes cvxpy-base cvxpy; fi

.PHONY: demo run test test-all test-deploy lint wheel clean

demo: $(VENV)/.runtime
	@exec $(BIN)/crosstide demo $(ARGS)

run: $(VENV)/.runtime
	@exec $(BIN)/crosstide serve --config $(CONFIG) $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

# Builds the image, and runs it and the systemd unit in containers. See docs/how-to/deploy.md.
test-deploy: $(VENV)-deploy/.ready
	$(VENV)-deploy/bin/pytest -v deploy/tests $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.dev
	$(BIN)/python -m build --wheel

clean:
	rm -rf $(VENV) $(VENV)-deploy dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "crosstide needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing crosstide into $(VENV); this takes about a minute the first time."
	$(DROP_CVXPY_BASE)
	$(INSTALL) --editable .
	$(COMPILE)
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(DROP_CVXPY_BASE)
	$(INSTALL) --editable '.[dev]'
	$(COMPILE)
	@touch $@ $(VENV)/.runtime

# Those tests only drive containers, so they need none of crosstide's own libraries.
$(VENV)-deploy/.ready: constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt pytest pyyaml
	@touch $@
