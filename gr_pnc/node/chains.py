"""Whole nodes with no GNU Radio: the blocks' stages, in the packaged flowgraphs' order."""

from collections.abc import Callable, Iterable, Iterator

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node import coding
from gr_pnc.node.end_link import EndLinkStage
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Packet, Received, Result
from gr_pnc.node.relay_link import RelayLinkStage
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.node.transmitter import transmit
from gr_pnc.roles import End


class RelayChain:
    def __init__(self, schedule: Schedule, observer: Observer) -> None:
        self._schedule, self.observer = schedule, observer
        self.receiver, self.link = RelayReceiver(schedule), RelayLinkStage(schedule, observer)

    def feed(self, time: int, samples: Samples) -> Iterator[Packet]:
        """Take what the radio heard; yield a burst, or silence, for each cycle in it."""
        schedule = self._schedule
        for heard in map(Packet, self.receiver.feed(time, samples)):
            packet = Packet(self.link.answer(heard.then(coding.decode_uplink(schedule, heard))))
            packet = packet.then(coding.modulate(schedule, "relay", packet))
            yield packet.then(transmit(schedule, "relay", packet))


class EndChain:
    """`traffic` takes what the link delivers, and answers its pulls."""

    def __init__(
        self,
        schedule: Schedule,
        end: End,
        observer: Observer,
        traffic: Callable[[Received], Iterable[Result]],
    ) -> None:
        self._schedule, self._end, self._traffic = schedule, end, traffic
        self.observer = observer
        self.receiver, self.link = EndReceiver(schedule, end), EndLinkStage(schedule, end, observer)
        self._decoder = coding.DownlinkDecoding[Packet](schedule, end)

    def feed(self, time: int, samples: Samples) -> Iterator[Packet]:
        """Take what the radio heard; yield a burst, or silence, for each cycle in it."""
        for heard in map(Packet, self.receiver.feed(time, samples)):
            for downlink, decoded in self._decoder.take_downlink(heard):
                if not self.link.has_left:
                    yield self._answer(downlink.then(decoded))

    def _answer(self, cycle: Packet) -> Packet:
        schedule, link = self._schedule, self.link
        for result in (*link.receive(cycle), link.pull(cycle)):
            for offered in map(Packet, self._traffic(Packet(result))):
                if offered.get("kind") == "reply":
                    link.take_reply(cycle, offered)
                else:
                    link.take_datagram(offered)
        packet = Packet(link.transmit(cycle))
        packet = packet.then(coding.modulate(schedule, self._end, packet))
        list(self._decoder.take_own(packet))
        if self._end == "robot":
            packet = packet.then(coding.add_correction(schedule, packet))
        return packet.then(transmit(schedule, self._end, packet))
