# Each target installs what it needs, into this folder only.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := tools/install .venv -c constraints.txt

# The solvers' matrices are small, so threads only get in each other's way.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# The tests start hundreds of Python processes, and each would compile what it imports again.
unexport PYTHONDONTWRITEBYTECODE
# One more than the cores, because many tests spend time waiting for a node, a service or a browser.
WORKERS ?= $(shell echo $$(($$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN) + 1)))

.PHONY: demo quick test docs lint artifacts brownie package bench invariants proofs mutants

demo: .venv/product
	$(BIN)/te-chain demo --out te-chain-demo --overwrite

# A sample of the Python tests from each layer, for everyday work.
quick: .venv/tools node_modules/.installed
	$(BIN)/pytest -n auto --dist worksteal $$(grep -v '^#' tests/quick.txt)

test: .venv/tools node_modules/.installed
	tools/test-contracts
	$(BIN)/pytest -n $(WORKERS) --dist worksteal --ignore tests/brownie

# Builds the manual into build/site. It runs the notebook, and fails on a broken link or anchor.
docs: .venv/tools node_modules/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

lint: .venv/tools node_modules/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	tools/lint-contracts

# Compiles the contracts into the package.
artifacts: .venv/tools node_modules/.installed
	$(BIN)/python -m te_chain.ledger.compile

brownie: .venv/tools node_modules/.installed
	tools/brownie --version
	$(BIN)/pytest tests/brownie

package: .venv/tools
	tools/check-package

# The long form of the invariant runs that "make test" samples.
invariants: node_modules/.installed
	tools/test-contracts --long

proofs: node_modules/.installed
	tools/prove

# Removes each guard of the contracts in turn, and expects a test to fail.
mutants: .venv/tools node_modules/.installed
	$(BIN)/python tools/mutate.py

bench: .venv/tools node_modules/.installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "te-chain needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing te-chain into .venv. This takes a minute or two, once."
	$(INSTALL) -e .
	@touch $@

.venv/tools: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/product

node_modules/.installed: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
