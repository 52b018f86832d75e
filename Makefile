VENV := .venv/bin

.PHONY: demo test test-library lint docs setup

# Send a file in each direction over the simulated link. If this folder is read-only, the files go
# to a new temporary folder.
demo: setup
	@dir=demo; { mkdir -p demo && test -w demo; } 2>/dev/null || dir=$$(mktemp -d) || exit; \
	test -f "$$dir/orders.bin" || head -c 1000000 /dev/urandom > "$$dir/orders.bin"; \
	test -f "$$dir/telemetry.bin" || head -c 300000 /dev/urandom > "$$dir/telemetry.bin"; \
	set -x; $(VENV)/pnc loopback \
	    --controller-in "$$dir/orders.bin" --robot-out "$$dir/orders.at-robot.bin" \
	    --robot-in "$$dir/telemetry.bin" --controller-out "$$dir/telemetry.at-controller.bin"
	@printf '%s\n' '' 'Next, after `. .venv/bin/activate`:' \
	    '  pnc loopback factory                       a robot walks through a factory' \
	    '  pnc sweep --over link.scheme=alem,routing  what PNC gains over routing' \
	    '  pnc grc                                    open the flowgraphs' \
	    '  docs/tutorial.md                           the next steps, up to your own demapper'

# Run the static checks, and then all tests.
test: lint
	$(VENV)/pytest -q -n 2 --dist worksteal

# Test the library without GNU Radio, on the newest NumPy and SciPy.
test-library:
	@scripts/test_library.sh

# Check the style, the types and the import rules. The last two run in build/tree, where apps and
# blocks lie inside gr_pnc, as they do once installed.
lint:
	@scripts/setup.sh dev
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	@rm -rf build/tree && mkdir -p build/tree/gr_pnc
	@cd build/tree/gr_pnc && ln -s ../../../gr_pnc/* ../../../apps ../../../blocks .
	cd build/tree && ../../$(VENV)/mypy --config-file ../../pyproject.toml
	cd build/tree && ../../$(VENV)/lint-imports --config ../../pyproject.toml --no-cache

# Build the manual. Its reference is read from the source, so this venv needs neither gr-pnc
# nor NumPy.
docs: build/docs/bin/mkdocs
	NO_MKDOCS_2_WARNING=1 build/docs/bin/mkdocs build
	@echo "The manual is in build/site/index.html"

build/docs/bin/mkdocs: Makefile
	$(or $(PYTHON),python3) -m venv build/docs
	build/docs/bin/pip install -q --disable-pip-version-check \
	    'mkdocs>=1.6,<2' 'mkdocs-material>=9.5,<10' 'mkdocstrings-python>=1.12' ruff
	@touch $@

# Create .venv, and install gr-pnc there.
setup:
	@scripts/setup.sh
