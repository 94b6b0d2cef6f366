# Each target sets up what it needs in .venv.
PYTHON ?= python3
TORCH := torch==2.13.0
# Further pip options for torch alone, such as --index-url for PyTorch's own CPU builds.
TORCH_OPTIONS ?=
BIN := .venv/bin
# The tests start many processes, which should not each compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint format docs tutorials benchmarks

demo: .venv/has-package
	$(BIN)/rffhsmm demo --overwrite

test: .venv/has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/has-test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: .venv/has-test
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# Any warning, such as that of a broken link, fails it.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/manual
	@echo "Open build/manual/index.html"

tutorials: .venv/has-tutorials
	$(BIN)/jupyter lab tutorials

benchmarks: .venv/has-benchmarks
	for name in paper features accuracy ingredients variants waiting reading report correcting filling comparing speed scaling mixing effects; do $(BIN)/python benchmarks/$$name.py || exit 1; done

.venv/has-package: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH_OPTIONS) $(TORCH)
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-%: .venv/has-package
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
