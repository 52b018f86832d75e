"""An end's running view of its link, and what holds it back."""

from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.transport.session import EndSession
from gr_pnc.node import conditions
from gr_pnc.roles import End, peer_of

_TOO_MUCH_LOST = 0.6


class Health:
    def __init__(self, schedule: Schedule, end: End, link: EndSession) -> None:
        self._link, self._absent = link, conditions.absent(peer_of(end))
        self._second = schedule.cycles_in(1) + 2 * schedule.one_way
        self._cycles_unfed = self._fed = 0
        self._latest = conditions.NO_RELAY
        self.lost_share = self.snr_db = 0.0
        self.trouble: str | None = None

    def update(self, receiver_trouble: str | None, snr_db: float | None) -> None:
        """Call once a cycle, after the link has heard."""
        self.snr_db = self.snr_db if snr_db is None else snr_db
        self._cycles_unfed += 1
        if (lost := self._link.lost_share) is not None:
            self._cycles_unfed, self._fed = 0, min(self._fed + 1, self._second // 4 + 1)
            self.lost_share += (lost - self.lost_share) / self._fed
        if receiver_trouble:
            self.trouble = receiver_trouble
        elif self._cycles_unfed > self._second:
            self.trouble = self._absent
        elif self.lost_share > _TOO_MUCH_LOST:
            self.trouble = conditions.too_weak(self.lost_share, self.snr_db)
        else:
            self.trouble = None
        self._latest = self.trouble or self._latest

    @property
    def reason(self) -> str:
        """The best account of why data does not move."""
        if self.trouble:
            return self.trouble
        if self._link.connected:
            return conditions.ONE_WAY
        return self._latest if self._fed == 0 and not self.snr_db else conditions.TOO_SOON
