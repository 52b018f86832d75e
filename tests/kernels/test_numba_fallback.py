"""Kernels still run, and are cached safely, on a Numba that lacks one of its private names."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gr_pnc.kernels import cache, fallback_cache, fingerprint_cache

SCRIPT = Path(__file__).parents[1] / "support" / "renaming_numba.py"
CHECKED = {name for _, names in fingerprint_cache.numba_internals() for name in names}
PRIVATE = sorted(name for name in CHECKED if name.startswith("_"))
COMPILED_THEN_CACHED_THEN_COMPILED = [[21, False], [21, True], [31, False]]
ALWAYS_COMPILED = [[21, False], [21, False], [31, False]]


def run_with_renamed(folder, *names, **environment):
    """Run a kernel twice, and again after an edit in another file. Return results and stderr."""
    done = subprocess.run(
        [sys.executable, SCRIPT, *names],
        cwd=folder,
        # Unoptimised code compiles faster.
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_OPT": "0"} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr.splitlines()


def test_the_installed_numba_needs_no_fallback():
    assert cache._incompatibility is None


def test_every_private_attribute_in_use_is_checked():
    nodes = list(ast.walk(ast.parse(Path(fingerprint_cache.__file__).read_bytes())))
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
    }
    assert {name for name in used if name.startswith("_") and name[1] != "_"} == set(PRIVATE)


@pytest.mark.parametrize("name", [*PRIVATE, "caching", "IndexDataCacheFile", "load_overload"])
def test_after_a_rename_numbas_cache_is_used_and_is_never_stale(tmp_path, name):
    results, (warning,) = run_with_renamed(tmp_path, name)
    assert results == COMPILED_THEN_CACHED_THEN_COMPILED
    assert name in warning and "Numba's own cache is used" in warning
    assert list(tmp_path.glob("cache/kernels-*/*/coset_search._popcount*.nbc"))


def test_renaming_an_attribute_that_is_not_used_changes_nothing(tmp_path):
    results, warnings = run_with_renamed(tmp_path, "_source_stamp")
    assert (results, warnings) == (COMPILED_THEN_CACHED_THEN_COMPILED, [])
    assert not list(tmp_path.glob("cache/kernels-*"))


def test_kernels_are_not_cached_if_the_cache_folder_cannot_be_chosen(tmp_path):
    results, (warning,) = run_with_renamed(tmp_path, "CACHE_DIR")
    assert results == ALWAYS_COMPILED
    assert "every run compiles" in warning


def test_a_child_process_does_not_repeat_the_warning(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    cache._warn_once(has_cache=True)
    assert len(caplog.records) == 1
    assert run_with_renamed(tmp_path, "_cache") == (COMPILED_THEN_CACHED_THEN_COMPILED, [])


def test_numbas_cache_is_refused_if_it_would_lie_beside_the_source(monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", os.devnull)
    assert fallback_cache.jit_with_numba_cache(lambda: None, {}) is None


def test_an_edit_to_any_file_of_gr_pnc_changes_the_fallback_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(fallback_cache, "__file__", str(tmp_path / "kernels" / "fallback_cache.py"))
    (tmp_path / "phy").mkdir()
    digests = []
    for text in ("SCALE = 2", "SCALE = 2", "SCALE = 3"):
        (tmp_path / "phy" / "constants.py").write_text(text)
        digests.append(fallback_cache._gr_pnc_digest.__wrapped__())
    assert digests[0] == digests[1] != digests[2]
