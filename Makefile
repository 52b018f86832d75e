VENV := .venv/bin

.PHONY: demo test lint setup
# From a read-only installation, the demo's files go to a new temporary folder.
demo: setup
	@dir=demo; { mkdir -p demo && test -w demo; } 2>/dev/null || dir=$$(mktemp -d) || exit; \
	test -f "$$dir/orders.bin" || head -c 1000000 /dev/urandom > "$$dir/orders.bin"; \
	test -f "$$dir/telemetry.bin" || head -c 300000 /dev/urandom > "$$dir/telemetry.bin"; \
	set -x; $(VENV)/pnc loopback \
	    --controller-in "$$dir/orders.bin" --robot-out "$$dir/orders.at-robot.bin" \
	    --robot-in "$$dir/telemetry.bin" --controller-out "$$dir/telemetry.at-controller.bin"

test: lint
	$(VENV)/pytest -q -n 2 --dist worksteal

lint:
	@scripts/setup.sh dev
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	@rm -rf build/tree && mkdir -p build/tree/gr_pnc
	@cd build/tree/gr_pnc && ln -s ../../../gr_pnc/* ../../../apps ../../../blocks .
	cd build/tree && ../../$(VENV)/mypy --config-file ../../pyproject.toml
	cd build/tree && ../../$(VENV)/lint-imports --config ../../pyproject.toml --no-cache

setup:
	@scripts/setup.sh
