"""The speed of our downlink beside that of GNU Radio's stock OFDM transmitter and receiver."""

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

from gr_pnc.apps.measure.timing import Job, interleaved_cpu_seconds
from gr_pnc.arrays import Samples
from gr_pnc.config import load
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.benchmark import aligned_uplinks, white_noise
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import QuietObserver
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
_PACKET_BYTES = 500
_PACKETS = 16
_PASSES = 6
"""How often a run of the stock chain repeats its packets, so that its start-up counts little."""
_GAP = 400
"""The samples of silence between two packets of the stock chain."""


def _with_noise(samples: Samples, power: float) -> Samples:
    """Return the samples plus white Gaussian noise that is `_SNR_DB` below the signal's `power`."""
    deviation = (power / 2) ** 0.5 * 10 ** (-_SNR_DB / 20)
    return samples + white_noise(np.random.default_rng(2), len(samples), deviation)


def _power(samples: Samples) -> float:
    """Return the mean power of the samples."""
    return float(np.mean(np.abs(samples) ** 2))


class _Ours:
    """The relay's transmitter and the robot's receiver, at 5 MS/s."""

    def __init__(self) -> None:
        """Make the relay's downlinks, and the noisy samples that carry them."""
        schedule = schedule_for(load(None, ["radio.sample_rate=5M"]))
        self._schedule = schedule
        self._relay = RelayChain(schedule, QuietObserver())
        receptions = self._relay.receiver.feed(0, aligned_uplinks(schedule, _BURSTS))
        answers = map(self._relay.answer, receptions)
        self._answers = [answer for answer in answers if answer and answer.payload.data]
        self.sent = [answer.payload.data for answer in self._answers]
        bursts = self._transmit()
        self.samples = sum(map(len, bursts))
        air = np.zeros((len(bursts), schedule.cycle), np.complex64)
        for row, burst in zip(air, bursts, strict=True):
            row[schedule.guard_samples :][: len(burst)] = burst
        self._air = _with_noise(air.ravel(), _power(bursts[0]))

    def _transmit(self) -> list[Samples]:
        """Encode and modulate every downlink, and return the samples of each."""
        return [self._relay.transmit(answer).samples for answer in self._answers]

    def received(self) -> list[bytes]:
        """Return the payloads that the receiver decodes."""
        payloads = []
        for reception in EndReceiver(self._schedule, "robot").feed(0, self._air):
            if symbols := reception.payload:
                mode = self._schedule.mode(symbols.mode)
                bits = mode.codec.receive(
                    "robot", symbols.values, symbols.gain, symbols.noise_var, mode.blocks
                )
                payloads.append(to_bytes(bits))
        return payloads

    def transmitter(self) -> Job:
        """Return the job to time for the transmitter."""
        return self._transmit

    def receiver(self) -> Job:
        """Return the job to time for the receiver."""
        return self.received


class _Stock:
    """GNU Radio's `ofdm_tx` and `ofdm_rx`, in flowgraphs that hold their input ready.

    Each flowgraph is used once, because `ofdm_rx` cannot restart.
    """

    def __init__(self) -> None:
        """Make random packets, and the noisy samples that carry them."""
        rng = np.random.default_rng(1)
        packets = [rng.bytes(_PACKET_BYTES) for _ in range(_PACKETS)]
        self._bytes = list(b"".join(packets))
        self._sending(1, sink := vector_sink_c())()
        bursts = np.array(sink.data(), np.complex64).reshape(_PACKETS, -1)
        self.sent = packets * _PASSES
        self.samples = bursts.size * _PASSES
        self._air = _with_noise(
            np.pad(bursts, ((0, 0), (_GAP, 0))).ravel(), _power(bursts)
        ).tolist()

    def _sending(self, passes: int, sink: Any) -> Job:
        """Return a job that modulates the packets `passes` times into `sink`."""
        return _flowgraph(
            vector_source_b(self._bytes, True),
            head(gr.sizeof_char, passes * len(self._bytes)),
            stream_to_tagged_stream(gr.sizeof_char, 1, _PACKET_BYTES, "length"),
            digital.ofdm_tx(64, 16, "length", bps_payload=2),
            sink,
        )

    def _receiving(self, sink: Any) -> Job:
        """Return a job that demodulates the noisy samples into `sink`."""
        return _flowgraph(
            vector_source_c(self._air, True),
            head(gr.sizeof_gr_complex, _PASSES * len(self._air) + _GAP),
            digital.ofdm_rx(64, 16, bps_payload=2),
            sink,
        )

    def transmitter(self) -> Job:
        """Return the job to time for the transmitter."""
        return self._sending(_PASSES, null_sink(gr.sizeof_gr_complex))

    def receiver(self) -> Job:
        """Return the job to time for the receiver."""
        return self._receiving(null_sink(gr.sizeof_char))

    def received(self) -> list[bytes]:
        """Return the packets that the receiver decodes."""
        self._receiving(sink := vector_sink_b())()
        data = bytes(sink.data())
        return [data[at : at + _PACKET_BYTES] for at in range(0, len(data), _PACKET_BYTES)]


def _flowgraph(*blocks: Any) -> Job:
    """Return a job that runs the blocks, connected in a line."""
    graph = gr.top_block()
    graph.connect(*blocks)
    # The job holds the blocks, because a hierarchical block lives only while Python holds it.
    return lambda: (graph.run(), blocks)


def measure(seconds: float) -> dict[str, Any]:
    """Time both chains in turns, for about `seconds` of CPU time.

    Returns:
        For `ours` and `gnuradio`, the samples per CPU second of the transmitter and the receiver,
        and the bits per sample. `delivered` is the share of the bursts whose bytes came back
        right, at an SNR of 30 dB.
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
        spent = interleaved_cpu_seconds(
            [getattr(chain, way) for chain in chains.values()], seconds / 2
        )
        for (name, chain), each in zip(chains.items(), spent, strict=True):
            report[name][f"{way}_samples_per_second"] = chain.samples / each
    return report
