"""Interference from the on-off model, from readings in dBm, and from SigMF recordings."""

import json
import tarfile

import numpy as np
import pytest

from gr_pnc.air.channel import interference, traces
from gr_pnc.air.channel.medium import Medium
from gr_pnc.config import load
from gr_pnc.config.air import Interferer
from gr_pnc.errors import BadInput
from gr_pnc.roles import ROLES

READINGS = [-98, -84.5, -41, -98.25, -97]


def received(count, *overrides, role="relay"):
    """Return what a node receives on a silent link, scaled to a thermal noise power of 1."""
    medium = Medium(load("ideal", ["air.level_db=-30", *overrides]))
    return medium.receive(role, 0, count) / np.sqrt(medium.noise_power)


def test_the_model_has_its_duty_burst_length_and_levels():
    source = Interferer(level_db=20, range_db=5, duty=0.2, burst_ms=4)
    powers = interference.draw_on_off_trace((source,), 0.5, np.random.default_rng(0)).values
    on = powers > 0
    assert on.mean() == pytest.approx(0.2, rel=0.05)
    assert on.sum() / np.sum(on[1:] > on[:-1]) == pytest.approx(8, rel=0.05)
    assert np.percentile(10 * np.log10(powers[on]), [0, 50, 100]) == pytest.approx(
        [15, 20, 25], abs=0.3
    )


def test_each_node_receives_another_part_of_the_readings_relative_to_their_floor(tmp_path):
    (tmp_path / "trace").write_text("-98\n" * 8 + "-78\n")
    peaks = []
    for role in ROLES:
        power = np.abs(received(18_000, f"air.interference.file={tmp_path}/trace", role=role)) ** 2
        assert power.mean() == pytest.approx((8 + 100) / 9, rel=0.08)
        assert np.mean(power > 10) == pytest.approx(np.exp(-0.1) / 9, rel=0.05)
        peaks.append(np.angle(power @ np.exp(2j * np.pi * np.arange(18_000) / 18_000)))
    assert np.diff(np.sort(peaks)) == pytest.approx(2 * np.pi / 3, abs=0.05)


def test_interference_does_not_depend_on_the_block_boundaries():
    whole, cut = (Medium(load("busy_band", ["air.interference.reading_ms=0.0333"])) for _ in "ab")
    pieces = [cut.receive("robot", start, start + 777) for start in range(0, 7770, 777)]
    assert np.array_equal(whole.receive("robot", 0, 7770), np.concatenate(pieces))


def recording(folder, samples, datatype="cf32_le", rate=8e6, fields=(), **sections):
    """Write a SigMF recording, and return the override that plays it as interference."""
    about = {"core:datatype": datatype, "core:sample_rate": rate, **dict(fields)}
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": about, **sections}))
    samples.tofile(folder / "a.sigmf-data")
    return f"air.interference.file={folder}/a.sigmf-meta"


@pytest.mark.parametrize(("datatype", "layout"), [("cf32_le", "<f4"), ("ci16_be", ">i2")])
def test_a_recording_keeps_its_frequency_and_its_level_over_the_floor(tmp_path, datatype, layout):
    time = np.arange(400_000)
    noise = np.random.default_rng(0).normal(0, 100, 2 * len(time)).view(complex)
    # A quarter of the noise lies in our band, so this tone is 20 dB over it.
    tone = np.sqrt(100 * 2e4 / 4) * np.exp(2j * np.pi * time * 250e3 / 8e6) * (time < 200_000)
    samples = received(
        100_000, recording(tmp_path, (noise + tone).view(float).astype(layout), datatype)
    )
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(51, rel=0.12)
    assert np.abs(np.fft.fft(samples)).argmax() == 12_500
    assert np.percentile(
        np.mean(np.abs(samples.reshape(-1, 1000)) ** 2, axis=1), 25
    ) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("samples", "datatype", "message"),
    [
        (np.ones(9000, "f4"), "rf32_le", "complex samples"),
        (np.ones(10, "c8"), "cf32_le", "makes 2 samples"),
        (np.full(9000, np.nan, "c8"), "cf32_le", "not all numbers"),
        (np.repeat([0, 1], 9000).astype("c8"), "cf32_le", "set air.interference.floor_db"),
    ],
)
def test_an_unusable_recording_is_explained(tmp_path, samples, datatype, message):
    with pytest.raises(BadInput, match=message):
        received(10, recording(tmp_path, samples, datatype))


TONE = np.exp(0.1j * np.arange(1000)).astype(np.complex64)


def test_a_recordings_headers_and_trailing_bytes_are_not_taken_as_samples(tmp_path):
    data = b"head" + TONE[:400].tobytes() + b"head" + TONE[400:].tobytes() + b"the tail"
    captures = [{"core:sample_start": start, "core:header_bytes": 4} for start in (0, 400)]
    fields = {"core:trailing_bytes": 8}
    recording(tmp_path, np.frombuffer(data, np.uint8), fields=fields, captures=captures)
    samples, rate = traces.read_recording(tmp_path / "a.sigmf-meta")
    assert np.array_equal(samples, TONE) and rate == 8e6


def test_a_recording_with_a_wrong_checksum_is_refused(tmp_path):
    with pytest.raises(BadInput, match="core:sha512"):
        received(10, recording(tmp_path, TONE, fields={"core:sha512": "0" * 128}))


def test_a_recording_is_read_from_an_archive_that_holds_only_it(tmp_path):
    recording(tmp_path, TONE, fields={"core:dataset": "tone.bin"})

    def archive_with(*metadata_names):
        with tarfile.open(tmp_path / "all.sigmf.gz", "w:gz") as archive:
            archive.add(tmp_path / "a.sigmf-data", "all/tone.bin")
            for name in metadata_names:
                archive.add(tmp_path / "a.sigmf-meta", f"all/{name}.sigmf-meta")
        return tmp_path / "all.sigmf.gz"

    assert traces.is_sigmf(archive_with("a"))
    assert np.array_equal(traces.read_recording(archive_with("a"))[0], TONE)
    with pytest.raises(BadInput, match="holds 2 recordings"):
        traces.read_recording(archive_with("a", "b"))


def test_a_recording_needs_no_byte_order_and_no_capture_at_its_start(tmp_path):
    recording(tmp_path, TONE, "cf32", captures=[{"core:sample_start": 100}])
    assert np.array_equal(traces.read_recording(tmp_path / "a.sigmf-data")[0], TONE)


@pytest.mark.parametrize("rate", [None, 10, float("nan")])
def test_a_recording_needs_a_usable_sample_rate(tmp_path, rate):
    with pytest.raises(BadInput, match="core:sample_rate"):
        received(10, recording(tmp_path, TONE, rate=rate))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("head", "row", "comma"),
    [
        ("", "{x}\n", "."),
        ("RSSI\r\n", "{x}\r\n\r\n", ","),
        ("# floor -98\n", " {x} dBm\r", "."),
        ("time,power\n", "0.00{n},{x}\n,\n", "."),
        ("", "{x},{n}\n", "."),
        ("```csv\nPower log\nHall 3\n", "{x}\n```\n", "."),
        ("Hall 3\nZeit;Pegel (dBm)\n", "0,00{n};{x};\n;;\n", ","),
        ("t,dBm\n", '"12:00:0{n}","{x}"\n', ","),
        ("t\tgain\tP [dBm]\n", "2024-01-02 10:0{n}\t-3\t{x}\n", "."),
        ("", "0,{n}   {x}\n", ","),
    ],
)
def test_readings_are_read_from_the_usual_text_formats(tmp_path, head, row, comma, encoding):
    rows = (row.format(n=n, x=str(x).replace(".", comma)) for n, x in enumerate(READINGS))
    (tmp_path / "trace").write_bytes((head + "".join(rows)).encode(encoding))
    assert traces.read_dbm(tmp_path / "trace").tolist() == READINGS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no readings"),
        ("dBm\n-98\n\n-9x\n-97\n", "line 4"),
        ("-9x\n-98\n-97\n", "line 1"),
        ("dBm\nabout -98\n-97\n-96\n", "line 2"),
        ("n;dBm\n0;\n1;-97\n2;-96\n", "line 2"),
        ("-98\n-97\nnan\n", "line 3"),
        ("-98\n-980\n", "line 2"),
        ("-98\n-97 -96\n-98\n", "line 2"),
        ("0;-98\n1;\n2;-97\n", "line 2"),
        ("-98,-97\n-98,-97\n", "several columns"),
        ("12\n14\n", "no column"),
        pytest.param("-98\n" * (traces.MAX_BYTES // 4 + 1), "larger than 16 MiB", id="large"),
    ],
)
def test_bad_readings_name_the_line(tmp_path, text, message):
    (tmp_path / "trace").write_text(text)
    with pytest.raises(BadInput, match=message):
        traces.read_dbm(tmp_path / "trace")
