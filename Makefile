# Every target installs what it needs in .venv, and no more.
# Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin
METADATA := pyproject.toml settings.ini setup.py
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

# The matrices are small, so BLAS threads only get in each other's way.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1
# Some containers set this. Every process that a test starts would then compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo check test lint pytest notebooks export bench validate docs workshop app

setup: .venv/.ready

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.ready: $(METADATA) | .venv/pyvenv.cfg
	$(INSTALL) '.[dev,datasets,app,workshop,docs]'
	touch $@ .venv/.package .venv/.extra-app .venv/.extra-workshop .venv/.extra-docs

# The demo imports few of these modules, so each is compiled when it is first used.
.venv/.package: $(METADATA) | .venv/pyvenv.cfg
	$(INSTALL) . --no-compile
	touch $@

.venv/.extra-%: $(METADATA) | .venv/pyvenv.cfg
	$(INSTALL) '.[$*]'
	touch $@ .venv/.package

demo: .venv/.package
	$(BIN)/pmm-nb demo --study demo

app: .venv/.extra-app
	$(BIN)/pmm-nb app

workshop: .venv/.extra-workshop
	$(BIN)/pmm-nb workshop my-workshop
	$(BIN)/jupyter-lab my-workshop $$([ "$$(id -u)" = 0 ] && echo --allow-root)

docs: .venv/.extra-docs
	rm -rf build/site
	$(BIN)/python docs/site/build.py build/site

# Between edits: lint and types, the release's results, the errors, and the project's own rules.
check: setup
	$(MAKE) --no-print-directory --jobs=2 lint pytest \
		TESTS="tests/test_release.py tests/test_errors.py tests/test_project.py -k 'not installed_elsewhere'"

# The three parts run side by side, so that no core waits for the last test of one of them.
test: setup
	$(MAKE) --no-print-directory --jobs=3 --keep-going lint pytest notebooks

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Tests start many processes and free many arrays. glibc is told to keep that memory for reuse.
pytest notebooks: export PYTHONPATH := $(CURDIR)/tests/startup
pytest notebooks: export MALLOC_TRIM_THRESHOLD_ := 1073741824
pytest notebooks: export MALLOC_MMAP_THRESHOLD_ := 33554432

# A file's tests share a worker, since they share servers, a browser or a built site.
# One of them checks that the exported modules match the notebooks.
pytest: setup
	$(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile --no-loadscope-reorder $(TESTS)

notebooks: setup
	$(BIN)/nbdev-test

# After editing a notebook: write the modules, rerun the notebooks, and store their outputs.
export: setup
	$(BIN)/nbdev-export
	PMM_NB_PICTURES=1 $(BIN)/nbdev-test --save
	$(BIN)/nbdev-clean

# To time trials of your own too: make bench FILES="a.csv b.csv"
bench: setup
	$(BIN)/python benchmarks/speed.py $(FILES)
	$(BIN)/python benchmarks/large_models.py

# The full simulation study. It rewrites docs/validation.md and the table that the book shows.
validate: setup
	$(BIN)/python benchmarks/validate.py
	$(BIN)/nbdev-test --save nbs/5_simulation/05_article.ipynb
	$(BIN)/nbdev-clean
