# The first interpreter on the path that is new enough; override it with `make PYTHON=...`.
NEW_ENOUGH = -c 'import sys; sys.exit(sys.version_info < (3, 12))'
PYTHON ?= $(shell for name in python3 python3.12 python3.13 python3.14 python; do \
	$$name $(NEW_ENOUGH) 2>/dev/null && echo $$name && break; done)
BIN = .venv/bin
# The tests already run on every core.
test test-slow: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow lint docs notebooks

demo: .venv/installed
	$(BIN)/bayesjoint fit endogenous --output output/endogenous --force

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Long chains, large simulations and every cell of the crossed suite. CI runs these too.
test-slow: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as that of a broken link, fails the build.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

# Runs the notebooks and saves their outputs. `make notebooks DRAWS=40` only checks that they run.
notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" NOTEBOOK_DRAWS=$(or $(DRAWS),1000) \
		$(BIN)/jupyter-execute $(if $(DRAWS),,--inplace) notebooks/*.ipynb

$(BIN)/pip:
	@$(or $(PYTHON),false) $(NEW_ENOUGH) || { \
		echo "bayesjoint needs Python 3.12 or newer; python3 here is: $$(python3 --version 2>&1)."; \
		echo "Install one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
