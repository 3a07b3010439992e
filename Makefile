# Every target sets up .venv from the lock on first use.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Bytecode is kept in .venv, so that the checkout stays clean and the tests' many processes need not compile.
export PYTHONPYCACHEPREFIX := $(CURDIR)/.venv/pycache
unexport PYTHONDONTWRITEBYTECODE

QUICK := -m "not notebook" -n auto --dist worksteal -p no:nbval --doctest-modules qbdlib tests
# One worker more than there are cores, because a test that starts a kernel or a cluster often waits.
WORKERS ?= $(shell $(BIN)/python -c "import loky; print(loky.cpu_count() + 1)")

.PHONY: reproduce setup quick test coverage lint lab handouts site benchmark lock

reproduce: $(READY)
	$(BIN)/qbdlib reproduce

setup: $(READY)

quick: $(READY)
	$(BIN)/pytest $(QUICK)

# A file stays on one worker, as the cells of a notebook must. conftest.py sets the order of the files.
test: $(READY)
	$(BIN)/pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder \
		--nbval --nbval-current-env --doctest-modules qbdlib tests notebooks

coverage: $(READY)
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest $(QUICK)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet
	$(BIN)/coverage report

lint: $(READY)
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --no-cache --check .
	$(BIN)/mypy --cache-dir .venv/mypy-cache
	$(BIN)/lint-imports --no-cache

lab: $(READY)
	$(BIN)/jupyter lab notebooks/00_start_here.ipynb

handouts: $(READY)
	$(BIN)/qbdlib handouts --out handouts

site: $(READY)
	$(BIN)/python -m website --out site

benchmark: $(READY)
	$(PYTHON) -m venv .venv/benchmark
	.venv/benchmark/bin/python -m pip install --quiet --requirement benchmarks/requirements.txt .
	.venv/benchmark/bin/python -m benchmarks.run $(ARGS)

lock:
	uv pip compile --universal --no-emit-index-url --no-header --no-annotate --all-extras \
		--python-version 3.11 --quiet pyproject.toml --output-file requirements.lock

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
