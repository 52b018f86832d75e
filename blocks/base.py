"""What our blocks share: a config, PDU ports, and a guard against silent failure."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pmt
from gnuradio import gr

from gr_pnc.arrays import Array
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.link.schedule import Mode, Schedule, schedule_for
from gr_pnc.roles import ENDS, ROLES, End, Role

from . import pdu, supervision
from .pdu import Pdu, symbol

ConfigLike = Config | Path | str | None

MOST_QUEUED = 64
"""Cycles that may wait for a block. Beyond it they are dropped, as a radio drops samples."""


def schedule_of(config: ConfigLike, overrides: Sequence[str]) -> Schedule:
    return schedule_for(load(config, [overrides] if isinstance(overrides, str) else overrides))


def role_named(name: str) -> Role:
    if name not in ROLES:
        raise BadInput(f"role: {name!r} is not one of {', '.join(ROLES)}")
    return ROLES[ROLES.index(name)]


def end_named(name: str) -> End:
    if name not in ENDS:
        raise BadInput(f"role: this block belongs to the robot or the controller, not {name!r}")
    return ENDS[ENDS.index(name)]


class Ports:
    """Mixed into a GNU Radio Python block."""

    name: Callable[[], str]
    gateway: Any
    set_msg_handler: Callable[[Any, Any], None]
    schedule: Schedule

    def attach(self, config: ConfigLike, overrides: Sequence[str], *outputs: str) -> None:
        self.schedule = schedule_of(config, overrides)
        self.supervisor = supervision.current()
        supervision.guard(self, self.supervisor)
        for port in outputs:
            self.gateway.message_port_register_out(symbol(port))

    def listen(self, port: str, handler: Callable[[Pdu], None]) -> None:
        def receive(message: Any) -> None:
            received = Pdu(message)
            if self.gateway.nmsgs(symbol(port)) <= MOST_QUEUED or received.get("horizon") is None:
                handler(received)

        guarded = supervision.guarded(receive, self.name(), self.supervisor)
        guarded.__name__ = f"_on_{port}"
        setattr(self, guarded.__name__, guarded)
        self.gateway.message_port_register_in(symbol(port))
        self.set_msg_handler(symbol(port), guarded)

    def publish(self, port: str, data: bytes | Array, meta: Any = None, **fields: Any) -> None:
        self.gateway.message_port_pub(symbol(port), pdu.make(data, meta, **fields))

    def is_connected(self, port: str) -> bool:
        return not pmt.is_null(self.gateway.message_subscribers(symbol(port)))

    def mode_of(self, received: Pdu) -> Mode:
        index: int = received.get("mode", self.schedule.first_mode)
        modes = self.schedule.modes
        if not 0 <= index < len(modes):
            raise BadInput(f"a PDU's `mode` is {index}, and this config has {len(modes)} modes")
        return modes[index]


class PduBlock(gr.basic_block, Ports):
    """A block with message ports only."""

    def __init__(
        self, name: str, config: ConfigLike, overrides: Sequence[str], *outputs: str
    ) -> None:
        gr.basic_block.__init__(self, name, in_sig=None, out_sig=None)
        self.attach(config, overrides, *outputs)
