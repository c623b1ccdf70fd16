PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# With glibc's defaults, large tensors go back to the system at once, which costs a tenth of the time.
PYTEST := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=536870912 OMP_NUM_THREADS=1 \
	$(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo test-unit test test-slow lint docs bench-setup

demo: .venv/.base
	$(BIN)/nippas run unsteady --tol 1e-8 --directory runs/demo
	$(BIN)/nippas run dam-break --max-solves 20 --directory runs/demo-dam-break

test-unit: .venv/.dev
	$(PYTEST) -m "unit and not slow"

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --quiet

# Tasmanian's wheel lacks the unversioned library names that it loads.
bench-setup: .venv/.dev
	$(INSTALL) ".[bench]"
	cd .venv/lib && for file in libtasmanian*.so.*.*; do \
		ln -sf $$file $${file%%.so*}.so; ln -sf $$file $${file%.*.*}; done

# An environment of an old Python, or one whose Python is gone, is made again.
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
ifneq ($(shell $(BIN)/python $(IS_RECENT) 2>/dev/null && echo usable),usable)
.PHONY: $(BIN)/python .venv/.base .venv/.dev
endif

$(BIN)/python:
	@$(PYTHON) $(IS_RECENT) || { echo "nippas-torch needs Python 3.11 or later, and found \
	$$($(PYTHON) -V 2>&1). Name another one, as in: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/.base
