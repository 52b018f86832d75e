"""Write the fixtures in v2/. This runs only on the release that they pin, commit fc5062b.

From a checkout of that commit, with THIS as the path of this checkout:

    PYTHONPATH=THIS/tests/support .venv/bin/python THIS/tests/released/write_v2.py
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

from surface import key_paths, surface
from taps import keys_seen, tapped

OUT = Path(__file__).parent / "v2"
RECORDED = [
    "link.adaptive=true",
    "radio.sample_rate=400k",
    "radio.guard_us=160",
    *(f"air.{role}.converter_bits=8" for role in ("relay", "robot", "controller")),
]
SWEEP = ["--over=link.scheme=alem,xor", "--seeds=2", "--duration=0.3", "--jobs=1"]


def pnc(*arguments):
    command = [sys.executable, "-m", "gr_pnc.apps", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def save(name, value):
    (OUT / name).write_text(json.dumps(value, sort_keys=True) + "\n")


def write_recordings(folder):
    """Record an adaptive link. Return the reports of the run, its replay and its survey."""
    sets = [f"--set={each}" for each in RECORDED]
    reports = {"loopback": pnc("loopback", "--duration=0.4", f"--record={folder}", *sets)}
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

    for file in folder.glob("controller.*"):
        file.unlink()
    survey = reports["survey"] = pnc("survey", folder, "--out", folder / "rig.yaml")
    save("survey.json", json.loads(json.dumps(survey).replace(str(folder), "recordings")))
    rig = (folder / "rig.yaml").read_text().replace(str(folder), "recordings")
    (OUT / "rig.yaml").write_text(re.sub(r"ipc://\S*", "ipc://air", rig))
    return reports


def write_pdu_keys():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TAP_LOG"] = str(log := Path(folder, "log"))
        pnc("loopback", "--duration=0.3", *tapped(Path("flowgraphs"), Path(folder)))
        save("pdu_keys.json", keys_seen(log))


def main():
    OUT.mkdir(exist_ok=True)
    sources = ("hw_configs", "*.yaml"), ("flowgraphs", "*.grc"), ("examples", "*_*.py")
    for source, pattern in sources:
        for file in Path(source).glob(pattern):
            if file.name != "robot_arm.py":  # It is a program, and the others are plug-ins.
                shutil.copy(file, OUT)
    write_pdu_keys()
    with tempfile.TemporaryDirectory() as folder:
        reports = write_recordings(Path(folder))
    save("configs.json", {file.name: pnc("check", file)["config"] for file in OUT.glob("*.yaml")})
    reports["sweep"] = pnc("sweep", *SWEEP, "--out", OUT / "sweep.json", "--out", OUT / "sweep.csv")
    reports["control"] = pnc("loopback", "control", "--duration=0.4", "--message-bytes=56")
    reports["check"] = pnc("check")
    reports["simulate"] = pnc("simulate", "--snr=7", "--frames=500")
    reports["design"] = pnc("design", "--bits=300", "--list-size=1")
    reports["doctor"] = pnc("doctor")
    reports["bench"] = pnc("bench", "loopback", "--seconds=0.5")
    save("json_keys.json", {name: sorted(key_paths(each)) for name, each in reports.items()})
    (OUT / "surface.txt").write_text("\n".join(sorted(surface())) + "\n")


if __name__ == "__main__":
    main()
