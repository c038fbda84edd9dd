# Each target installs what it needs into $(VENV). Only Python 3.11+ and make have to be there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
NODE_PACKAGES := tests/node/node_modules/.package-lock.json
NEWEST_HARNESS := 0.81.0
PYTEST := pytest --quiet --numprocesses 3 --dist worksteal -rs

export PYDANTIC_AI_NO_VERSION_CHECK := 1
export FASTMCP_CHECK_FOR_UPDATES := off

.PHONY: demo test test-lowest test-newest test-prefect test-tasks test-harness conformance coverage lint format docs bench soak node

demo: $(VENV)/.package $(if $(MODEL),$(VENV)/.models)
	@$(BIN)/python examples/demo.py $(MODEL)

test: $(VENV)/.test node
	$(BIN)/python -m $(if $(COVERAGE),coverage run -m) $(PYTEST)

# The same tests, with each dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)-lowest/.package node
	$(VENV)-lowest/bin/python -m $(PYTEST)

# The same tests on the newest release of everything, past the upper bounds too. Its environment is made anew each time.
test-newest: $(VENV)/.test node
	$(PYTHON) -m venv --clear $(VENV)-newest
	sed -E 's/,<[0-9.]+//' pyproject.toml >$(VENV)-newest/pyproject.toml
	$(BIN)/uv pip install --quiet --python $(VENV)-newest --refresh --requirement $(VENV)-newest/pyproject.toml \
		--group $(VENV)-newest/pyproject.toml:test pyright
	$(BIN)/uv pip install --quiet --python $(VENV)-newest --no-deps --editable .
	$(BIN)/uv pip freeze --quiet --python $(VENV)-newest | grep -E '^(pydantic-ai-slim|fastmcp|mcp)=='
	$(VENV)-newest/bin/python -m $(PYTEST)

# Prefect's requirements conflict with the pinned versions, so its test has an environment of its own.
test-prefect: $(VENV)/.test $(VENV)-prefect/.package
	GATEWAY_PREFECT_PYTHON=$(abspath $(VENV)-prefect/bin/python) $(BIN)/python -m pytest --quiet tests/agent/test_durable_prefect.py

# So does the tasks extension, which needs an earlier FastMCP.
test-tasks: $(VENV)-tasks/.package
	$(VENV)-tasks/bin/python -c 'import fastmcp_tasks'
	$(VENV)-tasks/bin/python -m pytest --quiet tests/connections/test_tasks.py

# `make test` has the harness that installs beside our PydanticAI. This has the newest. The import fails where the tests
# of `ToolBridge` or Logfire would be skipped.
test-harness: $(VENV)-harness/.package
	$(VENV)-harness/bin/python -c 'import logfire; from pydantic_ai_harness import CodeMode, SubAgents, ToolBridge'
	$(VENV)-harness/bin/python -m $(PYTEST) tests/ecosystem

# The official suite for MCP clients, with the toolset as the client.
conformance: $(VENV)/.test $(NODE_PACKAGES)
	$(BIN)/python -m tests.conformance

coverage: $(VENV)/.test
	$(BIN)/coverage erase
	$(MAKE) test COVERAGE=1
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	PYRIGHT_PYTHON_IGNORE_WARNINGS=1 $(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

format: $(VENV)/.lint
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

docs: $(VENV)/.docs $(VENV)/.lint
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# DATA is the folder of tool-search sets that docs/benchmarks.md describes. Without it those cases are left out.
bench: $(VENV)/.test $(VENV)-peer/.package
	$(BIN)/python -m benchmarks.speed --peer $(VENV)-peer/bin/python $(if $(DATA),--data "$(DATA)")

soak: $(VENV)/.test
	MACHINE_STEPS=20000 $(BIN)/python -m pytest --quiet --capture=no --timeout=0 tests/combinations
	$(BIN)/python -m benchmarks.soak

# Without npm, the tests that need Node are skipped.
node: $(if $(shell command -v npm),$(NODE_PACKAGES))

$(NODE_PACKAGES): tests/node/package.json
	cd tests/node && npm install --no-package-lock --no-audit --no-fund --ignore-scripts --loglevel error
	mkdir -p $(@D) && touch $@

$(VENV)/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.package
	$(INSTALL) --group $*
	touch $@

$(VENV)/.models: $(VENV)/.package
	$(INSTALL) 'pydantic-ai-slim[anthropic,google,groq,mistral,openai]'
	touch $@

# The other gateway has its own dependencies, so it gets its own environment.
$(VENV)-peer/.package:
	$(PYTHON) -m venv $(VENV)-peer
	$(VENV)-peer/bin/python -m pip install --quiet fastmcp-gateway==0.35.0
	touch $@

$(VENV)-lowest/.package: pyproject.toml $(VENV)/.test
	$(PYTHON) -m venv --clear $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --all-extras --resolution lowest-direct pyproject.toml >$(@D)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(@D) --requirement $(@D)/lowest.txt --editable . --group test
	touch $@

$(VENV)-prefect/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)-prefect
	$(VENV)-prefect/bin/python -m pip install --quiet --editable . psutil numpy prefect==3.9.8 \
		$(shell grep -E '^(pydantic-ai-slim|fastmcp|mcp)==' constraints.txt)
	touch $@

$(VENV)-tasks/.package: pyproject.toml constraints.txt $(VENV)/.test
	$(PYTHON) -m venv --clear $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --editable . 'pydantic-ai-slim[mcp-tasks]' fastmcp-tasks==4.1.8 \
		$(shell grep -E '^(pydantic-ai-slim|mcp|psutil|pytest|pytest-timeout)==' constraints.txt)
	touch $@

# The newest harness pins an earlier PydanticAI exactly. `--no-deps` overrides that, and the test group has all that it needs.
# Logfire is only here, because its Pydantic plugin would load it into every process of every other test.
$(VENV)-harness/.package: Makefile pyproject.toml constraints.txt $(VENV)/.test
	$(PYTHON) -m venv --clear $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --constraint constraints.txt --editable . --group test logfire
	$(BIN)/uv pip install --quiet --python $(@D) --no-deps pydantic-ai-harness==$(NEWEST_HARNESS)
	touch $@
