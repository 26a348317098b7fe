PYTHON ?= python3
BIN := .venv/bin
SOURCE := pipelines transforms schemas navigation formats

.PHONY: demo test lint types prism

demo: .venv/product
	$(BIN)/slipmend demo --out out/demo

test: .venv/development
	PATH="$(CURDIR)/$(BIN):$(CURDIR)/build/tools:$$PATH" $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/development types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy must see the folders under the name that they are installed by.
types: .venv/development
	mkdir -p build/typing/slipmend
	for folder in $(SOURCE); do ln -sfn ../../../$$folder build/typing/slipmend/$$folder; done
	cd build/typing && ../../$(BIN)/mypy --config-file ../../pyproject.toml $(addprefix -p slipmend.,$(SOURCE))

# Beam's portable runner, for the tests of distributed runs. It needs Go, and must have the SDK's version.
prism: build/tools/prism

build/tools/prism: pyproject.toml
	GOBIN="$(CURDIR)/build/tools" go install \
		github.com/apache/beam/sdks/v2/go/cmd/prism@v$$(sed -n 's/.*"apache-beam==\(.*\)".*/\1/p' pyproject.toml)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	$(BIN)/python -m compileall -q $(SOURCE)
	touch $@

.venv/development: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[s3,gcs,dataflow,test,lint]'
	$(BIN)/python -m compileall -q $(SOURCE)
	touch $@ .venv/product
