PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
RUN := $(BIN)/msdwi run --config config/config.yaml --cores $(CORES)
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder
READY := .venv/.installed

.PHONY: demo test quick lint figures benchmark slurm-test reference install

demo: $(READY)
	$(RUN)

test: $(READY)
	$(PYTEST)

quick: $(READY)
	$(PYTEST) -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow

figures: $(READY)
	$(RUN) -- figures

benchmark: $(READY)
	$(BIN)/python -m benchmarks $(PARTS)

slurm-test: $(READY)
	tests/cluster/run-on-slurm

reference: $(READY)
	$(BIN)/python -m msdwi.study.template

install: $(READY)

$(READY): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "msdwi needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 14) or print("Some pinned packages must be compiled for this Python, which can be slow or fail. To avoid it: make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement envs/requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
