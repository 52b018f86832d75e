#!/bin/sh
# Create .venv from the Python that has GNU Radio, and install gr-pnc there.
# `setup.sh dev` adds what the tests need. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

packages="gnuradio python3-venv python3-scipy python3-matplotlib gir1.2-gtk-3.0 libuhd-dev libzmq3-dev g++"
extras=""
if [ "${1:-}" = dev ]; then
    packages="$packages xvfb xauth iproute2 iputils-ping fonts-dejavu-core"
    extras="[dev,cluster]"
fi

# Print an error message, and exit with code 1.
fail() {
    echo "setup: $*" >&2
    exit 1
}

# Print the path of the first Python that can import GNU Radio, or fail if there is none.
python_with_gnuradio() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 /usr/bin/python3 /usr/local/bin/python3; do
        if "$candidate" -c 'import gnuradio.gr' 2>/dev/null; then
            # A venv that is made from a venv sees only the base's packages, so use the base.
            "$candidate" -c 'import sys; print(getattr(sys, "_base_executable", sys.executable))'
            return
        fi
    done
    return 1
}

# Install those of $packages that are missing, with apt-get and, if necessary, sudo.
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
    $sudo apt-get update -qq || echo "setup: apt-get update failed, so the existing package lists are used" >&2
    $sudo env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $missing >/dev/null ||
        fail "apt-get could not install$missing"
}

# Debian's packages serve only the system's Python. A GNU Radio from conda or from source is used
# as it is.
if command -v apt-get >/dev/null; then
    if [ -f .venv/pyvenv.cfg ]; then
        found="$(sed -n 's/^home = //p' .venv/pyvenv.cfg)/python3"
    else
        found=$(python_with_gnuradio || echo /usr/bin/python3)
    fi
    case "$found" in /usr/bin/* | /bin/*) install_missing_packages ;; esac
fi

# Skip the installation if neither this folder nor pyproject.toml has changed since the last one.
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
# Pin NumPy, because GNU Radio imports only with the version that it was built for.
numpy=$("$python" -c 'import numpy; print(numpy.__version__)')
.venv/bin/pip install -q --disable-pip-version-check "numpy==$numpy" -e ".$extras" ||
    fail "pip could not install gr-pnc beside NumPy $numpy"
echo "$wanted" | tee .venv/installed >"$stamp"
