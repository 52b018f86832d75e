"""The base of our blocks: a config, message ports for PDUs, and the reporting of failures."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gnuradio import gr

from gr_pnc.arrays import Array
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.dispatch import Dispatcher, Input, Output
from gr_pnc.blocks.runtime.membership import join_flowgraph_on_start
from gr_pnc.blocks.runtime.pdu import Meta, Pdu, symbol
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.roles import ENDS, ROLES, End, Role

ConfigLike = Config | Path | str | None
"""A config, the path of a config file, the name of a packaged config, or None for the default."""

MAX_QUEUED_CYCLES = 64
"""How many cycles may wait for a block. Older ones are dropped, as a radio drops samples.

A larger number survives a longer stall without loss, but uses more memory and catches up later.
"""


def schedule_of(config: ConfigLike, overrides: Sequence[str]) -> Schedule:
    """Load a config with its "key=value" overrides, and return the link's cycle schedule."""
    return schedule_for(load(config, [overrides] if isinstance(overrides, str) else overrides))


def role_named(name: str) -> Role:
    """Return a block's `role` argument as a `Role`, or raise BadInput if it names no node."""
    if name not in ROLES:
        raise BadInput(f"role: {name!r} is not one of {', '.join(ROLES)}")
    return ROLES[ROLES.index(name)]


def end_named(name: str) -> End:
    """Return a block's `role` argument as an `End`, or raise BadInput if it names no end node."""
    if name not in ENDS:
        raise BadInput(f"role: this block belongs to the robot or the controller, not {name!r}")
    return ENDS[ENDS.index(name)]


class Ports:
    """A mix-in that gives a GNU Radio Python block a config, a supervisor and ports for PDUs.

    Attributes:
        schedule: The link's cycle schedule, which also holds the block's config.
        supervisor: Where the block reports its failures, warnings and counters.
    """

    name: Callable[[], str]
    gateway: Any
    set_msg_handler: Callable[[Any, Any], None]
    schedule: Schedule

    def attach(self, config: ConfigLike, overrides: Sequence[str], *outputs: str) -> None:
        """Load the config and register the named output ports, after GNU Radio's `__init__`."""
        self.schedule = schedule_of(config, overrides)
        self.supervisor = supervision.current()
        # The ports use this dispatcher until the block starts, and then its flowgraph's.
        self._own_dispatcher = Dispatcher()
        self._outputs = {port: Output(self.gateway, port, self._own_dispatcher) for port in outputs}
        self._inputs: dict[str, Input] = {}
        supervision.guard(self, self.supervisor)
        join_flowgraph_on_start(self, self.supervisor, self._all_ports)

    def _all_ports(self) -> list[Input | Output]:
        """Return the block's input and output ports for PDUs."""
        return [*self._inputs.values(), *self._outputs.values()]

    def listen(self, port: str, handler: Callable[[Pdu], None]) -> None:
        """Register an input port, and call `handler` with each PDU that arrives on it.

        A message that is not a PDU is logged and dropped. If the block has fallen far behind, a
        PDU that stands for a cycle is dropped too. Such a PDU is one that has a `horizon` key.
        """
        guarded_handler = supervision.guarded(handler, self.name(), self.supervisor)
        input_port = Input(self.gateway, port, guarded_handler, self._own_dispatcher)
        self._inputs[port] = input_port

        def receive(message: Any) -> None:
            """Pass a message from GNU Radio's queue to the handler, unless it must be dropped."""
            received = input_port.accept(message)
            if received is None:
                return
            if input_port.backlog() <= MAX_QUEUED_CYCLES or received.get("horizon") is None:
                input_port.deliver(received)

        self.listen_to_messages(port, receive)

    def listen_to_messages(self, port: str, handler: Callable[[Any], None]) -> None:
        """Call `handler` with each PMT in GNU Radio's queue for a port that is registered."""
        guarded = supervision.guarded(handler, self.name(), self.supervisor)
        # GNU Radio finds a handler by its name among the block's attributes.
        guarded.__name__ = f"_on_{port}"
        setattr(self, guarded.__name__, guarded)
        self.set_msg_handler(symbol(port), guarded)

    def queued(self, port: str) -> Iterator[Pdu]:
        """Remove and yield the PDUs that wait in GNU Radio's queue for an input port."""
        while self.gateway.nmsgs(symbol(port)):
            message = self.gateway.delete_head_nowait(symbol(port))
            received = None if message is None else self._inputs[port].accept(message)
            if received is not None:
                yield received

    def publish(
        self, port: str, data: bytes | Array, meta: Meta | None = None, **fields: Any
    ) -> None:
        """Publish a PDU with the vector `data`, and with `fields` added to the metadata `meta`."""
        self._outputs[port].publish(Pdu.of(data, meta, fields))

    def is_connected(self, port: str) -> bool:
        """Return whether any block subscribes to an output port."""
        return self._outputs[port].connected


class PduBlock(gr.basic_block, Ports):
    """A block that has message ports only."""

    def __init__(
        self, name: str, config: ConfigLike, overrides: Sequence[str], *outputs: str
    ) -> None:
        """Make a block with this name, this config and the named output ports."""
        gr.basic_block.__init__(self, name, in_sig=None, out_sig=None)
        self.attach(config, overrides, *outputs)
