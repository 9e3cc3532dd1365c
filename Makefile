# Each target makes the environment that it needs, from nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint ci/constraints.txt
PYTEST = $(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

.PHONY: demo test test-slow lint examples accuracy benchmark

demo: $(VENV)/.has-core
	$(BIN)/python docs/examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

examples: $(VENV)/.has-test
	$(BIN)/python ci/api_reference.py --check
	$(BIN)/python ci/run_docs.py $(DOCS)

accuracy: $(VENV)/.has-bench
	$(BIN)/python ci/benchmarks/accuracy.py
	$(BIN)/python ci/benchmarks/families.py
	$(BIN)/python ci/benchmarks/moving.py
	$(BIN)/python ci/benchmarks/heuristics.py
	$(BIN)/python ci/benchmarks/estimates.py
	$(BIN)/python ci/benchmarks/reduced_errors.py

benchmark: $(VENV)/.has-bench
	for name in first_answer against_release reduced training_speed waits ngsolve_speed refinement goals fin shapes layers modes nonlinear solids unstructured_speed mesh_files backends processes; do \
		$(BIN)/python ci/benchmarks/$$name.py || exit 1; done

$(VENV)/.has-core: pyproject.toml ci/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(INSTALL) --editable ".[$*]"
	touch $@
