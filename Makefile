BIN := .venv/bin
FEALPY := .venv-fealpy
NGSOLVE := .venv-ngsolve

.PHONY: setup demo test test-all lint docs pictures bench accuracy

setup: .venv/installed

.venv/installed: pyproject.toml scripts/setup.sh
	PYTHON="$(PYTHON)" bash scripts/setup.sh
	touch $@

demo: setup
	$(BIN)/python demos/demo_biharmonic.py

# MPI ranks wait busily, so they get the cores to themselves.
test: setup
	$(BIN)/pytest -n 2 --ignore tests/test_mpi.py $(ARGS)
	$(BIN)/pytest tests/test_mpi.py $(ARGS)

test-all:
	$(MAKE) test ARGS='-m ""'

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/python scripts/build_site.py

pictures: setup
	bash scripts/pictures.sh

$(FEALPY)/installed: | setup
	$(BIN)/python -m venv $(FEALPY)
	$(FEALPY)/bin/python -m pip install --quiet fealpy==3.4.0 "numpy<2.3" gmsh
	touch $@

$(NGSOLVE)/installed: | setup
	$(BIN)/python -m venv $(NGSOLVE)
	$(NGSOLVE)/bin/python -m pip install --quiet ngsolve==6.2.2608 numpy
	touch $@

bench: setup $(FEALPY)/installed $(NGSOLVE)/installed
	$(BIN)/python benchmarks/run.py --fealpy $(FEALPY)/bin/python --ngsolve $(NGSOLVE)/bin/python $(ARGS)

accuracy: setup
	$(BIN)/python benchmarks/accuracy.py
