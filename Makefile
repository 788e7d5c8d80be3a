PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
QUICK := adversaries arrays batching conventions experiment forms mdp_files mdps

.PHONY: demo quick test lint docs benchmark study check-install check-floors check-accelerators

demo: .venv/.package
	$(BIN)/dilated-jax demo

quick: .venv/.dev
	$(BIN)/ruff check .
	$(PYTEST) $(QUICK:%=tests/test_%.py) tests/test_contract.py::test_it_learns_and_its_policies_are_distributions

test: .venv/.dev
	$(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/shown.py
	$(BIN)/mypy dilated_jax out/shown

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "open out/site/index.html, or run $(BIN)/mkdocs serve to search it too"

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks

study: .venv/.package
	$(BIN)/pip install --quiet --no-deps icu-sepsis
	$(BIN)/python -m study

check-install:
	PYTHON=$(PYTHON) .ci/check-install

check-floors:
	PYTHON=$(PYTHON) .ci/check-floors

check-accelerators: .venv/accelerators/.ready
	.ci/check-accelerators $(LEARNERS)

.venv/accelerators/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --no-compile . nvidia-cuda-nvcc-cu12 \
		jax==0.10.2 jax-cuda12-pjrt==0.10.2 jax-cuda12-plugin==0.10.2
	$(@D)/bin/pip install --quiet --no-deps --target $(@D)/tpu "libtpu==0.0.42.*"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.package .venv/.docs

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/.package
