# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all test-oldest test-newest calibrate lint bench bench-long bench-evidence bench-mcmc bench-filters bench-coverage bench-sources bench-decisions bench-longrun bench-files docs clean

demo: .venv/has-base
	$(BIN)/python examples/karate_club.py

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

test-all: test test-slow

calibrate: .venv/has-test
	$(BIN)/python -m tests.calibration.run $(FLAGS)

# Each of these two makes an environment of its own, in a temporary folder.
test-oldest:
	$(PYTHON) -u .ci/fresh_install.py oldest

test-newest:
	$(PYTHON) -u .ci/fresh_install.py newest

docs: .venv/has-docs
	$(BIN)/python -m zensical build --strict --clean
	@echo "The manual is at site/index.html."

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.rivals $(FLAGS)
	$(BIN)/python -m tests.benchmarks.scaling $(FLAGS)
	$(BIN)/python -m tests.benchmarks.fastgemf
	$(BIN)/python -m tests.benchmarks.startup
	$(BIN)/python -m tests.benchmarks.command $(FLAGS)
	$(BIN)/python -m tests.benchmarks.interrupt $(FLAGS)

bench-long:
	$(MAKE) bench FLAGS=--long

bench-evidence: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.rejection

bench-mcmc: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.chains $(FLAGS)

bench-filters: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.filters

bench-coverage: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.coverage $(FLAGS)

bench-sources: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.sources

bench-decisions: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.decisions $(FLAGS)

bench-longrun: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.longrun

bench-files: .venv/has-bench
	$(BIN)/python -m tests.benchmarks.reading $(FLAGS)
	$(BIN)/python -m tests.benchmarks.sharing

clean:
	rm -rf .cache .venv results site

.venv/has-base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpsepi needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: .venv/has-base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
