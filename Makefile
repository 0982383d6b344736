PYTHON ?= python3
VENV ?= .venv
# Extras for `make test`; with casa and mpi added, the tests of those run too.
EXTRAS ?= test
BIN := $(VENV)/bin
comma := ,
TESTED := $(VENV)/.with-$(subst $(comma),-,$(EXTRAS))

.PHONY: demo test lint derived

demo: $(VENV)/.installed
	$(BIN)/python tasks/image_sample.py out/sample
	$(BIN)/python tasks/image_wide_band.py out/wide

test: $(TESTED)
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/test_mpi.py
# Ranks wait for each other, so they crawl beside other tests.
	$(BIN)/python -m pytest tests/test_mpi.py

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

derived: $(VENV)/.installed
	$(BIN)/python -m casapurify.interface.derived

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$(subst -,$(comma),$*)]"
	touch $@
