import json

import numpy as np
import pytest

from gr_pnc.air.channel import interference, traces
from gr_pnc.air.channel.medium import Medium
from gr_pnc.config import load
from gr_pnc.config.air import Interferer
from gr_pnc.errors import BadInput
from gr_pnc.roles import ROLES

READINGS = [-98, -84.5, -41, -98.25, -97]


def heard(count, *overrides, role="relay"):
    """In units of the thermal noise."""
    medium = Medium(load("ideal", ["air.level_db=-30", *overrides]))
    return medium.hear(role, 0, count) / np.sqrt(medium.noise_power)


def test_the_model_has_its_duty_burst_length_and_levels():
    source = Interferer(level_db=20, range_db=5, duty=0.2, burst_ms=4)
    powers = interference.modelled((source,), 0.5, np.random.default_rng(0)).values
    on = powers > 0
    assert on.mean() == pytest.approx(0.2, rel=0.05)
    assert on.sum() / np.sum(on[1:] > on[:-1]) == pytest.approx(8, rel=0.05)
    assert np.percentile(10 * np.log10(powers[on]), [0, 50, 100]) == pytest.approx(
        [15, 20, 25], abs=0.3
    )


def test_each_node_hears_another_part_of_the_readings_over_their_floor(tmp_path):
    (tmp_path / "trace").write_text("-98\n" * 8 + "-78\n")
    peaks = []
    for role in ROLES:
        power = np.abs(heard(18_000, f"air.interference.file={tmp_path}/trace", role=role)) ** 2
        assert power.mean() == pytest.approx((8 + 100) / 9, rel=0.08)
        assert np.mean(power > 10) == pytest.approx(np.exp(-0.1) / 9, rel=0.05)
        peaks.append(np.angle(power @ np.exp(2j * np.pi * np.arange(18_000) / 18_000)))
    assert np.diff(np.sort(peaks)) == pytest.approx(2 * np.pi / 3, abs=0.05)


def test_interference_does_not_depend_on_the_cuts():
    whole, cut = (Medium(load("busy_band", ["air.interference.reading_ms=0.0333"])) for _ in "ab")
    pieces = [cut.hear("robot", start, start + 777) for start in range(0, 7770, 777)]
    assert np.array_equal(whole.hear("robot", 0, 7770), np.concatenate(pieces))


def recording(folder, samples, datatype="cf32_le", rate=8e6):
    about = {"core:datatype": datatype, "core:sample_rate": rate}
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": about}))
    samples.tofile(folder / "a.sigmf-data")
    return f"air.interference.file={folder}/a.sigmf-meta"


@pytest.mark.parametrize(("datatype", "layout"), [("cf32_le", "<f4"), ("ci16_be", ">i2")])
def test_a_recording_keeps_its_frequency_and_its_level_over_the_floor(tmp_path, datatype, layout):
    time = np.arange(400_000)
    noise = np.random.default_rng(0).normal(0, 100, 2 * len(time)).view(complex)
    # A quarter of the noise lies in our band, so this tone is 20 dB over it.
    tone = np.sqrt(100 * 2e4 / 4) * np.exp(2j * np.pi * time * 250e3 / 8e6) * (time < 200_000)
    samples = heard(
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
        heard(10, recording(tmp_path, samples, datatype))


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
def test_readings_as_people_save_them(tmp_path, head, row, comma, encoding):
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
