"""The command copes with file descriptors, encodings, Ctrl-Z and broken installations."""

import json
import os
import random
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest
import yaml
from commands import MAX_WAIT_S, PNC
from in_process import pnc
from separate_nodes import wait_until

from gr_pnc.apps.flowgraph import Flowgraph, compiled
from gr_pnc.host.files import cache_dir


def shell(line, folder, **environment):
    environment = os.environ | {"PNC": PNC, "PNC_DEBUG": ""} | environment
    options = {"capture_output": True, "timeout": MAX_WAIT_S, "cwd": folder, "env": environment}
    done = subprocess.run(["bash", "-o", "pipefail", "-c", line], **options)
    assert b"Traceback" not in done.stderr and b"unexpected" not in done.stderr, done.stderr
    return done


def state(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def test_descriptors_carry_files_through_ctrl_z_on_an_ascii_terminal(tmp_path):
    first, second = (random.Random(seed).randbytes(40_000) for seed in (1, 2))
    (tmp_path / "é").write_bytes(first)
    (tmp_path / "log").write_bytes(b"before")
    theirs, ours = os.pipe()
    with open(tmp_path / "log", "ab") as log:
        flags = ["--controller-in=é", "--robot-out=/dev/stdout", f"--robot-in=/dev/fd/{theirs}"]
        flags += [f"--controller-out=/dev/fd/{log.fileno()}", "--set=link.timeout_s=1000"]
        run = subprocess.Popen(
            [PNC, "loopback", *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=[theirs, log.fileno()],
            cwd=tmp_path,
            env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
            preexec_fn=os.setpgrp,
        )
    try:
        begun = os.read(run.stdout.fileno(), 1)
        children = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
        run.send_signal(signal.SIGTSTP)
        wait_until(lambda: [state(pid) for pid in (run.pid, *children)] == ["T"] * 5)
        run.send_signal(signal.SIGCONT)
        os.write(ours, second)
        for each in (ours, theirs):
            os.close(each)
        output, said = run.communicate(timeout=MAX_WAIT_S)
    finally:
        run.kill()
    assert (run.returncode, begun + output) == (0, first), said
    assert (tmp_path / "log").read_bytes() == b"before" + second
    assert b"pi in phase" in said
    # The processes wait for each other at the start, and that is not reported as a fault.
    assert not re.search(rb"(?m)^(robot|controller|relay): [A-Z]", said), said


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--robot-out=/dev/fd/987", "not open for writing"),
        ("--robot-out=/dev/stderr", "our messages go there"),
        ("--robot-out=loop", "levels of symbolic links"),
        ("--robot-out=new/", "directory"),
        (f"--robot-out={'n' * 300}", "too long"),
        ("--robot-out=/dev/stdout --json", "both need stdout"),
        ("--robot-out=- --robot-in=in --controller-out=/dev/fd/1", "both end nodes would write"),
        ("--robot-out=out --robot-in=/dev/fd/987 --controller-out=b", "not open for reading"),
        ("--robot-out=out --plot=a.txt", ".png"),
        ("--robot-out=a.png --plot=a.png", "a file of the transfer"),
        ("--robot-out=out --plot-latency=a.png", "--message-bytes"),
        ("--robot-out=out --message-bytes=9 --plot=a.png --plot-latency=a.png", "both plots"),
        ("--robot-out=out loop", "levels of symbolic links"),
    ],
)
def test_unusable_file_names_are_refused_before_the_run(flags, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").touch()
    Path("loop").symlink_to("loop")
    outcome = pnc("loopback", "--controller-in=in", *flags.split())
    assert (outcome.code, words in outcome.stderr) == (2, True), outcome.stderr


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("$PNC --version >/dev/full", 1, b"cannot write stdout: No space left"),
        ("$PNC --help >&-", 1, b"cannot write stdout"),
        ("$PNC --version 2>&- <&-", 0, b""),
        ("$PNC nonsense 2>/dev/full", 2, b""),
        ("exec 3> >(:); wait $!; $PNC --help >&3", 141, b""),
    ],
)
def test_an_unwritable_output_gives_the_right_exit_code(line, code, words, tmp_path):
    done = shell(line, tmp_path)
    assert (done.returncode, words in done.stderr) == (code, True), done.stderr


@pytest.mark.parametrize(
    ("module", "text", "words"),
    [
        ("scipy", "raise ValueError('numpy.dtype size changed')", "install the NumPy"),
        ("pydantic", "__version__ = '1.10.4'", "pydantic 1.10.4 is too old"),
        ("numpy", "raise ModuleNotFoundError(name='numpy')", "numpy is not installed"),
    ],
)
def test_the_doctor_gives_the_cure_for_a_broken_installation(module, text, words, tmp_path):
    (tmp_path / f"{module}.py").write_text(text)
    done = shell("$PNC doctor --json", tmp_path, PYTHONPATH=str(tmp_path))
    (check,) = json.loads(done.stdout)["checks"]
    assert done.returncode == 1 and "pip install" in check["text"]
    assert words in check["text"] or "hides" in check["text"]


def test_an_interrupt_that_python_would_drop_still_ends_the_command(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, signal, time\n"
        "class Finalised:\n"
        "    def __del__(self):\n"
        "        os.kill(os.getpid(), signal.SIGINT)\n"
        "        time.sleep(0.01)\n"
        "first, second = Finalised(), Finalised()\n"
        "del first, second\n"
    )
    done = shell("$PNC check --set link.precoder=mine:X", tmp_path, PYTHONPATH=".")
    assert done.returncode == 130


def test_a_flowgraph_starts_for_a_user_who_has_no_home(tmp_path):
    line = "$PNC run relay --set radio.wait_s=0.5 --set radio.address=ipc://air"
    cache = str(cache_dir().parent)
    done = shell(line, tmp_path, HOME=str(tmp_path / "none"), XDG_CACHE_HOME=cache)
    assert b"no word from the air" in done.stderr, done.stderr


def test_an_empty_config_gives_a_warning(tmp_path):
    (tmp_path / "rig.yaml").write_text("# nothing\n")
    outcome = pnc("check", tmp_path / "rig.yaml", "--json")
    assert outcome.json and "rig.yaml is empty" in outcome.stderr


def test_an_edited_block_and_a_damaged_cache_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("GRC_BLOCKS_PATH", str(tmp_path))
    states = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
    options = {"id": "mine", "generate_options": "no_gui"}
    graph = {
        "options": {"parameters": options, "states": states},
        "blocks": [{"name": "block", "id": "my_block", "parameters": {}, "states": states}],
        "connections": [],
        "metadata": {"file_format": 1},
    }
    file = tmp_path / "mine.grc"
    file.write_text(yaml.safe_dump(graph))
    for value in ("1", "2"):
        page = {"id": "my_block", "label": "é", "templates": {"make": value}, "file_format": 1}
        (tmp_path / "my.block.yml").write_text(yaml.safe_dump(page))
        os.utime(tmp_path / "my.block.yml", (0, time.time() - 1000))  # As after `cp -p`.
        assert Flowgraph(file).build().block == int(value)
    (compiled(file) / "mine.py").write_bytes(b"")
    assert Flowgraph(file).build().block == 2
