# On Windows, this needs GNU make and a POSIX shell, such as Git Bash.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
LOWEST ?= .venv/lowest
INSTALLED := .venv/.installed
READY := .venv/.installed-for-development
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: verify test test-long test-lowest lint bench

verify: $(INSTALLED)
	$(BIN)/oog verify paper --out results

# The timeout only turns a hang into a failure. No test measures speed.
test: $(READY)
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --timeout 300

# The property tests and the random-loop comparisons at full size.
test-long: $(READY)
	$(ONE_THREAD) OOG_TEST_PROFILE=long $(BIN)/pytest -q -n 2

# The tests on the lowest versions that pyproject.toml allows. Pick some with ONLY="tests/formats".
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/versions.txt
	$(LOWEST)/$(SCRIPTS)/python -m pip install --quiet -c $(LOWEST)/versions.txt --editable ".[dev]"
	$(ONE_THREAD) $(LOWEST)/$(SCRIPTS)/python -m pytest -q --timeout 300 $(ONLY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pick benchmarks with ONLY="gain simulation".
bench: $(READY)
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks $(ONLY)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || test -x $(BIN)/pip.exe || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

$(READY): $(INSTALLED)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
