"""Tests that the manual names every config key, report key and PDU key."""

import re
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from gr_pnc.config import Config
from gr_pnc.config.loading import packaged
from gr_pnc.testbed import Testbed

DOCS = Path(__file__).parents[2] / "docs"


def words_in_code(*pages):
    """Return the words that some pages of the manual put in backticks, outside code blocks."""
    text = "".join((DOCS / f"{page}.md").read_text(encoding="utf-8") for page in pages)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    return {word for code in re.findall("`([^`]+)`", prose) for word in re.findall(r"\w+", code)}


def keys_of(kind):
    """Yield the name of every field in a config section's type, and in its subsections."""
    if get_args(kind):
        for each in get_args(kind):
            yield from keys_of(each)
    elif isinstance(kind, type) and issubclass(kind, BaseModel):
        for key, field in kind.model_fields.items():
            yield from (key, *keys_of(field.annotation))


def test_the_manual_names_every_config_key_and_packaged_config():
    keys = set(keys_of(Config)) - set(Config.model_fields)
    assert {"fft_size", "step_s", "duty"} < keys
    names = {name.removesuffix("_10mhz") for name in packaged()}
    assert sorted(keys - words_in_code("config", "hardware")) == []
    assert sorted(names - words_in_code("config")) == []


def test_the_manual_names_every_report_key():
    report = Testbed("ideal", ["link.deadline_ms=50"], duration=0.4, message_bytes=64).run()
    assert "on_time" in report["to_robot"]
    assert not {*report, *report["to_robot"], *report["modes"][0]} - words_in_code("running")
