"""The .grc files work in GNU Radio's own tools, and the two windows draw what they should."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml
from commands import MAX_WAIT_S
from in_process import pnc

from gr_pnc import blocks
from gr_pnc.apps.commands.grc import PACKAGED_FLOWGRAPHS
from gr_pnc.apps.flowgraph import blocks_folder, grc_environment, packaged_flowgraph

SYSTEM_PYTHON = getattr(sys, "_base_executable", sys.executable)
GRCC = ["-c", "from gnuradio.grc.compiler import main; main()"]
WINDOW = """
import time
from PyQt5 import Qt
from gr_pnc.apps.flowgraph import Flowgraph, packaged_flowgraph

application = Qt.QApplication([])

def opened(name, **parameters):
    top = Flowgraph(packaged_flowgraph(name)).build(**parameters)
    top.start()
    top.show()
    return top

def wait_until(condition):
    while not condition():
        application.processEvents()
        time.sleep(0.01)

def drawn(chart):
    curves = chart.widget.getPlotItem().listDataItems()
    return [None if curve.yData is None else curve.yData[-1] for curve in curves]
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=MAX_WAIT_S, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout


def in_window(code, folder):
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(folder)}
    return run(sys.executable, "-u", "-c", WINDOW + code, env=environment, cwd=folder)


def test_grcc_compiles_every_flowgraph(tmp_path):
    files = sorted(packaged_flowgraph("relay").parent.glob("*.grc"))
    assert {file.stem for file in files} == set(PACKAGED_FLOWGRAPHS)
    run("grcc", "-o", tmp_path, *files, env=grc_environment())
    for name in PACKAGED_FLOWGRAPHS:
        compile((tmp_path / f"{name}.py").read_bytes(), name, "exec")


def test_every_block_has_a_description_for_companion():
    pages = [yaml.safe_load(page.read_bytes()) for page in blocks_folder().glob("*.block.yml")]
    made = [page["templates"]["make"].removeprefix("pnc.").partition("(")[0] for page in pages]
    assert sorted(made) == sorted(blocks.__all__)


def test_the_system_python_compiles_and_imports_our_blocks_after_install(tmp_path):
    hidden = ("GRC_BLOCKS_PATH", "GRC_HIER_PATH", "XDG_STATE_HOME", "PYTHONPATH")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    options = {"env": environment | {"HOME": str(tmp_path)}, "cwd": tmp_path}
    assert str(tmp_path) in run(sys.executable, "-m", "gr_pnc.apps", "grc", "--install", **options)
    run(SYSTEM_PYTHON, *GRCC, "-o", tmp_path, packaged_flowgraph("relay"), **options)
    code = "import relay; print(relay.pnc.RelayPncDecoder().name())"
    assert "Relay PNC Decoder" in run(SYSTEM_PYTHON, "-c", code, **options)


def test_companion_is_given_a_copy_whose_edits_are_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DISPLAY", "unused")
    copy = tmp_path / "pnc-flowgraphs" / "relay.grc"
    with mock.patch("os.execve") as execve:
        assert pnc("grc", packaged_flowgraph("relay")).code == 0
        assert copy.read_bytes() == packaged_flowgraph("relay").read_bytes()
        copy.write_text("edited")
        assert pnc("grc", "relay").code == 0
    _, arguments, environment = execve.call_args.args
    assert Path(arguments[-1]).read_text() == "edited"
    assert str(blocks_folder()) in environment["GRC_BLOCKS_PATH"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["grc", "rellay"], 2, "no such file"),
        (["grc", "relay"], 1, "needs a display"),
        (["monitor"], 1, "no display"),
        (["monitor", "nowhere"], 2, "is not an address"),
    ],
)
def test_windows_that_cannot_open_say_why(arguments, code, words, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    outcome = pnc(*arguments)
    assert (outcome.code, words in outcome.stderr) == (code, True), outcome.stderr


def test_the_playground_measures_the_same_fer_as_the_simulator(tmp_path):
    code = """
top = opened("playground")
top.clock.set_period(5)
for snr_db in (12, 6):
    top.set_snr_db(snr_db)
    wanted = len(top.fer._rows) + 22
    wait_until(lambda: len(top.fer._rows) >= wanted)
    top.fer._draw()
    print(drawn(top.fer)[0])
"""
    clean, noisy = map(float, in_window(code, tmp_path).split())
    (point,) = pnc("simulate", "--snr", 6, "--frames", 4000, "--jobs", 1, "--json").json["points"]
    assert clean == 0
    assert noisy == pytest.approx(point["uplink_fer"], abs=0.06)


def test_the_monitor_draws_what_a_node_sends(tmp_path):
    code = """
import numpy as np
from gr_pnc.observe.feed import News, Publisher, Update

top, node = opened("monitor", address="ipc://feed"), Publisher("ipc://feed")
wait_until(lambda: "No updates arrive" in top.status.widget.text())
news = News(role="robot", seconds=1, troubles=["bursts are late"], readings={"robot_cfo_hz": 4900})
wait_until(lambda: node.send(Update(news, np.ones(9))) or drawn(top.cfo)[0])
wait_until(lambda: "robot" in top.status.widget.text())
print(drawn(top.cfo), top.status.widget.text())
"""
    assert "4900.0" in (shown := in_window(code, tmp_path))
    assert shown.endswith("None] The robot: bursts are late.\n")


@pytest.mark.parametrize("switched_on", [False, True])
def test_a_monitor_feed_with_no_address_is_sent_nothing(switched_on, tmp_path_factory):
    import pmt
    from gnuradio import blocks as stock
    from gnuradio import gr

    address = f"ipc://{tmp_path_factory.mktemp('m')}/feed" if switched_on else ""
    top, source = gr.top_block(), stock.null_source(gr.sizeof_gr_complex)
    head, receiver = stock.head(gr.sizeof_gr_complex, 1), blocks.UplinkReceiver()
    feed = blocks.MonitorFeed(role="relay", address=address)
    top.connect(source, head, receiver)
    top.msg_connect(receiver, "out", feed, "in")
    top.start()
    subscribers = pmt.length(receiver.message_subscribers(pmt.intern("out")))
    top.stop()
    top.wait()
    assert subscribers == switched_on
