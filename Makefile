PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
DOCS_READY := $(VENV)/.docs-installed

.PHONY: demo test accuracy lint docs examples install

demo: $(READY)
	$(BIN)/tdkeras solve merton_call --output=runs/demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist=loadfile --no-loadscope-reorder -m 'not accuracy'

accuracy: $(READY)
	$(BIN)/pytest -n 2 -m accuracy

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(DOCS_READY)
	$(BIN)/mkdocs build

examples: $(READY)
	$(BIN)/python docs/tools/examples.py docs/examples/*.py

install: $(READY)

$(READY): setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(DOCS_READY): setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@
