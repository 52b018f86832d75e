#!/bin/sh
# Test the library without GNU Radio, on the newest NumPy and SciPy that pip finds for $PYTHON.
set -eu
cd "$(dirname "$0")/.."

venv=build/library
"${PYTHON:-python3}" -m venv --clear $venv
$venv/bin/pip install -q --disable-pip-version-check -e . hypothesis pytest
$venv/bin/python -c 'import sys, numba, numpy
print(f"Python {sys.version.split()[0]}, NumPy {numpy.__version__}, Numba {numba.__version__}")'
# Use a separate cache, because kernels compiled for this NumPy would replace those of .venv.
NUMBA_CACHE_DIR=$PWD/$venv/numba exec $venv/bin/pytest -q gr_pnc \
    --ignore tests/codes/test_against_gnu_radio.py \
    tests/air tests/codes tests/lattice tests/link tests/node tests/phy tests/sim tests/survey \
    tests/traffic tests/apps/test_design.py tests/apps/test_link_sweep.py \
    tests/apps/test_simulate.py "$@"
