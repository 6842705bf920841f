# Every target does its own set-up. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PROTO_OUT ?= client_sdk

WEB := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix client_sdk/web
WEB_STAMP := client_sdk/web/node_modules/.package-lock.json
EXAMPLE := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix examples/subscriptions
EXAMPLE_STAMP := examples/subscriptions/node_modules/.package-lock.json
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test quick lint web proto check-proto

demo: .venv/plain.stamp
	$(BIN)/veilprice demo

test: .venv/dev.stamp $(WEB_STAMP)
	-.ci/programs
	-@test -x $(BIN)/uwsgi || $(BIN)/python -m pip install --quiet "uwsgi>=2.0.26"
	$(PYTEST)

quick: .venv/dev.stamp $(WEB_STAMP)
	$(PYTEST) --quiet -m "not slow"

lint: .venv/dev.stamp $(WEB_STAMP) $(EXAMPLE_STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(WEB) run lint
	$(EXAMPLE) run lint
	PATH="$(CURDIR)/$(BIN):$$PATH" examples/subscriptions/node_modules/.bin/eslint \
		--config examples/subscriptions/eslint.config.js examples/flask_shop aggregator/veilprice_aggregator/demo/static

web: $(WEB_STAMP)
	$(WEB) run build

proto: .venv-proto/stamp
	PATH="$(CURDIR)/.venv-proto/bin:$$PATH" python -m grpc_tools.protoc -Iproto \
		--python_out=$(PROTO_OUT) --grpc_python_out=$(PROTO_OUT) \
		--mypy_out=quiet:$(PROTO_OUT) --mypy_grpc_out=quiet:$(PROTO_OUT) proto/veilprice/v1/*.proto

check-proto:
	@fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && $(MAKE) -s proto PROTO_OUT="$$fresh" && \
		diff -r -x __init__.py -x __pycache__ "$$fresh/veilprice/v1" client_sdk/veilprice/v1 || \
		{ echo "The generated code is stale: run 'make proto'."; exit 1; }

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/plain.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/plain.stamp

# Node comes from PyPI, with the other tools.
$(WEB_STAMP): client_sdk/web/package-lock.json | .venv/dev.stamp
	$(WEB) ci --ignore-scripts

$(EXAMPLE_STAMP): examples/subscriptions/package-lock.json | $(WEB_STAMP)
	$(EXAMPLE) ci --ignore-scripts

# An old compiler, kept apart: generated code fails at import under a runtime older than its compiler.
.venv-proto/stamp:
	$(PYTHON) -m venv .venv-proto
	.venv-proto/bin/python -m pip install --quiet grpcio-tools==1.70.0 mypy-protobuf==3.6.0
	touch $@
