PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow test-kafka test-avx2 lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[avro,protobuf,aws,plot,demo,bench,dev]"
	touch $@

demo: install
	$(BIN)/stream-tatsi demo

test: install
	$(BIN)/pytest -n 3 -m "not slow"

# These use a broker, but are slow and are not about it.
ANY_BROKER = as_nobody or browser or upsert or prometheus or steps_from or small or replay_writes or registry_that_is_down

test-slow: install
	$(BIN)/pytest -n 3 --dist worksteal -m slow -k "not broker or $(ANY_BROKER)"

# Needs Java 17 and Maven.
test-kafka: install
	$(BIN)/pytest -n 3 --dist worksteal -m "broker or apache" --broker apache -k "not ($(ANY_BROKER))"

# The kernels as most processors get them, whatever this one has. Their own cache lets them compile beside other work.
test-avx2: install
	NUMBA_CACHE_DIR=$(CURDIR)/.venv/avx2 NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+bmi,+bmi2,+f16c \
	  $(BIN)/pytest tests/model

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
