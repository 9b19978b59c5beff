# `make demo` and `make test` each do all their own set-up.
PYTHON ?= python3
BIN := .venv/bin
# Many tests wait for a server or a browser, so three at a time suit even two cores.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -q -n 3 --dist worksteal

.PHONY: demo test test-exhaustive coverage test-qgis test-debian test-lowest docs site system

demo: .venv/installed
	@env -u PYTHONDONTWRITEBYTECODE $(BIN)/bis demo --brief
	@echo 'Run `. .venv/bin/activate` first, so that the shell finds bis.'

test: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST) -m 'not exhaustive'

# The rest of the suite, which .ci/run also runs.
test-exhaustive: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) tests
	@sh scripts/install-test-programs.sh
	$(PYTEST) -m exhaustive

# The whole suite, with the lines that no test reaches.
coverage: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) tests
	@sh scripts/install-test-programs.sh
	$(PYTEST) --cov bis --cov-report term-missing:skip-covered

# QGIS is a large download, so it is tried by itself.
test-qgis: .venv/installed-for-tests
	@sh scripts/install-system.sh $(PYTHON) qgis
	$(BIN)/pytest -q tests/reporting/with_qgis.py

# The whole suite on the newest Debian, and with the oldest libraries that pyproject.toml allows.
test-debian:
	sh scripts/test-debian.sh

test-lowest:
	@sh scripts/install-system.sh $(PYTHON) tests
	sh scripts/test-lowest.sh $(PYTHON)

docs: .venv/installed
	$(BIN)/python scripts/reference.py

site: .venv/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/mkdocs build

system:
	@sh scripts/install-system.sh $(PYTHON)

# Python compiles the modules that are used. All of them would take 200 MB.
.venv/installed: pyproject.toml | system
	@echo "Installing bis and its libraries in .venv. That takes a minute or two."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[web]'
	@$(BIN)/python -m compileall -q bis
	@touch $@

.venv/installed-for-tests: pyproject.toml | system
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' bis .venv/lib || true  # a library may hold a file that is not Python 3
	touch $@ .venv/installed
