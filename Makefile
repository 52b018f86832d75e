VENV := .venv/bin

.PHONY: demo test test-library lint docs setup
# From a read-only installation, the demo's files go to a new temporary folder.
demo: setup
	@dir=demo; { mkdir -p demo && test -w demo; } 2>/dev/null || dir=$$(mktemp -d) || exit; \
	test -f "$$dir/orders.bin" || head -c 1000000 /dev/urandom > "$$dir/orders.bin"; \
	test -f "$$dir/telemetry.bin" || head -c 300000 /dev/urandom > "$$dir/telemetry.bin"; \
	set -x; $(VENV)/pnc loopback \
	    --controller-in "$$dir/orders.bin" --robot-out "$$dir/orders.at-robot.bin" \
	    --robot-in "$$dir/telemetry.bin" --controller-out "$$dir/telemetry.at-controller.bin"
	@printf '%s\n' '' 'Next, after `. .venv/bin/activate`:' \
	    '  pnc loopback factory                       a robot walks through a factory' \
	    '  pnc sweep --over link.scheme=alem,routing  what PNC buys' \
	    '  pnc grc                                    the flowgraphs' \
	    '  docs/tutorial.md                           from here to a demapper of your own'

test: lint
	$(VENV)/pytest -q -n 2 --dist worksteal

test-library:
	@scripts/test_library.sh

lint:
	@scripts/setup.sh dev
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	@rm -rf build/tree && mkdir -p build/tree/gr_pnc
	@cd build/tree/gr_pnc && ln -s ../../../gr_pnc/* ../../../apps ../../../blocks .
	cd build/tree && ../../$(VENV)/mypy --config-file ../../pyproject.toml
	cd build/tree && ../../$(VENV)/lint-imports --config ../../pyproject.toml --no-cache

# The reference is read from the source, so this venv needs neither gr-pnc nor NumPy.
docs: build/docs/bin/mkdocs
	NO_MKDOCS_2_WARNING=1 build/docs/bin/mkdocs build
	@echo "The manual is in build/site/index.html"

build/docs/bin/mkdocs: Makefile
	$(or $(PYTHON),python3) -m venv build/docs
	build/docs/bin/pip install -q --disable-pip-version-check \
	    'mkdocs>=1.6,<2' 'mkdocs-material>=9.5,<10' 'mkdocstrings-python>=1.12' ruff
	@touch $@

setup:
	@scripts/setup.sh
