PYTHON ?= python3
VENV ?= .venv
# Extra requirements, such as PINS="jax==0.10.2".
PINS ?=
# A folder of Matrix Market files for the benchmarks.
MATRICES ?=
# A Python file of minimisation problems, as docs/benchmarks.md describes.
PROBLEMS ?=
# A Python file of training problems, likewise.
TRAINING ?=
# A Python file of problems that are functions, likewise.
FUNCTIONS ?=
BENCHMARKS ?= sparse dense scaling least_squares products preconditioners krylov roots time_stepping families devices split_multigrid
# ONLY=--others spares test-all the cases that `make test` has run.
ONLY ?=
# NOTEBOOKS_TO=notebooks replaces the stored outputs.
NOTEBOOKS_TO ?= build/notebooks

RUN = $(VENV)/bin/python -m

.PHONY: demo test test-all contract check lint docs notebooks bench

demo: $(VENV)/.has-core
	$(RUN) jaxcg

test: $(VENV)/.has-test
	$(RUN) pytest -q -n 2 --dist worksteal --essential

test-all: $(VENV)/.has-test
	$(RUN) pytest -q -n 2 --dist worksteal --unoptimised $(ONLY)

contract: $(VENV)/.has-test
	$(RUN) pytest -q -n 2 --dist worksteal --unoptimised --contract-values tests/contract

check: lint $(VENV)/.has-test
	$(RUN) pytest -q -n 2 --dist worksteal --essential --unoptimised

lint: $(VENV)/.has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(RUN) pdoc --docformat google --no-show-source --template-directory docs/reference \
		--output-directory build/api jaxcg jaxcg.lineax
	@echo "The reference is in build/api/index.html"

notebooks: $(VENV)/.has-notebooks
	$(RUN) nbconvert --to notebook --execute --output-dir $(NOTEBOOKS_TO) \
		--ExecutePreprocessor.timeout=900 --ExecutePreprocessor.record_timing=False notebooks/*.ipynb

bench: $(VENV)/.has-bench
	for name in $(BENCHMARKS); do $(RUN) benchmarks.$$name $(MATRICES) || exit 1; done
	$(RUN) benchmarks.gaussian_process
	$(RUN) benchmarks.predictions
	$(RUN) benchmarks.reconstruction
	$(RUN) benchmarks.unverified
	$(RUN) benchmarks.verdicts
	$(RUN) benchmarks.verdicts --verify thorough
	$(RUN) benchmarks.beam
	$(if $(TRAINING),$(RUN) benchmarks.training $(TRAINING))
	$(if $(FUNCTIONS),$(RUN) benchmarks.functions $(FUNCTIONS))
	$(if $(FUNCTIONS),$(RUN) benchmarks.models $(FUNCTIONS) $(PROBLEMS))
	$(if $(FUNCTIONS),$(RUN) benchmarks.eigenpairs $(FUNCTIONS))
	$(if $(PROBLEMS),$(RUN) benchmarks.nonlinear $(PROBLEMS))
	$(if $(PROBLEMS),$(RUN) benchmarks.nonlinear_methods $(PROBLEMS))
	$(if $(PROBLEMS),$(RUN) benchmarks.bounds $(PROBLEMS))
	$(if $(PROBLEMS),$(RUN) benchmarks.fitting $(PROBLEMS))

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxcg needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install -q -e ".$(if $(filter core,$*),,[$*])" $(PINS)
	@touch $@
