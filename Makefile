# `make demo` and `make test` each do all their own set-up.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-qgis docs system

demo: .venv/installed
	$(BIN)/bis demo

test: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n auto --maxprocesses 4

# QGIS is a large download, so it is tried by itself.
test-qgis: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) qgis
	$(BIN)/pytest -q tests/exchange/with_qgis.py

docs: .venv/installed
	$(BIN)/python scripts/reference.py

system:
	@sh scripts/install-system.sh $(PYTHON)

.venv/installed: pyproject.toml | system
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q bis
	touch $@

.venv/installed-for-tests: pyproject.toml | system
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test]'
	$(BIN)/python -m compileall -q bis
	touch $@ .venv/installed
