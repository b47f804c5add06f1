PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

# The install compiles no bytecode, so Python must be free to keep that of what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install run test test-lowest lint docs results benchmark interop

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e '.[train,multi-agent,ray,docs,dev]'
	touch $@

run: $(INSTALLED)
	$(BIN)/python examples/first_run.py

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist worksteal

# On Linux an old torch comes with gigabytes of CUDA. KEEP=torch leaves it at the tested version.
LOWEST ?= .venv-lowest
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest-versions $(KEEP) >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/constraints.txt -e '.[train,multi-agent,ray,dev]'
	$(LOWEST)/bin/python -m pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build

results: $(INSTALLED)
	$(BIN)/python benchmarks/results.py

benchmark: $(INSTALLED)
	$(BIN)/python -m pip install --quiet -c constraints.txt -r benchmarks/requirements.txt
	$(BIN)/python benchmarks/speed.py

interop:
	bash examples/run_all.sh
