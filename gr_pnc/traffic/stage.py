"""The traffic stage: it takes what an end's link delivers, and answers its pulls."""

from collections.abc import Iterator

from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Received, Result
from gr_pnc.traffic.session import Session


def carry(session: Session, observer: Observer, received: Received) -> Iterator[Result]:
    """For a pull, yields the datagrams that wait, and then a reply with a piece of the stream."""
    kind = received.get("kind")
    if kind == "pull":
        offer = session.offer(received["now"], received["room"], received["established"])
        observer.counters |= session.counters()
        for datagram, made in offer.datagrams:
            yield Result(datagram, {"made": made})
        state = {"hold": session.hold, "busy": session.busy, "expired": session.expired}
        state["patient"] = session.request.endless and not session.request.has_files
        yield Result(offer.stream, {"kind": "reply", "last": offer.ends_stream, **state})
    elif kind == "stream":
        session.take_stream(received.payload, received["last"])
    elif kind == "restart":
        session.restart()
    else:
        session.take_datagram(received.payload)
