PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

LOWEST := $(VENV)-lowest
# The test processes share the cores, so further threads of linear algebra would only wait for each other.
ONE_THREAD := OPENBLAS_NUM_THREADS=1

.PHONY: demo docs lint test test-quick test-lowest clean

demo: $(VENV)/.installed
	$(BIN)/hcica-simulate demo/study --study brain
	$(BIN)/hcica demo/study demo/results group --formula "group + score"

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests of Slurm mostly wait, so a third process keeps two cores busy.
test: lint
	$(ONE_THREAD) $(BIN)/pytest -n 3 --dist loadfile

test-quick: $(VENV)/.installed-dev
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-lowest: $(LOWEST)/.installed
	$(ONE_THREAD) $(LOWEST)/bin/pytest -n 2 --dist loadfile

clean:
	rm -rf $(VENV) $(LOWEST) demo build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

$(LOWEST)/.installed: setup.cfg
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/helpers/lowest_versions.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	touch $@
