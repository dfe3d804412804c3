# Each target makes its own virtual environment, so Python 3.11 or later is all that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs outputs coverage bench bench-check proof lowest newest wheel-check

demo: $(VENV)/.plot
	$(BIN)/fastbilevel demo --plot demo.png

# Each worker compiles whatever is not yet cached, so more than four gain little.
test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/.dev
	$(BIN)/python -m tools.refresh_outputs

# As plain Python the whole suite would take hours. These tests are small; ARGS names others.
coverage: ARGS ?= tests/released tests/search/test_notes.py tests/rates/test_convexity.py
coverage: $(VENV)/.dev
	mkdir -p build/coverage
	NUMBA_DISABLE_JIT=1 $(BIN)/python -m pytest --cov --cov-report=term:skip-covered $(ARGS)

# `ARGS="-k index"` chooses a part; `ARGS=--help` lists the options, under "fastbilevel".
bench: $(VENV)/.dev
	$(BIN)/python -m pytest bench -q $(ARGS)

bench-check: $(VENV)/.dev
	$(BIN)/python -m pytest bench -q --small --benchmark-disable

proof: $(VENV)/.dev
	$(BIN)/python -m tools.proof

# The main jobs and each file format, on the oldest Python with the lowest dependencies.
# One test is left out: this VTK cannot read the NaN that it writes in a legacy text file.
lowest:
	$(PYTHON) tools/other_python.py lowest \
		tests/released tests/samples tests/io tests/survey -k "not (test_text_files and u.vtk)"

# The main jobs on the newest Python. Most of the time goes to installing and compiling.
newest:
	$(PYTHON) tools/other_python.py newest tests/released tests/samples tests/kernels/test_threads.py

wheel-check: $(VENV)/.dev
	$(BIN)/python tools/check_install.py wheel

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml that is installed.
$(VENV)/.plot $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) -e ".[$*]"
	touch $@
