"""Our downlink beside GNU Radio's stock OFDM chain: bytes to samples, and samples to bytes."""

from typing import Any

import numpy as np
from gnuradio import digital, gr
from gnuradio.blocks import (
    head,
    null_sink,
    stream_to_tagged_stream,
    vector_sink_b,
    vector_sink_c,
    vector_source_b,
    vector_source_c,
)

from gr_pnc.apps.measure.timing import Job, in_turns
from gr_pnc.arrays import Samples
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node import coding
from gr_pnc.node.benchmark import aligned_uplinks, noise
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.packet import Packet
from gr_pnc.node.transmitter import transmit
from gr_pnc.schemes.packing import to_bytes

WORK = (
    "Both use 64 bins, 48 of them for data, and a prefix of 16. GNU Radio's ofdm_tx and ofdm_rx "
    "carry uncoded QPSK with a CRC, in a thread for each block, and search every sample for a "
    "preamble. Ours is the default downlink, in one thread. It also encodes and decodes a polar "
    "lattice, follows the clock and plans an uplink; but once locked, it does not search. "
    "Only the samples within bursts count."
)

_SNR_DB = 30
_BURSTS = 32
_PACKET_BYTES, _PACKETS, _PASSES, _GAP = 500, 16, 6, 400


def _with_noise(samples: Samples, power: float) -> Samples:
    size = (power / 2) ** 0.5 * 10 ** (-_SNR_DB / 20)
    return samples + noise(np.random.default_rng(2), len(samples), size)


def _power(samples: Samples) -> float:
    return float(np.mean(np.abs(samples) ** 2))


class _Ours:
    def __init__(self) -> None:
        self._schedule = schedule = schedule_for(load(None, ["radio.sample_rate=5M"]))
        relay, uplinks = RelayChain(schedule, QuietObserver()), aligned_uplinks(schedule, _BURSTS)
        heard = map(Packet, relay.receiver.feed(0, uplinks))
        answers = (
            relay.link.answer(one.then(coding.decode_uplink(schedule, one))) for one in heard
        )
        self._packets = [Packet(each) for each in answers if each.data]
        self.sent = [packet.payload for packet in self._packets]
        bursts = self._transmit()
        self.samples = sum(map(len, bursts))
        air = np.zeros((len(bursts), schedule.cycle), np.complex64)
        for row, burst in zip(air, bursts, strict=True):
            row[schedule.guard :][: len(burst)] = burst
        self._air = _with_noise(air.ravel(), _power(bursts[0]))

    def _transmit(self) -> list[Samples]:
        schedule = self._schedule
        coded = (each.then(coding.modulate(schedule, "relay", each)) for each in self._packets)
        return [Packet(transmit(schedule, "relay", each)).samples for each in coded]

    def received(self) -> list[bytes]:
        schedule, payloads = self._schedule, []
        for heard in map(Packet, EndReceiver(schedule, "robot").feed(0, self._air)):
            if heard.size:
                mode, cells = schedule.mode(heard["mode"]), heard.samples
                seen = cells, heard["gain"], heard["noise_var"], mode.blocks
                payloads.append(to_bytes(mode.codec.receive("robot", *seen)))
        return payloads

    def transmitter(self) -> Job:
        return self._transmit

    def receiver(self) -> Job:
        return self.received


class _Stock:
    """Flowgraphs that hold their input ready. Each is used once, as `ofdm_rx` cannot restart."""

    def __init__(self) -> None:
        rng = np.random.default_rng(1)
        packets = [rng.bytes(_PACKET_BYTES) for _ in range(_PACKETS)]
        self._bytes = list(b"".join(packets))
        self._sending(1, sink := vector_sink_c())()
        bursts = np.array(sink.data(), np.complex64).reshape(_PACKETS, -1)
        self.sent, self.samples = packets * _PASSES, bursts.size * _PASSES
        self._air = _with_noise(
            np.pad(bursts, ((0, 0), (_GAP, 0))).ravel(), _power(bursts)
        ).tolist()

    def _sending(self, passes: int, sink: Any) -> Job:
        return _flowgraph(
            vector_source_b(self._bytes, True),
            head(gr.sizeof_char, passes * len(self._bytes)),
            stream_to_tagged_stream(gr.sizeof_char, 1, _PACKET_BYTES, "length"),
            digital.ofdm_tx(64, 16, "length", bps_payload=2),
            sink,
        )

    def _receiving(self, sink: Any) -> Job:
        return _flowgraph(
            vector_source_c(self._air, True),
            head(gr.sizeof_gr_complex, _PASSES * len(self._air) + _GAP),
            digital.ofdm_rx(64, 16, bps_payload=2),
            sink,
        )

    def transmitter(self) -> Job:
        return self._sending(_PASSES, null_sink(gr.sizeof_gr_complex))

    def receiver(self) -> Job:
        return self._receiving(null_sink(gr.sizeof_char))

    def received(self) -> list[bytes]:
        self._receiving(sink := vector_sink_b())()
        data = bytes(sink.data())
        return [data[at : at + _PACKET_BYTES] for at in range(0, len(data), _PACKET_BYTES)]


def _flowgraph(*blocks: Any) -> Job:
    graph = gr.top_block()
    graph.connect(*blocks)
    return lambda: (graph.run(), blocks)  # a hierarchical block lives only while Python holds it


def measure(seconds: float) -> dict[str, Any]:
    """For `ours` and `gnuradio`: samples a CPU second each way, and what the samples carry.

    `delivered` is the share of the bursts whose bytes came back right, at an SNR of 30 dB.
    """
    chains: dict[str, _Ours | _Stock] = {"ours": _Ours(), "gnuradio": _Stock()}
    report: dict[str, Any] = {"work": WORK}
    for name, chain in chains.items():
        sent = set(chain.sent)
        report[name] = {
            "delivered": sum(each in sent for each in chain.received()) / len(chain.sent),
            "bits_per_sample": 8 * sum(map(len, chain.sent)) / chain.samples,
        }
    for way in ("transmitter", "receiver"):
        spent = in_turns([getattr(chain, way) for chain in chains.values()], seconds / 2)
        for (name, chain), each in zip(chains.items(), spent, strict=True):
            report[name][f"{way}_samples_per_second"] = chain.samples / each
    return report
