# Each target first makes a virtual environment with the tested torch, if there is none.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test sweep lint docs benchmark test-aarch64

demo: $(VENV)/installed  # the paper's figures, in figures/
	$(BIN)/python examples/paper.py

test: $(VENV)/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

sweep: $(VENV)/installed  # the long tests
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m sweep

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-aarch64: $(VENV)/installed  # the kernels' tests under emulation; it needs Debian's qemu-user
	PYTHON=$(BIN)/python .ci/aarch64

docs: $(VENV)/installed  # the manual as a site, in site/
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/run.py $(SECTIONS)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
