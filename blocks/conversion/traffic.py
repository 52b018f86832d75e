"""The PDUs between the End Link and the Traffic block. The key `kind` tells them apart."""

from gr_pnc.blocks.conversion.symbols import Fields
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.records.traffic import (
    Datagram,
    Delivery,
    PeerRestarted,
    StreamPiece,
    TrafficReply,
    TrafficRequest,
)


def delivery_contents(delivery: Delivery) -> tuple[bytes, Fields]:
    """Return the bytes and the metadata of a PDU for what the link delivers."""
    if isinstance(delivery, Datagram):
        return delivery.data, {}
    if isinstance(delivery, StreamPiece):
        return delivery.data, {"kind": "stream", "last": delivery.is_last}
    return b"", {"kind": "restart"}


def delivery_or_request_from(pdu: Pdu) -> Delivery | TrafficRequest:
    """Read a PDU from the End Link. One of no known kind is a datagram."""
    kind = pdu.get("kind")
    if kind == "pull":
        return TrafficRequest(pdu["room"], pdu["now"], pdu["established"])
    if kind == "stream":
        return StreamPiece(pdu.payload, pdu["last"])
    if kind == "restart":
        return PeerRestarted()
    return Datagram(pdu.payload)


def request_fields(request: TrafficRequest) -> Fields:
    """Return the metadata of the link's request for traffic."""
    return {
        "kind": "pull",
        "room": request.room,
        "now": request.now_s,
        "established": request.established,
    }


def datagram_from(pdu: Pdu) -> Datagram:
    """Read a datagram to send."""
    return Datagram(pdu.payload, pdu.get("made"))


def reply_fields(reply: TrafficReply) -> Fields:
    """Return the metadata of the reply to a request for traffic."""
    return {
        "kind": "reply",
        "last": reply.stream.is_last,
        "hold": reply.hold,
        "busy": reply.busy,
        "expired": reply.expired,
        "patient": reply.never_times_out,
    }


def reply_from(pdu: Pdu) -> TrafficReply:
    """Read the reply to a request for traffic."""
    return TrafficReply(
        StreamPiece(pdu.payload, pdu["last"]),
        hold=pdu["hold"],
        busy=pdu.get("busy", False),
        expired=pdu["expired"],
        never_times_out=pdu.get("patient", False),
    )
