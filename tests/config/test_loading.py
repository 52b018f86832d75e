"""Reading config files and overrides, and the messages for bad ones."""

import json

import pytest
from commands import pnc, pnc_json
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_pnc.config import Config, load
from gr_pnc.config.loading import packaged
from gr_pnc.errors import BadInput

CLEAN = "version: 1\nradio:\n  center_freq: 2.4 GHz\nlink:\n  scheme: ALEM  # é\n"


def written(tmp_path, content):
    path = tmp_path / "my config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("text", ["2.45e9", "2.45 GHz", "2450M", "2_450_000_000", "'2.45E+9'"])
def test_a_frequency_may_be_written_in_several_ways(text):
    assert load(None, [f"radio.center_freq={text}"]).radio.center_freq == 2_450_000_000


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_reads_the_same_in_any_encoding_and_line_ending(tmp_path, encoding, newline):
    config = load(written(tmp_path, CLEAN.replace("\n", newline).encode(encoding)))
    assert (config.radio.center_freq, config.link.scheme) == (2.4e9, "alem")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("radio: {sample_rat: 2M}", ["radio.sample_rat", "did you mean sample_rate"]),
        ("radio: {lead_ms: 2}", ["radio.lead_ms", "belongs under link"]),
        ("link:\n  scheme: alem\n  scheme: slem", ["link.scheme", "lines 2 and 3", "keep one"]),
        ("coding: {rates: [0.5, 0.4, 1]}", ["coding.rates", "rising order"]),
        ("coding: {robot_order: 5}", ["coding.robot_order", "lower it to 4"]),
        ("radio: {sample_rate: .nan}", ["radio.sample_rate"]),
        ("radio: {sample_rate: yes}", ["radio.sample_rate", "not a number"]),
        ("version: 2", ["version", "upgrade"]),
        ("radio:\n\tsample_rate: 2M", ["line 2", "spaces"]),
        ("- 1\n- 2", ["expected keys"]),
        ("a: " + "[" * 100 + "]" * 100, ["nested"]),
        ("# " + "x" * 300_000, ["larger than"]),
        ("a: !!python/object/apply:os.getcwd []", ["not valid YAML"]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_error_names_the_file_the_cause_and_the_cure(tmp_path, text, words):
    path = written(tmp_path, text)
    with pytest.raises(BadInput) as caught:
        load(path)
    assert all(word in str(caught.value) for word in [str(path), *words])


def test_aliases_that_expand_exponentially_are_refused(tmp_path):
    lines = ["a0: &a0 [1, 1]"] + [f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]" for n in range(1, 60)]
    with pytest.raises(BadInput, match="aliases expanded"):
        load(written(tmp_path, "\n".join(lines)))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(["radio.sample_rate", "coding.rates", "link", "air.events", "air.robot.ppm"]),
    st.text("0123456789.e-+[]{}:,&*!'\" MGaknt_\n", max_size=16),
)
def test_any_override_gives_a_config_or_bad_input(key, text):
    try:
        config = load(None, [f"{key}={text}"])
    except BadInput as error:
        assert key.split(".")[0] in str(error)
    else:
        assert isinstance(config, Config)


@pytest.mark.parametrize("name", packaged())
def test_a_resolved_config_reads_back_unchanged(tmp_path, name):
    config = load(name)
    assert load(written(tmp_path, json.dumps(config.model_dump(mode="json")))) == config


def test_a_nodes_config_does_not_depend_on_the_air_section():
    first = load("loopback")
    second = load("mobile", ["air.seed=9"])
    assert first != second
    assert first.without_air() == second.without_air()


def test_check_prints_a_config_that_reads_back(tmp_path):
    override = "air.events=[{kind: outage, at_s: 1}]"
    done = pnc("check", "mobile", "--set", override)
    assert load(written(tmp_path, done.stdout)) == load("mobile", [override])
    assert "A cycle lasts" in done.stdout


def test_check_gives_numbers_in_the_keys_own_units():
    report = pnc_json("check", "--set", "radio.sample_rate=5M", "--set", "link.lead_ms=4000 us")
    assert report["config"]["radio"]["sample_rate"] == 5e6
    assert report["config"]["link"]["lead_ms"] == 4
    assert report["modes"][0]["bits"] == {"robot": 281, "controller": 537}


def test_check_exits_with_code_2_for_a_bad_config(tmp_path):
    done = pnc("check", written(tmp_path, "codng: {}"), "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "did you mean coding" in done.stderr
