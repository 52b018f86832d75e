"""A test that follows docs/tutorial.md, from its second step to its last."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


def test_the_tutorials_commands_and_code_give_the_results_that_it_states(tmp_path):
    text = PAGE.read_text(encoding="utf-8")
    for name, code in re.findall(r"as `(\w+\.py)`:\n\n```python\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(code, encoding="utf-8")
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Use one core, because starting workers would take longer than these few runs do.
    env = os.environ | {"PATH": path, "LOKY_MAX_CPU_COUNT": "1"}
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr

    fers = {
        name: [
            point["fer"] for point in json.loads((tmp_path / f"{name}.json").read_text())["points"]
        ]
        for name in ("modulo", "joint", "mine")
    }
    assert fers["mine"] != fers["joint"]
    assert fers["mine"][2] < 1.5 * fers["joint"][2] < fers["modulo"][2] / 2
    assert re.search(r"mine:MaxLog +[1-9]", done.stdout)
    for plot in ("demappers.png", "link.png"):
        assert (tmp_path / plot).read_bytes().startswith(b"\x89PNG")
