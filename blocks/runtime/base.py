"""What our blocks share: a config, PDU ports, and a guard against silent failure."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gnuradio import gr

from gr_pnc.arrays import Array
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.pdu import Meta, Pdu, symbol
from gr_pnc.blocks.runtime.post import Input, Output
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.roles import ENDS, ROLES, End, Role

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
        self._outputs = {port: Output(self.gateway, port) for port in outputs}
        self._inputs: dict[str, Input] = {}

    def listen(self, port: str, handler: Callable[[Pdu], None]) -> None:
        name, supervisor = self.name(), self.supervisor
        inlet = Input(self.gateway, port, supervision.guarded(handler, name, supervisor))

        def receive(message: Any) -> None:
            if inlet.is_new(message):
                received = Pdu(message)
                crowded = self.gateway.nmsgs(symbol(port)) - len(inlet.handled) > MOST_QUEUED
                if not crowded or received.get("horizon") is None:
                    inlet.take(received)

        guarded = supervision.guarded(receive, name, supervisor)
        guarded.__name__ = f"_on_{port}"
        setattr(self, guarded.__name__, guarded)
        self._inputs[port] = inlet
        self.set_msg_handler(symbol(port), guarded)

    def queued(self, port: str) -> Iterator[Pdu]:
        """Take what waits in GNU Radio's queue for a port."""
        while self.gateway.nmsgs(symbol(port)):
            message = self.gateway.delete_head_nowait(symbol(port))
            if message is not None and self._inputs[port].is_new(message):
                yield Pdu(message)

    def publish(
        self, port: str, data: bytes | Array, meta: Meta | None = None, **fields: Any
    ) -> None:
        self._outputs[port].publish(Pdu.of(data, meta, fields))

    def is_connected(self, port: str) -> bool:
        return self._outputs[port].connected


class PduBlock(gr.basic_block, Ports):
    """A block with message ports only."""

    def __init__(
        self, name: str, config: ConfigLike, overrides: Sequence[str], *outputs: str
    ) -> None:
        gr.basic_block.__init__(self, name, in_sig=None, out_sig=None)
        self.attach(config, overrides, *outputs)
