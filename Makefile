# Each target creates the environment that it needs. Only Python 3.14 or later and make are required.
TEST_VERSION := $(shell cat .python-version)
LATEST_VERSION := 3.15

# The path of the interpreter named $(1). It is also resolved from /, as pyenv obeys .python-version here.
print_executable = $(1) -c 'import sys; print(sys.executable)' 2>/dev/null
find_python = $(shell $(print_executable) || (cd / && $(print_executable)))
# A command that succeeds if the interpreter $(1) has the version that the tests need.
has_test_version = "$(1)" --version 2>/dev/null | grep -qF "Python $(TEST_VERSION)."

PYTHON ?= $(or $(call find_python,python$(TEST_VERSION)),$(call find_python,python3),python3)
LATEST_PYTHON ?= $(or $(call find_python,python$(LATEST_VERSION)),$(error Install Python $(LATEST_VERSION), or set LATEST_PYTHON))
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --disable-pip-version-check

.PHONY: demo test check format install-check kernel-check

demo: $(VENV)/.installed  ## Design the roads of Tonopah, into tonopah_design/
	$(BIN)/cdgeo design data/tonopah.geojson

test: $(VENV)/.installed-dev  ## Run the tests; ARGS goes to pytest
	$(BIN)/python -m tests.warm_up
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

check: $(VENV)/.installed-dev  ## Check style, types and the order of packages
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: $(VENV)/.installed-dev  ## Apply ruff's fixes and formatting
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

install-check: $(VENV)/.installed-dev  ## On the latest Python, install from a wheel and a git URL, and design
	$(BIN)/python .ci/check_install.py "$(LATEST_PYTHON)"

kernel-check: $(VENV)/.installed-dev  ## Run every kernel uncompiled, and then with bounds checks
	$(BIN)/pytest -m debug_kernels tests/test_jit.py

$(VENV)/.installed: pyproject.toml
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 14) and "cdgeo needs Python 3.14 or later. Install it, or run: make PYTHON=/path/to/python3.14")'
	@test -x $(BIN)/pip || "$(PYTHON)" -m venv $(VENV)
	@echo "Installing cdgeo and its libraries into $(VENV), once. This takes a minute or two."
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml .python-version
	@$(call has_test_version,$(PYTHON)) || { \
	  echo "The tests need Python $(TEST_VERSION), because cvxpy's solver osqp has no build for a later one."; \
	  echo "Install it, for example with 'uv python install $(TEST_VERSION)' or 'pyenv install $(TEST_VERSION)', and run this again."; \
	  echo "If python$(TEST_VERSION) is not on PATH, add PYTHON=/path/to/python$(TEST_VERSION). 'make demo' works without it."; \
	  exit 1; } >&2
	@$(call has_test_version,$(BIN)/python) || "$(PYTHON)" -m venv --clear $(VENV)
	$(PIP) --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
