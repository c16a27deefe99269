PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint wheel-check soak slurm benchmark

demo: $(VENV)/.base
	$(BIN)/pzcatalog demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.test
	$(BIN)/pytest -m slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/shellcheck .ci/run deploy/*/*.sbatch tests/*.sh

wheel-check: $(VENV)/.test
	tests/install.sh $(BIN) wheel

soak: $(VENV)/.test
	$(BIN)/python tests/soak.py

slurm: $(VENV)/.test
	tests/slurm.sh $(BIN)

benchmark: $(VENV)/.test
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pzcatalog needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

# Only the CRDs in the dask-kubernetes wheel are used, so its dependencies are left out.
$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e '.[test,lint]'
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps dask-kubernetes
	touch $@ $(VENV)/.base
