PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long check stubs clean

demo: $(VENV)/.demo
	$(BIN)/coopcache demo

# Hundreds of daemons start, so compile once even where Python is told to cache no bytecode.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q coopcache edge_node controller mapping_server testbed
	$(BIN)/pytest -q -n 3 --dist loadfile

# The tests marked `long`, and the full form of those marked `longer`.
# Some check waits too, so give it a quiet machine.
test-long: $(VENV)/.dev
	COOPCACHE_LONG_TESTS=1 $(BIN)/pytest -qs -m "long or longer"

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/stubs.py --check

stubs: $(VENV)/.dev
	$(BIN)/python scripts/stubs.py

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

.PHONY: test-compose test-deploy

# Brings docker-compose.yml up as a project of its own, on free ports, and removes it again.
test-compose: $(VENV)/.dev
	$(BIN)/pytest -vs -m compose tests/deploy

# Installs from a wheel and a git URL, and runs the dashboards' queries if prometheus is on PATH.
test-deploy: $(VENV)/.dev
	$(BIN)/pytest -vrs -m deploy tests/deploy
