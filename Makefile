BIN := .venv/bin
PYTHON ?= python3
# One BLAS thread for each test process.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
# Without cached bytecode, every kernel and worker that a test starts compiles pandas again.
PYTEST += PYTHONDONTWRITEBYTECODE=
PYTEST_OPTIONS := -q -n auto --maxprocesses 4 --dist loadgroup
# CI runs a fixed one in so many of the studies, and of the tests in each variant.
SAMPLE ?= 10
QUICK := not study and not installation and not newer_r
NEWEST := PATH="$(CURDIR)/.venv-newest/bin:$$PATH"

.PHONY: demo docs lab test test-installed test-studies test-variants test-newest test-binder laws bench calibrate pictures test-setup newest-setup

demo:
	@scripts/setup.sh .venv demo
	@$(BIN)/python examples/demo.py

lab:
	@scripts/setup.sh .venv lab
	$(BIN)/jupyter lab examples/01-first-steps.ipynb

test-setup:
	@scripts/setup.sh .venv test

test: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy indirect_nb widgets
	$(PYTEST) $(BIN)/pytest $(PYTEST_OPTIONS) -m '$(QUICK) and not lifelines'

# Clean installs, and the explorers in a browser.
test-installed: test-setup
	$(PYTEST) $(BIN)/pytest $(PYTEST_OPTIONS) -m installation

# The simulations against known truth.
test-studies: test-setup
	$(PYTEST) $(BIN)/pytest $(PYTEST_OPTIONS) -m study --sample $(SAMPLE)

# The suite on the least versions that pyproject.toml states, with rpy2 3.6 and lifelines; and again
# without R, on the last pandas 2 and Colab's ipywidgets.
test-variants:
	@scripts/setup.sh .venv-least test $$($(PYTHON) scripts/least_versions.py) \
		rpy2==3.6.6 rpy2-rinterface==3.6.5 lifelines
	$(PYTEST) .venv-least/bin/pytest $(PYTEST_OPTIONS) -m '$(QUICK)' --sample $(SAMPLE) --keep lifelines
	@scripts/setup.sh .venv-no-r no-r 'pandas<3' 'ipywidgets==7.7.*'
	$(PYTEST) .venv-no-r/bin/pytest $(PYTEST_OPTIONS) -m '$(QUICK) and not r and not lifelines' --sample $(SAMPLE)

newest-setup:
	@scripts/setup_newest.sh .venv-newest

# Binder's environment, built as Binder builds it, runs every tutorial. It needs micromamba.
test-binder:
	scripts/run_binder.sh

# That, and the suite on the newest R, Python and libraries. SHORT=1 samples the tests that use no R.
test-newest: newest-setup test-binder
	$(NEWEST) $(PYTEST) pytest $(PYTEST_OPTIONS) $(if $(SHORT),--sample $(SAMPLE) --keep r) \
		-m 'not (study or installation or lifelines or debian_r)'

# Every law on every combination; `make test` runs a covering sample.
laws: test-setup
	cd tests && $(PYTEST) ../$(BIN)/python -m laws.run '$(ONLY)'

docs: test-setup
	$(BIN)/mkdocs build --strict

bench: test-setup
	@scripts/setup_newest.sh .venv-newest glum
	$(BIN)/python benchmarks/run.py $(ONLY)

calibrate: test-setup
	$(if $(ONLY),,$(MAKE) test-studies SAMPLE=1)
	RUNS=$(RUNS) $(BIN)/python benchmarks/calibrate.py $(ONLY)

# The README's screenshots and the tutorials' stored outputs.
pictures: test-setup
	mkdir -p build/screenshots
	SCREENSHOTS=build/screenshots $(BIN)/pytest -q tests/widgets/test_browser.py
	cp build/screenshots/*-explorer.png docs/images
	cd docs/images && ../../$(BIN)/python ../../examples/demo.py
	$(BIN)/python scripts/run_notebooks.py --save examples/*.ipynb
