"""A user's block that logs the PDU keys on a connection, using only GNU Radio's PMT interface."""

import json

import yaml

SOURCE = """
import json, os
import numpy, pmt
from gnuradio import gr

class blk(gr.basic_block):
    def __init__(self, wire=""):
        gr.basic_block.__init__(self, "Tap", None, None)
        self.wire, self.seen = wire, set()
        self.message_port_register_in(pmt.intern("in"))
        self.message_port_register_out(pmt.intern("out"))
        self.set_msg_handler(pmt.intern("in"), self.take)

    def take(self, message):
        meta = pmt.to_python(pmt.car(message)) or {}
        for key, value in meta.items():
            kind = value.dtype.name if isinstance(value, numpy.ndarray) else type(value).__name__
            if (line := f"{self.wire}: {key} is {kind}") not in self.seen:
                self.seen.add(line)
                with open(os.environ["TAP_LOG"], "a") as log:
                    log.write(json.dumps(line) + "\\n")
        self.message_port_pub(pmt.intern("out"), pmt.cons(pmt.to_pmt(meta), pmt.cdr(message)))
"""


def tapped(flowgraphs, folder):
    """Write the relay's and the robot's flowgraph to `folder`, with a tap on each `out` port.

    Return the flags that run these flowgraphs. The environment variable TAP_LOG must name the log.
    """
    for role in ("relay", "robot"):
        graph = yaml.safe_load((flowgraphs / f"{role}.grc").read_text())
        ours = {each["name"]: each["id"] for each in graph["blocks"] if each["id"][:4] == "pnc_"}
        for name in sorted(
            {each[0] for each in graph["connections"] if each[1] == "out"} & {*ours}
        ):
            for each in graph["connections"]:
                each[0] = f"tap_{name}" if each[:2] == [name, "out"] else each[0]
            graph["connections"].append([name, "out", f"tap_{name}", "in"])
            parameters = {"_source_code": SOURCE, "wire": repr(f"{role} {ours[name]}")}
            tap = {"name": f"tap_{name}", "id": "epy_block", "parameters": parameters}
            graph["blocks"].append(tap | {"states": {"state": "enabled", "coordinate": [0, 0]}})
        (folder / f"{role}.grc").write_text(yaml.safe_dump(graph, sort_keys=False))
    return [f"--flowgraph={role}={folder / role}.grc" for role in ("relay", "robot")]


def keys_seen(log):
    """Return the sorted lines of a tap log. Each names a block, a PDU key and the key's type."""
    return sorted(map(json.loads, log.read_text().splitlines()))
