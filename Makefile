PYTHON ?= python3
BIN := .venv/bin
SURVEY := --target RMT85 --aux P85,P75,CS82 --id LABEL --seed 1

.PHONY: demo test lint docs benchmark

demo: .venv/.installed
	mkdir -p demo
	$(BIN)/bknn example demo/mu284.csv --force
	$(BIN)/bknn impute demo/mu284.csv $(SURVEY) -o demo/imputed.csv --report demo/report.html

test: .venv/.dev
	$(BIN)/pytest -q -n auto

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

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.installed
