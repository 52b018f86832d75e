"""Logging and dropping of the messages that an input port cannot use, as stock blocks do."""

from typing import Any

import pmt
from gnuradio import gr


class StrayMessageLog:
    """Counts the messages that one input port drops, and logs the 1st, 10th, 100th and so on."""

    def __init__(self, gateway: Any, port: str) -> None:
        """Log for the named input port of the Python block that has this C++ `gateway`."""
        # Python blocks have no logger of their own in the earliest releases of GNU Radio 3.10.
        self._logger = getattr(gateway, "logger", None) or gr.logger(gateway.name())
        self._port = port
        self._dropped = 0
        self._next_logged = 1

    def accept_pdu(self, message: Any) -> bool:
        """Return whether a GNU Radio message is a PDU. If it is not, record it as dropped."""
        if pmt.is_pdu(message):
            return True
        self.record_drop("a PDU, which is a pair of a dictionary and a uniform vector")
        return False

    def record_drop(self, expected: str) -> None:
        """Count a dropped message, and log it if due. `expected` says what the port takes."""
        self._dropped += 1
        if self._dropped >= self._next_logged:
            self._next_logged *= 10
            self._logger.warn(
                f"Dropped a message on port `{self._port}` ({self._dropped:,} so far), "
                f"because it is not {expected}."
            )
