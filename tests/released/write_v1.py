"""Writes the fixtures in v1/. It runs only on the release that they pin, commit 4434ce9.

From a checkout of that commit, with THIS as the path of this checkout:

    PYTHONPATH=THIS/tests/support .venv/bin/python THIS/tests/released/write_v1.py
"""

import hashlib
import json
import lzma
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from surface import key_paths, surface
from taps import keys_seen, tapped

from gr_pnc.air import wire
from gr_pnc.config import load
from gr_pnc.link import bursts, frames
from gr_pnc.link.exchange import to_blocks
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import schedule_for
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.precoding import Feedback

OUT = Path(__file__).parent / "v1"
RECORDED = [
    "link.adaptive=true",
    "radio.sample_rate=400k",
    "radio.guard_us=160",
    *(f"air.{role}.converter_bits=8" for role in ("relay", "robot", "controller")),
]
LINKS = [
    [],
    *([f"link.scheme={scheme}"] for scheme in ("slem", "xor", "routing")),
    ["coding.rates=[0.003, 0.40, 0.55, 0.90]", "link.scheme=alem"],
    ["link.adaptive=true"],
    ["link.adaptive=true", "link.scheme=routing", "radio.sample_rate=5M"],
]


def pnc(*arguments):
    command = [sys.executable, "-m", "gr_pnc.apps", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def save(name, value):
    (OUT / name).write_text(json.dumps(value, sort_keys=True) + "\n")


def recordings(folder):
    reports = {}
    sets = [f"--set={each}" for each in RECORDED]
    reports["loopback"] = pnc("loopback", "--duration=0.3", f"--record={folder}", *sets)
    decoded = {}
    for role in ("relay", "robot"):
        meta = (folder / f"{role}.sigmf-meta").read_text()
        (OUT / f"{role}.sigmf-meta").write_text(re.sub(r'ipc://[^"]*', "ipc://air", meta))
        data = (folder / f"{role}.sigmf-data").read_bytes()
        (OUT / f"{role}.sigmf-data.xz").write_bytes(lzma.compress(data))
        report = reports["replay"] = pnc("replay", folder, "--role", role, "--out", folder / "out")
        digest = hashlib.sha256((folder / "out").read_bytes()).hexdigest()
        decoded[role] = {"sha256": digest} | {k: report[k] for k in ("blocks", "heard_cycles")}
    save("decoded.json", decoded | {"modes": reports["loopback"]["modes"]})
    return reports


def vectors():
    """A short cycle of each kind of link, as its relay and its ends send it."""
    arrays, digests = {}, []
    for index, overrides in enumerate(LINKS):
        digests.append([overrides, schedule_for(load(None, overrides)).digest])
        if index > 4:
            continue
        schedule = schedule_for(load(None, [*overrides, "link.cycle_ms=0.2"]))
        mode, rng = schedule.modes[schedule.first_mode], np.random.RandomState(index)
        exchange, uplink = mode.exchange, np.zeros(schedule.cycle, np.complex64)
        for end in ("robot", "controller"):
            bits = to_blocks(rng.bytes(mode.payload_bytes(end)), exchange.bits[end], mode.blocks)
            symbols = exchange.modulate(end, bits)
            if end == "robot":
                symbols = np.concatenate((exchange.correction(symbols), symbols))
            header = EndHeader(schedule.first_mode, True, 0.5, 20, True, 0.5).pack()
            timing = Timing(schedule.control_start - 80 * mode.payload_rows)
            weights = np.full(52, (exchange.power[end] / 4) ** 0.5, np.complex64)
            start, burst = bursts.end_burst(schedule, end, 1, header, symbols, timing, weights)
            uplink[start : start + len(burst)] += burst
            arrays[f"{index}_{end}_bits"] = bits
        forward = rng.randint(0, 2, (mode.blocks, exchange.forward_bits), np.uint8)
        feedback = {"robot": Feedback(0.1, 1.0, -2.5, 0.25j)}
        said = schedule.digest, 7, schedule.first_mode, True, 3, 1, 1, 0.05, feedback
        header = RelayHeader(*said).pack()
        downlink = bursts.relay_burst(schedule, header, exchange.broadcast(forward), Timing(0))[1]
        made = {"uplink": uplink, "forward": forward, "downlink": downlink}
        arrays |= {f"{index}_{name}": value for name, value in made.items()}
    np.savez_compressed(OUT / "bursts.npz", **arrays)
    message = wire.Message(wire.Kind.BURST, "relay", 2**63 + 5, -3, 2**40, b"12345678")
    scrambled = frames.scramble(bytes(16), "robot", 9)
    others = {"wire": message.pack().hex(), "scrambler": scrambled.hex()}
    save("vectors.json", {"digests": digests, **others})


def pdu_keys():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TAP_LOG"] = str(log := Path(folder, "log"))
        pnc("loopback", "--duration=0.3", *tapped(Path("flowgraphs"), Path(folder)))
        save("pdu_keys.json", keys_seen(log))


def main():
    for source, name in (("hw_configs", "*.yaml"), ("flowgraphs", "*.grc")):
        for file in Path(source).glob(name):
            shutil.copy(file, OUT)
    save("configs.json", {file.name: pnc("check", file)["config"] for file in OUT.glob("*.yaml")})
    vectors()
    pdu_keys()
    with tempfile.TemporaryDirectory() as folder:
        reports = recordings(Path(folder))
    reports["check"] = pnc("check")
    reports["simulate"] = pnc("simulate", "--snr=7", "--frames=500")
    reports["design"] = pnc("design", "--bits=300", "--list-size=1")
    reports["doctor"] = pnc("doctor")
    reports["bench"] = pnc("bench", "loopback", "--seconds=0.5")
    save("json_keys.json", {name: sorted(key_paths(each)) for name, each in reports.items()})
    (OUT / "surface.txt").write_text("\n".join(sorted(surface())) + "\n")


if __name__ == "__main__":
    main()
