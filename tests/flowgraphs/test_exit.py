"""Programs end through Python's normal exit, with code 1 if a block has failed."""

import os
import signal
import subprocess
import sys
import textwrap
import zlib
from pathlib import Path

import pytest
import yaml
from commands import MAX_WAIT_S, PNC
from separate_nodes import wait_until

from gr_pnc.apps.flowgraph import compiled, packaged_flowgraph

FAILURE = "it takes PDUs of complex samples"
STATES = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
WRONG_PDU = "pmt.cons(pmt.make_dict(), pmt.make_u8vector(4, 0))"

# A user's block that keeps two files open, and also leaves a mark from an `atexit` function.
LOGGER = """
import atexit, gzip, pathlib, threading, time
import pmt
from gnuradio import gr

class blk(gr.basic_block):
    def __init__(self):
        gr.basic_block.__init__(self, "Logger", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.take)
        self.files = []

    def start(self):
        self.files = [open("log", "w"), gzip.open("log.gz", "wt")]
        for file in self.files:
            file.write("kept")
        atexit.register(pathlib.Path("atexit").touch)
        return True

    def take(self, message):
        pathlib.Path("running").touch()
        ACTION
"""

SCRIPT = f"""
{LOGGER.replace("ACTION", "pass")}
import sys
from gnuradio import blocks
from gr_pnc.blocks import CorrectionSender, LatticeModulator

def build(message={WRONG_PDU}, block_class=CorrectionSender):
    top = gr.top_block()
    top.blocks = strobe, ours = blocks.message_strobe(message, 20), block_class()
    top.msg_connect(strobe, "strobe", ours, "in")
    return top

def main():
    top = build()
    top.logger = blk()
    top.msg_connect(top.blocks[0], "strobe", top.logger, "in")
    try:
BODY
    finally:
        time.sleep(0.2)
        print("finally")

main()
"""


def environment(folder):
    return os.environ | {"QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(folder)}


def start(folder, *command):
    """Start a command whose stdin stays open and empty, as a terminal's would."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, cwd=folder, env=environment(folder), text=True, **pipes)


def finish(process):
    """Wait for a process, and return its exit code, stdout and stderr."""
    with process:
        try:
            process.wait(MAX_WAIT_S)
        finally:
            process.kill()
        stdout = process.stdout.read()
        stderr = process.stderr.read()
    assert "Traceback" not in stderr, stderr
    return process.returncode, stdout, stderr


def run_script(folder, body):
    script = SCRIPT.replace("BODY", textwrap.indent(textwrap.dedent(body), " " * 8))
    return finish(start(folder, sys.executable, "-c", script))


def assert_normal_exit(folder):
    assert (folder / "atexit").exists()
    assert (folder / "log").read_text() == "kept"
    gzip_stream = zlib.decompressobj(wbits=31)
    assert gzip_stream.decompress((folder / "log.gz").read_bytes()) == b"kept"


WAYS_TO_WAIT = {
    "run": "top.run()",
    "sleep": "top.start(); time.sleep(10_000)",
    "input": "top.start(); input()",
    "stop in finally": "try: top.run()\nfinally: top.stop(); top.wait()",
    "busy": "top.start()\nwhile True: pass",
    "join": "worker = threading.Thread(target=top.run); worker.start(); worker.join()",
    "thread that never ends": "threading.Thread(target=time.sleep, args=[1e4]).start(); top.run()",
    "two failures": "other = build(); top.start(); other.start(); top.wait()",
    "healthy flowgraph": f"other = build({WRONG_PDU}, LatticeModulator); other.start(); top.run()",
    "qt": """
        from PyQt5 import Qt
        application = Qt.QApplication([])
        Qt.QTimer.singleShot(0, top.start)
        application.exec_()
    """,
}


@pytest.mark.parametrize("way", WAYS_TO_WAIT)
def test_a_failure_ends_a_script_with_code_1_and_runs_its_clean_up(way, tmp_path):
    body = textwrap.dedent(WAYS_TO_WAIT[way]) + "\nprint('went on')"
    code, stdout, stderr = run_script(tmp_path, body)
    assert (code, stdout) == (1, "finally\n"), stderr
    assert f"pnc: Correction Sender: {FAILURE}" in stderr
    assert_normal_exit(tmp_path)


def test_a_failure_after_the_main_script_has_ended_still_gives_code_1(tmp_path):
    body = "threading.Thread(target=lambda: threading.main_thread().join() or top.run()).start()"
    code, stdout, stderr = run_script(tmp_path, body)
    assert (code, stdout, FAILURE in stderr) == (1, "finally\n", True), stderr
    assert_normal_exit(tmp_path)


def test_a_script_that_catches_the_exit_can_go_on_using_its_other_flowgraph(tmp_path):
    body = f"""
        other = build({WRONG_PDU}, LatticeModulator)
        store = blocks.message_debug()
        other.msg_connect(other.blocks[1], "out", store, "store")
        other.start()
        try:
            top.run()
        except SystemExit as end:
            print(end.code)
        top.wait()
        before = store.num_messages()
        while store.num_messages() < before + 3:
            time.sleep(0.01)
    """
    code, stdout, stderr = run_script(tmp_path, body)
    assert (code, stdout) == (0, "1\nfinally\n"), stderr
    assert_normal_exit(tmp_path)


@pytest.mark.parametrize("ending", ["pass", "top.stop()"])
def test_a_script_may_end_without_waiting_for_its_flowgraph(ending, tmp_path):
    script = SCRIPT.replace("BODY", "        pass").replace(
        "\nmain()\n",
        "top = build(block_class=LatticeModulator); top.logger = blk()\n"
        f"top.msg_connect(top.blocks[1], 'out', top.logger, 'in'); top.start(); {ending}",
    )
    code, _, stderr = finish(start(tmp_path, sys.executable, "-c", script))
    assert code == 0, stderr
    assert_normal_exit(tmp_path)


def block(name, kind, **parameters):
    return {"name": name, "id": kind, "parameters": parameters, "states": STATES}


def logger(action="pass"):
    return block("logger_block", "epy_block", _source_code=LOGGER.replace("ACTION", action))


def save(graph, folder):
    (folder / "mine.grc").write_text(yaml.safe_dump(graph, sort_keys=False))
    return folder / "mine.grc"


def with_logger(name, source, port, folder, action="pass"):
    """Save a packaged flowgraph with the logger on one more output, and return its path."""
    graph = yaml.safe_load(packaged_flowgraph(name).read_text())
    graph["blocks"].append(logger(action))
    graph["connections"].append([source, port, "logger_block", "in"])
    return save(graph, folder)


def with_failure(graph):
    graph["blocks"] += [
        block("strobe", "blocks_message_strobe", msg=WRONG_PDU, period="20"),
        block("failing", "pnc_correction_sender"),
        block("debug", "blocks_message_debug"),
        logger(),
    ]
    graph["connections"].append(["failing", "out", "debug", "store"])
    graph["connections"] += [["strobe", "strobe", to, "in"] for to in ("failing", "logger_block")]
    return graph


@pytest.mark.parametrize("kind", ["run", "prompt", "qt"])
def test_a_failure_ends_a_script_from_companion_with_code_1(kind, tmp_path):
    graph = yaml.safe_load(packaged_flowgraph("playground").read_text())
    if kind != "qt":
        graph |= {"blocks": [], "connections": []}
        graph["options"]["parameters"] |= {"generate_options": "no_gui", "run_options": kind}
    script = compiled(save(with_failure(graph), tmp_path)) / "playground.py"
    code, _, stderr = finish(start(tmp_path, sys.executable, script))
    assert (code, FAILURE in stderr) == (1, True), stderr
    assert_normal_exit(tmp_path)


def test_a_failure_closes_a_window_with_code_1(tmp_path):
    graph = with_failure(yaml.safe_load(packaged_flowgraph("playground").read_text()))
    command = [PNC, "playground", "--flowgraph", save(graph, tmp_path)]
    code, _, stderr = finish(start(tmp_path, *command))
    assert (code, f"pnc: Correction Sender: {FAILURE}" in stderr) == (1, True), stderr
    assert_normal_exit(tmp_path)


@pytest.mark.parametrize("name", ["monitor", "playground"])
def test_a_window_drops_stray_messages_and_ends_with_code_0_on_sigterm(name, tmp_path):
    graph = yaml.safe_load(packaged_flowgraph(name).read_text())
    views = ("pnc_status_line", "pnc_strip_chart")
    targets = [each["name"] for each in graph["blocks"] if each["id"] in views]
    graph["blocks"] += [block("strobe", "blocks_message_strobe", period="20"), logger()]
    graph["connections"] += [["strobe", "strobe", to, "in"] for to in (*targets, "logger_block")]
    address = ["ipc://feed"] if name == "monitor" else []
    window = start(tmp_path, PNC, name, *address, "--flowgraph", save(graph, tmp_path))
    wait_until(lambda: (tmp_path / "running").exists() or window.poll() is not None)
    window.terminate()
    code, stdout, stderr = finish(window)
    assert (code, "Dropped a message" in stdout + stderr) == (0, True), stderr
    assert_normal_exit(tmp_path)


@pytest.mark.parametrize(
    ("action", "expected_code"),
    [
        ("pass", 0),
        ("1 // 0", 1),
        ("while True: pass", 0),
        ("time.sleep(10_000)", 0),
        ("threading.Thread(target=time.sleep, args=[1e4], daemon=False).start()", 0),
    ],
)
def test_loopback_keeps_the_files_of_a_users_block_whatever_it_does(
    action, expected_code, tmp_path
):
    file = with_logger("relay", "decoder", "out", tmp_path, action)
    command = [PNC, "loopback", "--duration=0.1", f"--flowgraph=relay={file}"]
    code, _, stderr = finish(start(tmp_path, *command))
    assert code == expected_code, stderr
    assert_normal_exit(tmp_path)


@pytest.mark.parametrize("method", ["take", "stop"])
def test_an_exception_in_a_users_block_ends_pnc_run_with_code_1(method, tmp_path):
    action = "1 // 0" if method == "take" else "pass\n    def stop(self):\n        1 // 0"
    graph = yaml.safe_load(packaged_flowgraph("relay").read_text())
    graph["blocks"] += [block("strobe", "blocks_message_strobe", period="20"), logger(action)]
    graph["connections"].append(["strobe", "strobe", "logger_block", "in"])
    flags = ["--flowgraph", save(graph, tmp_path), "--set=radio.address=ipc://air"]
    node = start(tmp_path, PNC, "run", "relay", *flags, "--set=radio.wait_s=400")
    if method == "stop":
        wait_until(lambda: (tmp_path / "running").exists() or node.poll() is not None)
        node.terminate()
    code, _, stderr = finish(node)
    assert (code, "pnc: Logger: ZeroDivisionError" in stderr) == (1, True), stderr
    assert_normal_exit(tmp_path)


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_the_children_of_a_killed_loopback_exit_normally(tmp_path):
    file = with_logger("relay", "decoder", "out", tmp_path)
    parent = start(tmp_path, PNC, "loopback", "--duration=1000", f"--flowgraph=relay={file}")
    wait_until(lambda: (tmp_path / "running").exists() or parent.poll() is not None)
    children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
    parent.kill()
    assert finish(parent)[0] == -signal.SIGKILL
    wait_until(lambda: all(map(has_ended, children)))
    assert len(children) == 4
    assert_normal_exit(tmp_path)
