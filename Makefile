# `make demo` and `make test` set up all that they need, in $(VENV).
VENV ?= .venv
BIN := $(VENV)/bin
# The tests of one file share compiled code, so each file stays with one worker.
PYTEST = $(BIN)/python -m pytest -n 2 --dist loadfile
INSTALL = @echo "Installing into $(VENV); the first time takes a few minutes." \
	&& $(BIN)/python -m pip install --disable-pip-version-check --quiet --editable

# The first Python that is new enough, on the PATH or under pyenv. `make PYTHON=...` chooses one.
CANDIDATES = python3 python python3.14 python3.13 python3.12 python3.11 \
	$(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.*/bin/python)
PYTHON ?= $(shell for python in $(CANDIDATES); do \
	$$python -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)

.PHONY: demo test test-slow lint install clean

demo: $(VENV)/.installed
	$(BIN)/fgraph demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

# Notebooks, the docs' examples, installs, Dask and the long statistical checks.
test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache fgraph-demo.png

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "fgraph needs Python 3.11 or later, with venv" \
		"(on Debian and Ubuntu: apt install python3-venv)." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch $@ $(VENV)/.installed
