"""Whole nodes without GNU Radio: the stages, connected as in the packaged flowgraphs."""

from collections.abc import Iterator
from typing import Protocol

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node import coding
from gr_pnc.node.end_link import EndLinkStage
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import Observer
from gr_pnc.node.records.bursts import (
    Burst,
    EndAnswer,
    RelayAnswer,
    SignalLevels,
    Transmission,
    Waveform,
)
from gr_pnc.node.records.receptions import DecodedDownlink, DownlinkReception, UplinkReception
from gr_pnc.node.records.traffic import Datagram, Delivery, TrafficReply, TrafficRequest
from gr_pnc.node.relay_link import RelayLinkStage
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.node.transmitter import transmit_downlink, transmit_uplink
from gr_pnc.roles import End


class RelayChain:
    """The relay: receiver, PNC decoder, link, modulator and burst transmitter."""

    def __init__(self, schedule: Schedule, observer: Observer) -> None:
        """Build the stages. Counters and warnings go to `observer`."""
        self._schedule = schedule
        self.observer = observer
        self.receiver = RelayReceiver(schedule)
        self.link = RelayLinkStage(schedule, observer)

    def feed(self, time: int, samples: Samples) -> Iterator[Transmission]:
        """Take received samples, and yield a burst or silence for each cycle that they complete.

        Args:
            time: The time of the first sample, in samples of the node's clock.
            samples: Any number of samples, complex64, of shape (samples,).
        """
        for reception in self.receiver.feed(time, samples):
            if answer := self.answer(reception):
                yield Transmission(self.transmit(answer), reception.horizon, answer.levels)
            else:
                yield Transmission(None, reception.horizon)

    def answer(self, reception: UplinkReception) -> RelayAnswer | None:
        """Decode an uplink and plan its downlink. Return None before the first whole cycle."""
        if reception.measurement is None:
            return None
        payload = reception.payload
        decoded = coding.decode_uplink(self._schedule, payload) if payload else None
        return self.link.answer(reception.measurement, decoded)

    def transmit(self, answer: RelayAnswer) -> Burst:
        """Encode the bytes of a planned downlink, and modulate them into an OFDM burst."""
        symbols = coding.modulate(self._schedule, "relay", answer.payload)
        return transmit_downlink(self._schedule, answer.header, symbols.values, answer.waveform)


class TrafficSource(Protocol):
    """The source and the sink of an end node's data."""

    def deliver(self, delivery: Delivery) -> None:
        """Take data that has arrived from the other end node, or the news of its restart."""

    def answer(self, request: TrafficRequest) -> tuple[list[Datagram], TrafficReply]:
        """Return the datagrams that wait to be sent, and the next piece of the stream."""


class EndChain:
    """An end node: receiver, decoder, link, modulator, correction sender and burst transmitter."""

    def __init__(
        self, schedule: Schedule, end: End, observer: Observer, traffic: TrafficSource
    ) -> None:
        """Build the stages. Counters and warnings go to `observer`."""
        self._schedule = schedule
        self._end = end
        self._traffic = traffic
        self._decoder = coding.DownlinkDecoderStage(schedule, end)
        self.observer = observer
        self.receiver = EndReceiver(schedule, end)
        self.link = EndLinkStage(schedule, end, observer)

    def feed(self, time: int, samples: Samples) -> Iterator[Transmission]:
        """Take received samples, and yield a burst or silence for each cycle that they complete.

        Args:
            time: The time of the first sample, in samples of the node's clock.
            samples: Any number of samples, complex64, of shape (samples,).
        """
        for reception in self.receiver.feed(time, samples):
            if self.link.has_finished:
                continue
            downlink = self._decode(reception)
            self._exchange_traffic(downlink)
            answer = self.link.transmit(downlink)
            burst = None
            levels = SignalLevels(downlink.snr_db)
            if answer and (plan := reception.plan):
                burst = self._transmit(answer, plan.waveform)
                levels = SignalLevels(
                    downlink.snr_db, plan.grant.backoff_db, plan.far_snr_db, plan.far_clipping
                )
            yield Transmission(burst, reception.horizon, levels, self.link.has_finished)

    def _decode(self, reception: DownlinkReception) -> DecodedDownlink:
        """Decode the other end node's bytes from a reception, to make the link stage's input."""
        payload = reception.payload
        measurement = reception.measurement
        return DecodedDownlink(
            time=reception.time,
            data=self._decoder.decode(payload) if payload else b"",
            mode=payload.mode if payload else self._schedule.first_mode,
            cycle=(payload.cycle or 0) if payload else 0,
            warning=reception.warning,
            snr_db=measurement.snr_db if measurement else None,
            dip_db=measurement.dip_db if measurement else 0.0,
            grant=reception.plan.grant if reception.plan else None,
        )

    def _exchange_traffic(self, downlink: DecodedDownlink) -> None:
        """Deliver a downlink's data to the traffic source, and queue its new data in the link."""
        for delivery in self.link.receive(downlink):
            self._traffic.deliver(delivery)
        datagrams, reply = self._traffic.answer(self.link.request_traffic(downlink))
        for datagram in datagrams:
            self.link.take_datagram(datagram)
        self.link.take_reply(downlink, reply)

    def _transmit(self, answer: EndAnswer, waveform: Waveform) -> Burst:
        """Encode the bytes of an uplink, and modulate them into an OFDM burst.

        The decoder keeps the lattice symbols, to subtract them from the relay's broadcast later.
        """
        schedule = self._schedule
        symbols = coding.modulate(schedule, self._end, answer.payload)
        self._decoder.remember(answer.cycle, symbols)
        if self._end == "robot":
            symbols = coding.add_correction(schedule, symbols)
        return transmit_uplink(
            schedule, self._end, answer.cycle, answer.header, symbols.values, waveform
        )
