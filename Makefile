PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench peers install install-dev

demo: install
	$(BIN)/diffusum demo $(DEMO_FLAGS)

# The kernels are compiled first, or the first tests would spend their time limit on that.
test: install-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m diffusum.warmup
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile $(TEST_FLAGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m benchmarks speed $(BENCH_FLAGS)

# alibi-detect needs numpy 1 and isn't open source; river's fastest release needs numpy 2.
peers:
	$(PYTHON) -m venv .venv-alibi && .venv-alibi/bin/pip install --quiet torch==2.13.0 alibi-detect==0.13.0
	$(PYTHON) -m venv .venv-river && .venv-river/bin/pip install --quiet river==0.27.0

install: $(VENV)/.installed
install-dev: $(VENV)/.installed-dev

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[mqtt]'
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
