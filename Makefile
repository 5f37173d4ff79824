PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
RUN := PATH="$(BIN):$$PATH"

.PHONY: demo test test-slow lint benchmark petsc install

demo: install
	$(RUN) mpiexec -n 2 spacetime run cases/heat.toml --set solver.slab_solver=minres -o demo.h5

test: install
	$(RUN) python -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)

test-slow: install
	$(RUN) python -m pytest -m slow --timeout 1800 $(PYTEST_ARGS)

lint: install
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

benchmark: install
	$(RUN) python -m jobs.benchmark $(PARTS)

petsc: install
	.ci/build-petsc "$(BIN)"

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich,test,lint]"
	"$(BIN)/python" -m compileall -q spacetime # as pip does for a copy; Python may be told not to
	touch $@
