"""An end node's running diagnosis of its link, for the warnings and errors that a user reads."""

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.session import EndSession
from gr_pnc.node import conditions
from gr_pnc.roles import End, peer_of

_MAX_FRAME_LOSS = 0.6
"""The user is warned if more than this share of the frames is lost.

A lower limit would warn of a weak link sooner, but also in fades that the ARQ bridges.
"""


class LinkHealth:
    """The frame loss and the SNR of an end node's link, and the most likely cause of a fault.

    Attributes:
        frame_loss: The share of the other end node's frames that were lost, 0 to 1. It is a
            moving average over about a quarter of a second.
        snr_db: The SNR of the most recent downlink, or 0 before the first.
        warning: What is wrong with the link now, in words, or None.
    """

    def __init__(self, schedule: Schedule, end: End, session: EndSession) -> None:
        """Start the diagnosis of end node `end`'s link, with no measurements.

        `session` is its framing and ARQ layer, which tells the frame loss and whether it is
        connected.
        """
        self._session = session
        self._peer_is_absent = conditions.absent(peer_of(end))
        self._timeout_cycles = schedule.cycles_in(1) + 2 * schedule.one_way_cycles
        """One second and one round trip. After that, a silent peer counts as absent."""
        self._cycles_without_payload = 0
        self._averaged_cycles = 0
        self._last_warning = conditions.NO_RELAY
        self.frame_loss = 0.0
        self.snr_db = 0.0
        self.warning: str | None = None

    def update(self, receiver_warning: str | None, snr_db: float | None) -> None:
        """Update the mean frame loss (0 to 1), the latest SNR in dB, and the warning for the user.

        Call it once per cycle (one downlink and one uplink), after the ARQ layer (`_session`) has
        parsed the downlink. The warning is the first of these that applies: the receiver's warning;
        no payload from the other end node for about a second; more than 60% of the frames lost.
        Otherwise it is None.

        Args:
            receiver_warning: What the receiver found wrong in this cycle, in words, or None.
            snr_db: The downlink's SNR, or None if no downlink was received.
        """
        if snr_db is not None:
            self.snr_db = snr_db
        self._cycles_without_payload += 1
        lost = self._session.frame_loss
        if lost is not None:
            self._cycles_without_payload = 0
            # A running mean, whose memory grows to about a quarter of a second.
            self._averaged_cycles = min(self._averaged_cycles + 1, self._timeout_cycles // 4 + 1)
            self.frame_loss += (lost - self.frame_loss) / self._averaged_cycles
        if receiver_warning:
            self.warning = receiver_warning
        elif self._cycles_without_payload > self._timeout_cycles:
            self.warning = self._peer_is_absent
        elif self.frame_loss > _MAX_FRAME_LOSS:
            self.warning = conditions.too_weak(self.frame_loss, self.snr_db)
        else:
            self.warning = None
        self._last_warning = self.warning or self._last_warning

    @property
    def reason(self) -> str:
        """The most likely reason why no data moves, in words, for an error message.

        It is the present warning, if there is one. If the end nodes are connected, it is that the
        other one does not acknowledge. If nothing was ever received, it is the latest warning.
        Otherwise it is that they have not yet connected.
        """
        if self.warning:
            return self.warning
        if self._session.connected:
            return conditions.ONE_WAY
        received_nothing = self._averaged_cycles == 0 and not self.snr_db
        return self._last_warning if received_nothing else conditions.TOO_SOON
