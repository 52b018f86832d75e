VENV := .venv/bin

.PHONY: demo test lint setup
demo: setup
	@mkdir -p demo
	@test -f demo/orders.bin || head -c 1000000 /dev/urandom > demo/orders.bin
	@test -f demo/telemetry.bin || head -c 300000 /dev/urandom > demo/telemetry.bin
	$(VENV)/pnc loopback \
	    --controller-in demo/orders.bin --robot-out demo/orders.at-robot.bin \
	    --robot-in demo/telemetry.bin --controller-out demo/telemetry.at-controller.bin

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
