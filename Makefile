# Every target does its own set-up, in .venv, without root.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --constraints constraints.txt
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal
FOLDERS := adapters advisors assessors cli daemon estimators grid kernel powerflow reports simulator studies
KERNEL := kernel/CMakeLists.txt $(wildcard kernel/src/*)
# The editable install lists the modules, so it is made again when a new package appears.
PACKAGES := $(shell find $(FOLDERS) -name __init__.py)
# The `mumps` extra needs Debian's libmumps-seq-dev. Its build must be told that library's name.
MUMPS_BUILD := -C cmake.define.DMUMPS_LIB=dmumps_seq \
	-C cmake.define.SMUMPS_LIB=OFF -C cmake.define.CMUMPS_LIB=OFF -C cmake.define.ZMUMPS_LIB=OFF

.PHONY: demo test test-slow test-sanitized check check-install install dev mumps typing-links clean

demo: install
	$(BIN)/gridmargin demo

test: dev
	$(PYTEST) -m "not slow"

# Large grids, many seeds, a browser, and faults in real processes.
test-slow: dev
	$(PYTEST) -m slow

# The tests that drive the kernel hardest. Python itself is not built with the sanitizers, so they are preloaded.
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS
test-sanitized: dev
	$(BIN)/cmake --log-level=WARNING -S kernel -B build/sanitized -G Ninja -DCMAKE_MAKE_PROGRAM=$(CURDIR)/$(BIN)/ninja \
		-DCMAKE_CXX_FLAGS="-O1 -g1 $(SANITIZERS)" -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG= \
		-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python -Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)
	$(BIN)/cmake --build build/sanitized
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -p tests.support.sanitized \
		--capture=sys -m "not slow" tests/kernel tests/assessors/contingency/test_outages.py tests/assessors/test_further_limits.py \
		tests/estimators/test_observability.py tests/estimators/test_phasors.py tests/powerflow/test_indefinite.py

check: dev typing-links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --quiet tests/test_layers.py

# A wheel, and this repository's URL, each install outside the checkout and play the demo.
# Then every extra is installed without the pins, and used once.
check-install: $(BIN)/uv
	.ci/check-install $(MUMPS_BUILD)

mumps: install
	$(INSTALL) --no-cache pymumps $(MUMPS_BUILD)

install: .venv/installed
dev: .venv/dev-installed

typing-links:
	@mkdir -p build/typing/gridmargin
	@for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typing/gridmargin/$$folder; done

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt uv

# The build tools stay in .venv and the objects in build/, so a changed kernel recompiles only what it must.
.venv/installed: pyproject.toml constraints.txt $(KERNEL) $(PACKAGES) | $(BIN)/uv
	@echo "Installing gridmargin and compiling its kernel"
	$(INSTALL) scikit-build-core nanobind cmeel-eigen cmake ninja
	$(INSTALL) --no-build-isolation-package gridmargin --reinstall-package gridmargin \
		--config-settings-package gridmargin:build-dir=build/kernel --editable .
	@touch $@

.venv/dev-installed: .venv/installed
	$(INSTALL) --group dev
	@touch $@

clean:
	rm -rf .venv build dist
