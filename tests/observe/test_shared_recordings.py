"""Tests that recordings from other people open, in every form in which they may be shared."""

import hashlib
import json
import lzma
import shutil
import sys
import tracemalloc

import numpy as np
import pytest
import sigmf
from in_process import pnc

from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import AIR_FORMAT
from gr_pnc.observe.recorder import Recorder
from gr_pnc.observe.recording import find_recording
from gr_pnc.plugins import PLUGIN_KEYS

PARTS = np.random.default_rng(1).integers(-127, 128, 2000) / 128
SAMPLES = PARTS.astype(np.float32).view(np.complex64)


@pytest.fixture
def folder(tmp_path):
    """Return a folder with a relay's recording of `SAMPLES`, which has one gap."""
    made = Recorder(tmp_path / "recorded", "relay", load())
    made.take(50, SAMPLES[:400])
    made.take(900, SAMPLES[400:])
    made.close()
    return tmp_path / "recorded"


def edit(folder, global_fields=(), data=None, change=lambda tree: None):
    """Edit the recording: merge global fields, call `change` on the metadata, replace the data."""
    tree = json.loads((meta := folder / "relay.sigmf-meta").read_text())
    tree["global"].update(global_fields)
    change(tree)
    meta.write_text(json.dumps(tree))
    if data is not None:
        (folder / "relay.sigmf-data").write_bytes(data)


def assert_intact(path):
    """Assert that the recording at `path` holds `SAMPLES` at their original times."""
    recording = find_recording(path)
    assert recording.complete and recording.stretches == [(50, 400), (900, 600)]
    times, pieces = zip(*recording.pieces(), strict=True)
    assert times == (50, 900) and pieces[0].dtype == np.complex64
    assert np.array_equal(np.concatenate(pieces), SAMPLES)


@pytest.mark.parametrize(
    ("datatype", "dtype", "scale", "zero"),
    [
        ("ci16_le", "<i2", 2**15, 0),
        ("ci16_be", ">i2", 2**15, 0),
        ("ci32_le", "<i4", 2**31, 0),
        ("ci8", "i1", 128, 0),
        ("cu8", "u1", 128, 128),
        ("cu16_le", "<u2", 2**15, 2**15),
        ("cf64_le", "<f8", 1, 0),
        ("cf32_be", ">f4", 1, 0),
    ],
)
def test_every_sample_type_is_read(folder, datatype, dtype, scale, zero):
    edit(folder, {"core:datatype": datatype}, (PARTS * scale + zero).astype(dtype).tobytes())
    assert_intact(folder)


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_archives_of_the_sigmf_package_are_read_unless_truncated(folder, suffix):
    archive = folder.parent / f"shared.sigmf{suffix}"
    sigmf.fromfile(str(folder / "relay")).tofile(str(archive))
    assert_intact(archive)
    assert_intact(folder.parent)
    archive.write_bytes(archive.read_bytes()[:1500])
    with pytest.raises(BadInput):
        assert_intact(archive)


def test_a_packed_folder_and_a_compressed_data_file_are_read(folder):
    for kind in ("zip", "gztar"):
        assert_intact(folder.parent / shutil.make_archive(folder.parent / "all", kind, folder))
    (folder / "relay.sigmf-data.xz").write_bytes(lzma.compress(SAMPLES.tobytes()))
    (folder / "relay.sigmf-data").unlink()
    assert_intact(folder / "relay.sigmf-data.xz")


def test_a_dataset_with_another_name_headers_and_a_checksum_is_read(folder):
    data = b"head" + SAMPLES[:400].tobytes() + b"head" + SAMPLES[400:].tobytes() + b"the tail"
    (folder / "raw.bin").write_bytes(data)
    global_fields = {"core:dataset": "raw.bin", "core:trailing_bytes": 8}
    global_fields["core:sha512"] = hashlib.sha512(data).hexdigest()
    edit(
        folder,
        global_fields,
        b"",
        lambda t: [c.update({"core:header_bytes": 4}) for c in t["captures"]],
    )
    assert_intact(folder)
    (folder / "raw.bin").write_bytes(data[:99] + b"?" + data[100:])
    with pytest.raises(BadInput, match="sha512"):
        assert_intact(folder)


def test_a_large_archive_is_read_in_little_memory(folder):
    edit(folder, data=bytes(64 << 20))
    archive = folder.parent / shutil.make_archive(folder.parent / "big", "zip", folder)
    tracemalloc.start()
    count = sum(len(samples) for _, samples in find_recording(archive).pieces())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 8 << 20 and peak < 16 << 20


@pytest.mark.parametrize(
    ("global_fields", "expected_text"),
    [
        ({"pnc:air_format": AIR_FORMAT + 1}, "upgrade"),
        ({"core:num_channels": 2}, "one channel"),
        ({"core:sample_rate": 1e6}, "resampled"),
        ({"core:dataset": "../other"}, "core:dataset"),
        ({"pnc:config": {"coding": 3}}, "coding"),
    ],
)
def test_a_recording_that_cannot_be_decoded_is_refused_with_the_reason(
    folder, global_fields, expected_text
):
    edit(folder, global_fields)
    outcome = pnc("replay", folder)
    assert (outcome.code, expected_text in outcome.stderr) == (2, True), outcome.stderr


def test_the_air_format_is_recorded_and_is_1_if_absent(folder):
    assert find_recording(folder).air_format == AIR_FORMAT
    edit(folder, change=lambda tree: tree["global"].pop("pnc:air_format"))
    assert find_recording(folder).air_format == 1


@pytest.mark.parametrize("key", PLUGIN_KEYS)
def test_a_recording_imports_only_what_the_user_names(folder, key, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "stranger", raising=False)
    (folder / "stranger.py").touch()
    section, name = key.split(".")
    edit(folder, change=lambda t: t["global"]["pnc:config"][section].update({name: "stranger:X"}))
    if section == "link":
        assert "stranger" not in find_recording(folder).config.model_dump_json()
        assert "stranger" not in sys.modules
        return
    outcome = pnc("replay", folder, "--set=coding.list_size=2")
    assert outcome.code == 2 and f"--set {key}=stranger:X" in outcome.stderr
    assert "stranger" not in sys.modules
    pnc("replay", folder, f"--set={key}=stranger:X")
    assert "stranger" in sys.modules
