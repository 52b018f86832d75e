"""The example of a user's own code in docs/experiments.md, run as a reader would run it."""

import re
import sys
from pathlib import Path

import pytest
from in_process import pnc

PAGE = Path(__file__).parents[2] / "docs" / "experiments.md"


@pytest.fixture(scope="module", autouse=True)
def saved_example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own_code")
    text = PAGE.read_text(encoding="utf-8")
    (example,) = re.findall(r"`parity.py`:\n\n```python\n(.*?)```", text, re.DOTALL)
    (folder / "parity.py").write_text(example)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield
    sys.modules.pop("parity", None)


@pytest.mark.parametrize("correction", ["polar", "syndrome", "shaping"])
def test_the_example_code_carries_data_with_each_correction(correction):
    coding = f"{{code: 'parity:EvenRuns', rates: [0, 0.4, 0.55, 0.9], correction: {correction}}}"
    options = ["--set", f"coding={coding}", "--set", "link.scheme=alem"]
    report = pnc("simulate", *options, "--snr", "4,16", "--frames", 50, "--json").json
    assert [point["fer"] for point in report["points"]] == [1, 0]
