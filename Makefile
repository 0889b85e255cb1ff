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
CREATE := test -x $(BIN)/pip || test -x $(BIN)/pip.exe || $(PYTHON) -m venv .venv
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1

# Without this, every process that a test starts would compile its modules again.
unexport PYTHONDONTWRITEBYTECODE
# Each worker takes neighbouring tests, which share their slow results.
TEST := $(BIN)/pytest -q -n 2 --dist worksteal
QUICK := model files simulation safety analysis/test_gain.py analysis/test_problem.py \
	analysis/test_program.py

.PHONY: verify test test-quick test-long test-lowest lint bench

verify: $(INSTALLED)
	$(BIN)/oog verify paper --out results

# The timeout only turns a hang into a failure. No test measures speed.
test: $(READY)
	$(ONE_THREAD) $(TEST) --timeout 300

test-quick: $(READY)
	$(ONE_THREAD) $(TEST) --timeout 300 $(addprefix tests/testbed/,$(QUICK))

# The property tests and the random-loop comparisons at full size.
test-long: $(READY)
	$(ONE_THREAD) OOG_TEST_PROFILE=long $(TEST)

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
	$(CREATE)
	$(BIN)/pip install --quiet --editable .
	touch $@

# Python compiles the modules that are used, which are a small part of these packages.
$(READY): pyproject.toml
	$(CREATE)
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $(INSTALLED) $@
