"""The roles of the three nodes: the robot and the controller exchange data through the relay."""

from typing import Literal

End = Literal["robot", "controller"]
"""The role of an end node, which is a source and a destination of data."""
Role = Literal["robot", "controller", "relay"]
"""The role of any node."""

ENDS: tuple[End, End] = ("robot", "controller")
ROLES: tuple[Role, Role, Role] = ("robot", "controller", "relay")


def peer_of(end: End) -> End:
    """Return the other end node: the controller for the robot, and the robot for the controller."""
    return "controller" if end == "robot" else "robot"
