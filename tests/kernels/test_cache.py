"""The cache of compiled kernels is never stale, and survives damage."""

import importlib
import os
import sys

import pytest

from gr_pnc.codes import polar_sc
from gr_pnc.errors import BadInput
from gr_pnc.host import files
from gr_pnc.kernels.cache import at_first_miss
from gr_pnc.kernels.fingerprint import fingerprint

OUTER = """
from gr_pnc.kernels.decorators import kernel
import cached_inner

@kernel
def outer(x):
    return cached_inner.inner(x) + 1
"""
INNER = """
from gr_pnc.kernels.decorators import kernel
SCALE = 2

@kernel
def inner(x):
    return SCALE * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Give a function that imports both modules again, and returns (outer(10), was it cached)."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def run(outer=OUTER, inner=INNER):
        for name, text in (("cached_outer", outer), ("cached_inner", inner)):
            (tmp_path / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        function = importlib.import_module("cached_outer").outer
        return function(10), bool(function.stats.cache_hits)

    return run


def test_a_kernel_is_compiled_again_only_if_what_it_uses_has_changed(run):
    assert run() == (21, False)
    assert run("import os\n\n" + OUTER, INNER + "OTHER = 5\n") == (21, True)
    assert run(inner=INNER.replace("= 2", "= 3")) == (31, False)
    assert run(inner=INNER.replace("SCALE * x", "SCALE + x")) == (13, False)


def test_reserving_stdout_does_not_change_a_fingerprint(monkeypatch):
    kernels = [each.py_func for each in vars(polar_sc).values() if hasattr(each, "py_func")]
    usual = list(map(fingerprint, kernels))
    monkeypatch.setattr(files, "_stdout", 9)
    assert usual and list(map(fingerprint, kernels)) == usual


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(run, tmp_path, suffix):
    run()
    (file,) = tmp_path.glob(f"__pycache__/*outer*.{suffix}")
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + b"\xff" * 64 + whole[middle + 64 :]):
        file.write_bytes(damaged)
        assert run() == (21, False)
    assert run() == (21, True)


def test_older_code_under_a_new_index_is_not_run(run, tmp_path):
    run()
    (file,) = tmp_path.glob("__pycache__/*outer*.nbc")
    older = file.read_bytes()
    changed = OUTER.replace("+ 1", "+ 2")
    run(changed)
    file.write_bytes(older)
    assert run(changed) == (22, False)


def test_with_no_home_the_cache_is_a_private_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = files.cache_dir()
    assert folder.parent == tmp_path and folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    with pytest.raises(BadInput, match="XDG_CACHE_HOME"):
        files.cache_dir()


def test_only_the_first_miss_calls_the_fill_function(run, tmp_path):
    run()
    kept = {file: file.read_bytes() for file in tmp_path.glob("__pycache__/*outer*.nb?")}
    for file in kept:
        file.unlink()
    calls = []

    def fill():
        calls.append([file.write_bytes(data) for file, data in kept.items()])

    with at_first_miss(fill):
        assert run() == (21, True)
        assert run(OUTER.replace("+ 1", "+ 2")) == (22, False)
    assert len(calls) == 1
