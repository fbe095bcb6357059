PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --constraint constraints.txt
INSTALL := $(BIN)/python $(PIP) --editable
# One process per core. Their idle threads must sleep, or the processes slow each other down.
PYTEST := OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m pytest -q -n logical --maxprocesses 4 --dist worksteal
# An environment with no extra, and the tests that show that inference, training, evaluation and detection need none.
CORE := .venv/core
CORE_TESTS := $(patsubst %,tests/test_%.py,checkpoints commands detect files link package receivers released \
	sweeps upgrade workspaces)

.PHONY: install demo test test-slow test-core lint docs bench figures

install: .venv/.installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast]'
	touch $@

.venv/.developing: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.installed .venv/.documenting

.venv/.documenting: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	touch $@

$(CORE)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(CORE)
	$(CORE)/bin/python $(PIP) --editable . pytest hypothesis
	touch $@

demo: install
	$(BIN)/python train.py frames=600 output_dir=outputs/demo/train overwrite=true
	$(BIN)/python evaluate.py checkpoint=outputs/demo/train/checkpoints/best.ckpt \
		'baseline=[turbo_mp_em,td_gturbo_mmv,turbo_mp_subspace,oracle]' '+sweep.snr_db=[-10,0,10,20]' \
		frames=32 output_dir=outputs/demo/paper overwrite=true
	$(BIN)/python train.py receiver=turbo_mp_lite channel=uplink frames=200 validation_frames=2 \
		output_dir=outputs/demo/lite overwrite=true
	$(BIN)/python evaluate.py channel=uplink 'receiver=[turbo_mp_nn,turbo_mp_mixture,turbo_mp_adaptive]' \
		checkpoint=outputs/demo/lite/checkpoints/last.ckpt \
		baseline=oracle '+sweep.snr_db=[-10,0,10,20]' frames=16 output_dir=outputs/demo/uplink overwrite=true
	@echo "The paper's channel: outputs/demo/paper/results.png. A real uplink: outputs/demo/uplink/results.png."

test: .venv/.developing
	$(PYTEST) -m 'not slow'

test-slow: .venv/.developing
	$(PYTEST) -m slow

test-core: $(CORE)/.installed
	$(CORE)/bin/python -m pytest -q -m 'not slow' $(CORE_TESTS)

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.documenting
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site . site
	@echo "Open site/index.html"

bench: install
	$(BIN)/python -m benchmarks.speed

figures: .venv/.developing
	PATH="$(CURDIR)/$(BIN):$$PATH" bash scripts/figures.sh
