"""The traffic stage, which connects an end node's link stage to its files, sockets or test load."""

from gr_pnc.node.observer import Observer
from gr_pnc.node.records.traffic import (
    Datagram,
    Delivery,
    StreamPiece,
    TrafficReply,
    TrafficRequest,
)
from gr_pnc.traffic.session import Session


class TrafficStage:
    """The stage that takes what the link delivers, and answers the link's requests for data."""

    def __init__(self, session: Session, observer: Observer) -> None:
        """Serve the link from `session`. Its counters go to `observer`."""
        self._session = session
        self._observer = observer

    def deliver(self, delivery: Delivery) -> None:
        """Take data that has arrived from the other end node, or the news of its restart."""
        if isinstance(delivery, Datagram):
            self._session.take_datagram(delivery.data)
        elif isinstance(delivery, StreamPiece):
            self._session.take_stream(delivery.data, delivery.is_last)
        else:
            self._session.restart()

    def answer(self, request: TrafficRequest) -> tuple[list[Datagram], TrafficReply]:
        """Return the datagrams that wait to be sent, and the next piece of the stream."""
        session = self._session
        offer = session.offer(request.now_s, request.room, request.established)
        self._observer.counters |= session.counters()
        reply = TrafficReply(
            StreamPiece(offer.stream, offer.ends_stream),
            hold=session.hold,
            busy=session.busy,
            expired=session.expired,
            never_times_out=session.request.endless and not session.request.has_files,
        )
        return [Datagram(data, created_s) for data, created_s in offer.datagrams], reply
