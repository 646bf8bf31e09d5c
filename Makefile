PYTHON ?= python3
BIN := .venv/bin
NEWEST_PYTHON ?= python3.13
NEWEST := .venv-newest
GPU := .venv-gpu
TESTS ?= -n 2 --dist worksteal
# Without bytecode, every process that a test starts would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-all compile-gpu

demo: .venv/.installed
	@$(BIN)/jaxcopas fit docs/magnesium.csv --measure OR

# Any warning, such as a broken link, is an error.
docs: .venv/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/docs/index.html"

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q --quick $(TESTS)

# Every test, on Python 3.13 with the newest JAX. JAX='jax==0.11.*' picks a series.
test-all: JAX ?= jax
test-all: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --upgrade "$(JAX)" --editable ".[dev]"
	@$(NEWEST)/bin/python -c "import sys, jax; print('Python', sys.version, 'JAX', jax.__version__)"
	$(NEWEST)/bin/pytest -q $(TESTS) $(ARGS)

# Compiles for real cards without one. ARGS='--cards A100 --only step' picks some.
# JAX's version must be that of its CUDA plugin, which may come out later.
compile-gpu: | $(GPU)/bin/python
	$(GPU)/bin/python -m pip install --quiet --upgrade jax-cuda12-plugin nvidia-cuda-nvcc-cu12
	version=$$($(GPU)/bin/python -m pip show jax-cuda12-plugin | sed -n 's/^Version: //p') && \
	$(GPU)/bin/python -m pip install --quiet "jax==$$version" --editable .
	$(GPU)/bin/python -m benchmarks.gpu.compile_gpu $(ARGS)

$(NEWEST)/bin/python $(GPU)/bin/python:
	$(NEWEST_PYTHON) -m venv $(@:/bin/python=)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	@touch $@ .venv/.installed
