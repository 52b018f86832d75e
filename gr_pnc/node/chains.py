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
        """Build the relay's receiver and its link layer.

        `schedule` gives the config, and the timing and format of the bursts. `observer` gets the
        counters and the warnings for the user.
        """
        self._schedule = schedule
        self.observer = observer
        self.receiver = RelayReceiver(schedule)
        self.link = RelayLinkStage(schedule, observer)

    def feed(self, time: int, samples: Samples) -> Iterator[Transmission]:
        """Run the whole relay on received samples: decode each uplink, and build its downlink.

        Args:
            time: The time of the first sample, in samples of the node's clock.
            samples: Any number of samples, complex64, of shape (samples,). Full scale is 1.

        Yields:
            One record for each cycle (one downlink and one uplink) that the samples complete, and
            one with no burst at each start or restart of the receiver:

            - `burst`: (start time in samples, complex64 1-D samples), or None.
            - `horizon`: the time in samples before which no later burst of this node will start.
            - `levels`, for the radio's gain control: `snr_db` is the lower uplink SNR of the two
              end nodes, and `far_snr_db` the lower downlink SNR that they report.
        """
        for reception in self.receiver.feed(time, samples):
            if answer := self.answer(reception):
                yield Transmission(self.transmit(answer), reception.horizon, answer.levels)
            else:
                yield Transmission(None, reception.horizon)

    def answer(self, reception: UplinkReception) -> RelayAnswer | None:
        """Decode an uplink, plan the downlink that forwards it, and update the link adaptation.

        Args:
            reception: The receiver's output for one uplink. `measurement` holds the end nodes'
                headers and linear SNRs. `payload` holds the received symbols and each sender's
                channel gains, complex64, 1-D, or is None.

        Returns:
            None if `measurement` is None, as when the receiver has just started. Otherwise:

            - `payload`: the bytes to broadcast (`data`), the number of their `mode` (relaying
              scheme and rates), and their number of `blocks` (fixed-size groups of bits).
            - `header`: the downlink header's bytes.
            - `waveform`: the burst's start is `origin` + `timing.start`, in samples.
            - `levels`, for the radio's gain control: `snr_db` is the lower uplink SNR of the two
              end nodes, and `far_snr_db` the lower downlink SNR that they report.
        """
        if reception.measurement is None:
            return None
        payload = reception.payload
        decoded = coding.decode_uplink(self._schedule, payload) if payload else None
        return self.link.answer(reception.measurement, decoded)

    def transmit(self, answer: RelayAnswer) -> Burst:
        """Encode the bytes of a planned downlink, and modulate them into an OFDM burst.

        Args:
            answer: The downlink's payload bytes with their mode (relaying scheme and code rates),
                its header bytes, and its start time in samples.

        Returns:
            The start time in samples of the node's clock, and the samples, complex64, 1-D, with
            full scale 1.
        """
        symbols = coding.modulate(self._schedule, "relay", answer.payload)
        return transmit_downlink(self._schedule, answer.header, symbols.values, answer.waveform)


class TrafficSource(Protocol):
    """The source and the sink of an end node's data."""

    def deliver(self, delivery: Delivery) -> None:
        """Pass one item that has arrived from the other end node on to the user.

        `delivery` is a datagram (its bytes are `data`), the next bytes of the stream (`data`, and
        `is_last` at its end), or a notice that the other end node has restarted, so that both
        streams begin again.
        """

    def answer(self, request: TrafficRequest) -> tuple[list[Datagram], TrafficReply]:
        """Give the link the user's data for the next uplink.

        Args:
            request: `room` is the number of stream bytes that the link can take. `now_s` is the
                seconds since the link started. `established` says whether the end nodes' handshake
                is complete.

        Returns:
            The list of datagrams to send, and a reply with these fields:

            - `stream`: the stream's next bytes (`data`), and whether they end it (`is_last`).
            - `hold`: whether the other end node should pause.
            - `busy`: whether this node must keep running after both streams end.
            - `expired`: whether the run time that the user gave has passed.
            - `never_times_out`: whether the node keeps waiting when no data moves.
        """


class EndChain:
    """An end node: receiver, decoder, link, modulator, correction sender and burst transmitter."""

    def __init__(
        self, schedule: Schedule, end: End, observer: Observer, traffic: TrafficSource
    ) -> None:
        """Build the receiver, the decoder and the link layer of the robot or controller (`end`).

        `schedule` gives the config, and the timing and format of the bursts. `observer` gets the
        counters and the warnings for the user. `traffic` supplies the user's data to send, and
        takes the data that arrives.
        """
        self._schedule = schedule
        self._end = end
        self._traffic = traffic
        self._decoder = coding.DownlinkDecoderStage(schedule, end)
        self.observer = observer
        self.receiver = EndReceiver(schedule, end)
        self.link = EndLinkStage(schedule, end, observer)

    def feed(self, time: int, samples: Samples) -> Iterator[Transmission]:
        """Run the whole end node on received samples: decode each downlink, and build an uplink.

        It also exchanges the user's data with the traffic source. After the result that is marked
        as the last, it yields nothing more.

        Args:
            time: The time of the first sample, in samples of the node's clock.
            samples: Any number of samples, complex64, of shape (samples,). Full scale is 1.

        Yields:
            One record for each cycle (one downlink and one uplink) that the samples complete, and
            one with no burst at each start or restart of the receiver:

            - `burst`: (start time in samples, complex64 1-D samples), or None.
            - `horizon`: the time in samples before which no later burst of this node will start.
            - `levels`, for the radio's gain control: the downlink's `snr_db`, the uplink's
              `backoff_db` below full power, and the `far_snr_db` that full power gives at the
              relay.
            - `is_last`: whether the node has finished.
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
        """Decode the other end node's bytes from one downlink, to make the link layer's input.

        Args:
            reception: The receiver's output. Its payload symbols, its measurement and its plan for
                the next uplink may each be None.

        Returns:
            - `data`: the other end node's bytes. They are empty without a payload.
            - `mode`, `cycle`: the numbers of the relaying scheme with its rates, and of the uplink,
              in which the bytes were sent. Without a payload they are the first mode and 0.
            - `time` (in samples) and `warning` (a text or None): copied from `reception`.
            - `snr_db`: the median SNR of the payload's four quarters in time, or None.
            - `dip_db`: that median minus the lowest of the four SNRs, or 0.
            - `grant`: the next uplink's cycle number, mode and power back-off in dB, from the plan.
              None means that the node stays silent.
        """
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
        """Give the user's traffic source the data that has arrived, and queue its new data to send.

        `downlink` holds the other end node's decoded frames, and the rates of the next uplink,
        which limit how many bytes of the user's stream are taken. The link also decides here
        whether the transfer has finished, and raises RunFailed if it has timed out.
        """
        for delivery in self.link.receive(downlink):
            self._traffic.deliver(delivery)
        datagrams, reply = self._traffic.answer(self.link.request_traffic(downlink))
        for datagram in datagrams:
            self.link.take_datagram(datagram)
        self.link.take_reply(downlink, reply)

    def _transmit(self, answer: EndAnswer, waveform: Waveform) -> Burst:
        """Encode the bytes of an uplink, and modulate them into an OFDM burst.

        The decoder stores the modulated data symbols, to subtract them from the relay's broadcast
        later. The robot then prepends any side information (correction): extra symbols that the
        relay needs to decode the sum of both end nodes' signals.

        Args:
            answer: The uplink's payload bytes with their mode (relaying scheme and code rates), its
                header bytes, and its cycle number.
            waveform: The burst's start time in samples, its carrier's frequency offset and phase,
                and a complex weight for each used subcarrier.

        Returns:
            - `start`: the time of the first sample, in samples of the node's clock.
            - `samples`: complex64, 1-D, with full scale 1.
        """
        schedule = self._schedule
        symbols = coding.modulate(schedule, self._end, answer.payload)
        self._decoder.remember(answer.cycle, symbols)
        if self._end == "robot":
            symbols = coding.add_correction(schedule, symbols)
        return transmit_uplink(
            schedule, self._end, answer.cycle, answer.header, symbols.values, waveform
        )
