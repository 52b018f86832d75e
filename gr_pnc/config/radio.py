"""The `radio` section: what all three nodes share, and each node's USRP."""

import re
from typing import Annotated, Literal

from pydantic import Field, field_validator

from gr_pnc.settings import AnyCase, Fraction, Hertz, Microseconds, Seconds, Section

_ADDRESS = re.compile(r"tcp://([\w.*-]+):(\d{1,5})|ipc://.{1,100}")


def checked_address(address: str) -> str:
    """Return a ZMQ address that we can use, or raise ValueError."""
    match = _ADDRESS.fullmatch(address)
    if not match or (match[2] and not 0 < int(match[2]) < 65536):
        raise ValueError(
            f"{address!r:.120} is not an address; write tcp://127.0.0.1:5610, "
            "or ipc://PATH with a path of at most 100 characters"
        )
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")


class Radio(Section):
    backend: Annotated[Literal["zmq", "uhd"], AnyCase] = "zmq"
    center_freq: Hertz = Field(2.45e9, ge=1e6, le=1e11)
    sample_rate: Hertz = Field(2e6, ge=1e5, le=5e7)
    amplitude: Fraction = Field(0.18, ge=0.001, le=0.25)
    guard_us: Microseconds = Field(100, ge=0, le=2000)
    address: str = "tcp://127.0.0.1:5610"
    wait_s: Seconds = Field(60, ge=0.5, le=1e5)

    _address = field_validator("address")(checked_address)

    @property
    def is_virtual(self) -> bool:
        """Whether the nodes meet on the ZMQ air, directly or through virtual USRPs."""
        return self.backend == "zmq"
