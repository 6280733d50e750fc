# Every target sets up what it needs. Choose the interpreter with PYTHON=/path/to/python.
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
READY := $(VENV)/.ready
DOCS_READY := $(VENV)/.docs-ready

.PHONY: demo test test-slow lint wheel-check versions-check notebooks notebooks-check docs figures bench
.PHONY: coverage-study calibration-study verdict-study peak-study discovery-study forecast-study smooth-study

demo: $(INSTALLED)
	@mkdir -p demo
	$(BIN)/bayes-langevin simulate --model double-well --param a=1 --param b=1 --param Q=0.25 \
		--n 100000 --dt 0.001 --seed 1 --out demo/series.csv --overwrite
	$(BIN)/bayes-langevin fit demo/series.csv --model double-well --seed 1 --out demo --overwrite

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check: $(READY)
	bash scripts/check-install.sh $(BIN)/python

versions-check:
	bash scripts/check-versions.sh lowest
	bash scripts/check-versions.sh 3.13

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py --write

notebooks-check: $(READY)
	$(BIN)/python scripts/run_notebooks.py

docs: $(DOCS_READY)
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees \
		. build/site
	@echo "Open build/site/index.html"

figures: $(READY)
	$(BIN)/python scripts/draw_figures.py

coverage-study: $(READY)
	$(BIN)/python benchmarks/coverage_study.py
	$(BIN)/python benchmarks/robust_study.py
	$(BIN)/python benchmarks/model_study.py
	$(BIN)/python benchmarks/start_study.py
	$(BIN)/python benchmarks/hidden_markov_study.py

calibration-study: $(READY)
	$(BIN)/python benchmarks/calibration_study.py
	$(BIN)/python benchmarks/population_study.py

verdict-study: $(READY)
	$(BIN)/python benchmarks/verdict_study.py

peak-study: $(READY)
	$(BIN)/python benchmarks/peak_study.py

forecast-study: $(READY)
	$(BIN)/python benchmarks/forecast_study.py

discovery-study: .venv-bench/.ready
	.venv-bench/bin/python benchmarks/discovery_study.py
	.venv-bench/bin/python benchmarks/extension_study.py
	.venv-bench/bin/python benchmarks/measured_forecasts.py

smooth-study: .venv-bench/.ready
	.venv-bench/bin/python benchmarks/smooth_study.py

bench: .venv-bench/.ready
	.venv-bench/bin/python benchmarks/speed.py

$(INSTALLED): pyproject.toml
	bash scripts/make-env.sh $(VENV) -e .
	@touch $@

$(READY): pyproject.toml
	bash scripts/make-env.sh $(VENV) -e ".[dev]"
	@touch $@ $(INSTALLED)

$(DOCS_READY): pyproject.toml
	bash scripts/make-env.sh $(VENV) -e ".[docs]"
	@touch $@ $(INSTALLED)

.venv-bench/.ready: pyproject.toml benchmarks/requirements.txt
	bash scripts/make-env.sh .venv-bench -e ".[dask]" -r benchmarks/requirements.txt
	@touch $@
