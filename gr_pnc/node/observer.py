"""How a node's stages report on themselves."""

from collections.abc import Callable
from typing import Any, Protocol


class Observer(Protocol):
    """In a flowgraph, this is the supervisor."""

    counters: dict[str, Any]
    say: Callable[[str], None]
    listener: Callable[[dict[str, Any]], None] | None
    """If set, it is told what the link does in each cycle."""

    def trouble(self, source: str, text: str | None) -> None:
        """What holds the node back now, or None."""


class QuietObserver:
    """Keeps what it is told, and prints nothing."""

    def __init__(self, listener: Callable[[dict[str, Any]], None] | None = None) -> None:
        self.counters: dict[str, Any] = {}
        self.say: Callable[[str], None] = lambda _: None
        self.listener = listener
        self.troubles: dict[str, str | None] = {}

    def trouble(self, source: str, text: str | None) -> None:
        self.troubles[source] = text
