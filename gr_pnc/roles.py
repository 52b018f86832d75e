"""The names of the nodes."""

from typing import Literal

End = Literal["robot", "controller"]
Role = Literal["robot", "controller", "relay"]

ENDS: tuple[End, End] = ("robot", "controller")
ROLES: tuple[Role, Role, Role] = ("robot", "controller", "relay")


def peer_of(end: End) -> End:
    return "controller" if end == "robot" else "robot"
