PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest
PROCESSES ?= 2

.PHONY: demo quick test lowest lint docs notebooks

demo: $(VENV)/.installed
	$(BIN)/cwas demo

quick: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# The quick tests, in an environment of their own that has the lowest version of each library that pyproject.toml allows.
# Use the oldest Python that we support: those versions have no wheels for the newest.
lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n $(PROCESSES) --dist worksteal -m "not slow"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From scratch each time, since Sphinx checks only the links of the pages that it reads again.
docs: $(VENV)/.installed-docs
	rm -rf docs/_build
	$(BIN)/sphinx-build -M html . docs/_build --conf-dir docs/site --fail-on-warning --quiet
	@echo "Open docs/_build/html/index.html"

notebooks: $(VENV)/.installed-dev
	$(BIN)/python -m tests.notebooks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# pip would byte-compile every module of every library. Python compiles and keeps the few that are imported.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs

# Each minimum is found alone and then pinned, so minimums that cannot be installed together are an error.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST)/bin/python --resolution lowest-direct --no-deps \
		--extra s3 --extra docs pyproject.toml > $(LOWEST)/minimums.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --constraint $(LOWEST)/minimums.txt -e ".[test]"
	touch $@
