PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test lint bench figures

install: .venv/.installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast]'
	touch $@

.venv/.developing: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.installed

demo: install
	$(BIN)/python train.py frames=800 output_dir=outputs/demo/train overwrite=true
	$(BIN)/python evaluate.py checkpoint=outputs/demo/train/checkpoints/best.ckpt \
		'baseline=[turbo_mp_em,td_gturbo_mmv,turbo_mp_subspace,oracle]' '+sweep.snr_db=[-10,0,10,20]' \
		frames=48 output_dir=outputs/demo/evaluate overwrite=true

test: .venv/.developing
	$(BIN)/python -m pytest -q

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks.speed

figures: .venv/.developing
	PATH="$(CURDIR)/$(BIN):$$PATH" bash scripts/figures.sh
