PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The libraries are compiled on first use, and the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs kernels lint test test-quick test-slow

demo: $(VENV)/.installed
	$(BIN)/distgrid bench street --methods none,power-factor,grid-code,ccopf-quantile,voltvar-watt --certify --out results/street

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

test: $(VENV)/.installed-dev
	$(MAKE) -j2 test-quick lint docs

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One process compiles the power flow and its gradients, or else each of the tests' workers would.
kernels: $(VENV)/.installed-dev
	$(BIN)/python examples/custom_loss.py

test-quick: kernels
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-slow: kernels
	$(BIN)/pytest -m slow -n auto --maxprocesses 4 --dist worksteal

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --no-compile -c constraints.txt -e ".[dev]"
	touch $@ $(VENV)/.installed
