PYTHON ?= python3
BIN := .venv/bin
# A command that the tests run under, such as one that gives them a private network.
SANDBOX ?=

.PHONY: install demo lint bytecode pretrained check test bench up down test-compose test-slurm

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nnag needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@# The pins were resolved for Python 3.11 on Linux. Elsewhere pip may need the ranges.
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]' || { \
	  echo "The versions in constraints.txt cannot be installed here. Trying the ranges of pyproject.toml."; \
	  $(BIN)/pip install --quiet -e '.[dev]'; }
	touch $@

demo: install
	$(BIN)/nnag run quickstart

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -n 2
	$(BIN)/lint-imports --no-cache

# Each process that the tests start would compile the source anew, where Python may not cache it.
bytecode: install
	$(BIN)/python -m compileall -q nnag tuning

# For the manual's example. It comes before the sandbox, and without it that one test is skipped.
pretrained: install
	-HF_HOME=.venv/huggingface $(BIN)/python -m tests.pretrained

check: lint bytecode
	$(SANDBOX) $(BIN)/pytest -n 2 --dist worksteal -m "not server and not slow" -q

# Three workers keep two cores busy, since the tests with servers often wait.
test: lint bytecode pretrained
	$(SANDBOX) $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

bench: install
	$(SANDBOX) $(BIN)/python -m benchmarks $(ARGS)

up:
	docker/stack.sh up

down:
	docker/stack.sh down

test-compose: install
	$(BIN)/pytest tests/compose/stack.py

test-slurm: install
	$(SANDBOX) $(BIN)/pytest tests/slurm/template.py
