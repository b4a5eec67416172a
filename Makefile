PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

# uv installs no bytecode, so without a cache every process spends seconds on its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-all test-versions test-lowest test-newest lint docs benchmarks

run: .venv/.core
	$(BIN)/python -m experiments.l96_40d --config=configs/nonlinear.py

test: .venv/.test
	$(PYTEST) -m "not slow"

test-all: .venv/.test
	$(PYTEST)

# Each makes an environment afresh under $(ENVS). The newest JAX may need a newer PYTHON.
ENVS ?= build
TESTS ?= -n auto --maxprocesses 4 --dist loadgroup -m "not slow"

test-versions: test-lowest test-newest

# Every `name>=version` of pyproject.toml becomes `name==version`, so a false minimum fails.
test-lowest: PINS = grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | tr '>' '='
test-newest: PINS = true
test-lowest test-newest: test-%: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) $(ENVS)/$*
	$(PINS) > $(ENVS)/$*/pins.txt
	$(BIN)/uv pip install --quiet --upgrade --python $(ENVS)/$* -c $(ENVS)/$*/pins.txt -e ".[test]"
	$(ENVS)/$*/bin/python -m pytest $(TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# Without its CUDA plugin, JAX would measure the CPU of a machine that has GPUs.
benchmarks: .venv/.benchmarks $(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),.venv/.cuda)
	$(BIN)/python -m benchmarks.run

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

# Each stamp installs the extra of its name. uv is faster; pip follows a mirror set up for it alone.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python $(PACKAGE) || $(BIN)/python -m pip install --quiet $(PACKAGE)
	touch $@

PACKAGE = -c constraints.txt -e ".$(if $(filter core,$*),,[$*])"
