# Each target first builds .venv with the versions in constraints.txt, which need Python 3.11+.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow test-oldest lint docs benchmark gpu-check

demo: .venv/examples.installed
	$(BIN)/python examples/demo.py

test: .venv/dev.installed
	$(PYTEST) -m "not slow"

# The examples, installations, pretrained models, simulations and benchmarks.
test-slow: .venv/dev.installed
	$(PYTEST) -m slow

# The lower bounds of pyproject.toml, in a folder that is searched before .venv's own packages.
test-oldest: .venv/dev.installed .venv/oldest
	PYTHONPATH=$(CURDIR)/.venv/oldest $(PYTEST) tests/lightning tests/metrics tests/scaler

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Warnings are errors, so a broken link or reference fails it.
docs: .venv/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is in build/docs/index.html"

benchmark: .venv/peers.installed
	$(BIN)/python -m benchmarks.run

gpu-check: .venv/dev.installed
	@$(BIN)/python benchmarks/gpu_check.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/oldest: pyproject.toml | $(BIN)/pip
	rm -rf $@
	$(BIN)/pip install --quiet --no-deps --target $@ $$(sed -nE \
	  -e 's/^ *"torchmetrics>=([0-9.]+).*/torchmetrics==\1/p' \
	  -e 's/^ *"lightning>=([0-9.]+).*/lightning==\1 pytorch-lightning==\1/p' pyproject.toml)

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
