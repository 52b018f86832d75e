#!/bin/sh
# Makes .venv from the Python that has GNU Radio, and installs gr-pnc there.
# `setup.sh dev` adds what the tests need. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

packages="gnuradio python3-venv python3-scipy python3-matplotlib gir1.2-gtk-3.0 libuhd-dev libzmq3-dev g++"
extras=""
if [ "${1:-}" = dev ]; then
    packages="$packages xvfb xauth iproute2 iputils-ping fonts-dejavu-core"
    extras="[dev,cluster]"
fi

fail() {
    echo "setup: $*" >&2
    exit 1
}

python_with_gnuradio() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 /usr/bin/python3 /usr/local/bin/python3; do
        if "$candidate" -c 'import gnuradio.gr' 2>/dev/null; then
            # A venv of a venv would see the base's packages, so start from the base itself.
            "$candidate" -c 'import sys; print(getattr(sys, "_base_executable", sys.executable))'
            return
        fi
    done
    return 1
}

install_missing_packages() {
    missing=""
    for package in $packages; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    sudo=""
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || fail "as root, run: apt-get install$missing"
        sudo=sudo
    fi
    echo "setup: installing${missing} with ${sudo:+sudo }apt-get"
    $sudo apt-get update -qq || echo "setup: going on with the package lists as they are" >&2
    $sudo env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $missing >/dev/null ||
        fail "apt-get could not install$missing"
}

# A GNU Radio from conda or from source is used as it is; apt serves only the system's Python.
if command -v apt-get >/dev/null; then
    if [ -f .venv/pyvenv.cfg ]; then
        found="$(sed -n 's/^home = //p' .venv/pyvenv.cfg)/python3"
    else
        found=$(python_with_gnuradio || echo /usr/bin/python3)
    fi
    case "$found" in /usr/bin/* | /bin/*) install_missing_packages ;; esac
fi

stamp=".venv/installed${1:+-$1}"
wanted="$(pwd) $(cksum <pyproject.toml)"
[ -x .venv/bin/pnc ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && exit 0

python=$(python_with_gnuradio) || fail "no Python here can import gnuradio.
Install GNU Radio 3.10 with your package manager (dnf install gnuradio, pacman -S gnuradio,
brew install gnuradio, or conda install -c conda-forge gnuradio), and run this again.
If its Python is not on PATH, name it: make demo PYTHON=/path/to/python3"
"$python" -c 'from gnuradio import gr; assert int(gr.api_version()) >= 10' 2>/dev/null ||
    fail "the GNU Radio of $python is older than 3.10; install a newer one, for example with conda"

echo "setup: installing gr-pnc into .venv, for $python"
if ! .venv/bin/python -c 'import gnuradio.gr' 2>/dev/null || ! .venv/bin/pip -V >/dev/null 2>&1; then
    "$python" -m venv --clear --system-site-packages .venv
fi
# GNU Radio stops importing under a NumPy other than the one that it was built for.
numpy=$("$python" -c 'import numpy; print(numpy.__version__)')
.venv/bin/pip install -q --disable-pip-version-check "numpy==$numpy" -e ".$extras" ||
    fail "pip could not install gr-pnc beside NumPy $numpy"
echo "$wanted" | tee .venv/installed >"$stamp"
