"""The interface through which a node's stages report counters, messages and warnings."""

from collections.abc import Callable
from typing import Any, Protocol


class Observer(Protocol):
    """Whoever runs a node. In a flowgraph, this is the supervisor.

    Attributes:
        counters: The node's totals so far, under the keys of its JSON report.
        say: A function that shows the user one line of text.
        listener: If set, it gets an event in each cycle that tells what the link did. The scoring
            of a simulated run uses it. Nothing flows back from it into the node.
    """

    counters: dict[str, Any]
    say: Callable[[str], None]
    listener: Callable[[dict[str, Any]], None] | None

    def set_warning(self, source: str, text: str | None) -> None:
        """Set the present warning of one part of the node, such as "link". None clears it."""


class QuietObserver:
    """An observer that keeps the counters and the warnings, and prints nothing."""

    def __init__(self, listener: Callable[[dict[str, Any]], None] | None = None) -> None:
        """Make a store for a node's counters and warnings, which prints nothing for the user.

        `listener`, if given, is called once per cycle (one downlink and one uplink) with a
        dictionary that describes what the link did. The relay's has the `cycle` number and any data
        to `forward`. An end node's has the `time` in samples, the payload `sent`, the total bytes
        `received`, and the messages `offered` and `delivered`.
        """
        self.counters: dict[str, Any] = {}
        self.say: Callable[[str], None] = lambda _: None
        self.listener = listener
        self.warnings: dict[str, str | None] = {}

    def set_warning(self, source: str, text: str | None) -> None:
        """Set the present warning of one part of the node, such as "link". None clears it."""
        self.warnings[source] = text
