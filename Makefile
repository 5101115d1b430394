PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
WORKERS ?= auto
SURVEY := --target RMT85 --aux P85,P75,CS82 --id LABEL --seed 1

# Containers often set this. The tests start many interpreters, and each would compile anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest soak lint docs benchmark

demo: .venv/.installed
	mkdir -p demo
	$(BIN)/bknn example demo/mu284.csv --force
	$(BIN)/bknn impute demo/mu284.csv $(SURVEY) -o demo/imputed.csv --report demo/report.html

test: .venv/.dev
	$(BIN)/pytest -q -n auto --dist worksteal

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n $(WORKERS) --dist worksteal

soak: .venv/.dev
	$(BIN)/python tests/random_runs/soak.py $(SOAK)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

benchmark: .venv/.dev
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# Most of the tools' modules are never imported, so compiling them all is wasted time.
# uv installs them in a quarter of pip's time, but does not read pip's settings, such as a mirror.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q --python .venv -e ".[dev]" \
		|| $(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@ .venv/.installed

# The lowest declared versions first. The test tools are then fitted around them, and move none.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install -q uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct \
		-r pyproject.toml --extra sklearn --extra dask
	$(LOWEST)/bin/uv pip freeze --python $(LOWEST) > $(LOWEST)/versions.txt
	$(LOWEST)/bin/uv pip install -q --python $(LOWEST) -c $(LOWEST)/versions.txt -e ".[test]"
	touch $@
