PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda12
BIN = $(VENV)/bin
# Those with "accelerator" in their names mock one themselves, so they show nothing of a real one.
NUMERICAL_TESTS = -k "not accelerator" tests/ctw/test_tree.py tests/ctw/test_rates.py tests/recovery \
	tests/counting/test_rounds.py tests/counting/test_depths.py \
	tests/regression/test_score_regression.py tests/curvature/test_kl_curvature.py \
	tests/learned/test_experiments.py

# The tests' processes fill the cores, and OpenBLAS's own threads would then only wait for one another.
test test-all test-oldest test-mock-gpu: export OPENBLAS_NUM_THREADS = 1

.PHONY: run test test-all test-oldest test-mock-gpu lint site notebooks benchmarks gpu measure-device paper

run: $(VENV)/.runtime  ## Estimate the four-state chain's information
	$(BIN)/jaxctw estimate four_state_chain --theta 1 -1 1

test: $(VENV)/.development  ## Run the tests and the manual's examples
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/.development  ## The same, with the recipes, the notebooks, the paper and the longest tests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-mock-gpu: $(VENV)/.development  ## Run the tests of `make gpu` on a CPU, with an accelerator's branches
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" --mock-accelerator $(NUMERICAL_TESTS)

# The oldest matplotlib calls names that pyparsing has since deprecated.
test-oldest: .venv-oldest/.installed  ## Run the tests on the lower bounds of the dependencies
	.venv-oldest/bin/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" \
		--ignore tests/test_examples.py -W ignore::pyparsing.warnings.PyparsingDeprecationWarning

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site: $(VENV)/.development  ## Build the manual into site/, with no network
	rm -rf build/site site
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/site/doctrees docs build/site/html
	mv build/site/html site

notebooks: $(VENV)/.development  ## Refresh the notebooks' outputs
	$(BIN)/python docs/refresh_notebooks.py notebooks/*.ipynb

benchmarks: $(VENV)/.development
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.calls
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.field
	$(BIN)/python -m benchmarks.experiments
	$(BIN)/python -m benchmarks.fits
	$(BIN)/python -m benchmarks.fit_traps
	$(BIN)/python -m benchmarks.by_design
	$(BIN)/python -m benchmarks.comparisons
	$(BIN)/python -m benchmarks.false_alarms
	$(BIN)/python -m benchmarks.designs
	$(BIN)/python -m benchmarks.schedules
	$(BIN)/python -m benchmarks.deep
	$(BIN)/python -m benchmarks.workers
	$(BIN)/python -m benchmarks.summaries

# The Python that `make gpu` uses: the caller's if its JAX sees an accelerator, or else the project's.
SEES_ACCELERATOR = -c "import jax; exit(jax.default_backend() == 'cpu')" 2>/dev/null
gpu:  ## Check the numbers and measure the speed on the accelerator, or else on the CPU
	@if $(PYTHON) $(SEES_ACCELERATOR); then $(MAKE) measure-device DEVICE_PYTHON=$(PYTHON); \
	elif nvidia-smi --list-gpus 2>/dev/null; then $(MAKE) $(VENV)/.cuda && $(MAKE) measure-device; \
	else $(MAKE) $(VENV)/.development && $(MAKE) measure-device; fi

# One process, since each would claim most of the accelerator's memory.
DEVICE_PYTHON = $(BIN)/python
measure-device:
	$(DEVICE_PYTHON) -m benchmarks.device --name-only
	$(DEVICE_PYTHON) -m pytest -m "not slow" $(NUMERICAL_TESTS); tests=$$?; \
		$(DEVICE_PYTHON) -m benchmarks.device && exit $$tests

paper: $(VENV)/.development  ## Reproduce the paper and redraw its figures
	$(BIN)/python -m benchmarks.paper --figures docs/figures

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.development: $(VENV)/.runtime docs/requirements.txt
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]' --requirement docs/requirements.txt
	touch $@

$(VENV)/.cuda: $(VENV)/.development
	$(BIN)/pip install --quiet "jax[$(CUDA)]==$$($(BIN)/python -c 'import jax; print(jax.__version__)')"
	touch $@

.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	grep -v '^requires' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/' > .venv-oldest/pins
	.venv-oldest/bin/pip install --quiet --editable '.[dev]' --constraint .venv-oldest/pins
	touch $@
