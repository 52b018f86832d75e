"""The shared radio medium, in which the signals of all senders add up.

    y_r = receive_chain_r( Σ_s channel_sr( transmit_chain_s(x_s) ) + noise_r + interference_r )

The relay receives both end nodes, and each end node receives only the relay. Samples are relative
to the converters' full scale. The stronger link arrives at `air.level_db`, give or take 3 dB, which
fixes the noise power N. A link's amplitude gain is then √(N · SNR) / `radio.amplitude`.

What a node receives depends only on the seed and on the bursts, and not on how it is cut up.
"""

import cmath
import math
from collections import deque
from enum import IntEnum

import numpy as np

from gr_pnc.air.channel import interference
from gr_pnc.air.channel.gauss_markov import GaussMarkovProcess
from gr_pnc.air.channel.interference import NoiseAndInterference
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.air.channel.propagation import Burst, Propagation
from gr_pnc.air.channel.resampling import CHUNK_SAMPLES
from gr_pnc.air.radio.crystal import Crystal
from gr_pnc.air.radio.front_end import FrontEnd, band_gain
from gr_pnc.air.radio.impairments import impairments_of, uses_virtual_usrps
from gr_pnc.air.radio.receiver import ReceiveChain
from gr_pnc.air.radio.transmitter import TransmitChain
from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.config.air import Event
from gr_pnc.roles import ENDS, ROLES, End, Role

RECEIVES_FROM: dict[Role, tuple[Role, ...]] = {
    "robot": ("relay",),
    "controller": ("relay",),
    "relay": ENDS,
}
"""For each node, the nodes whose signals reach it."""

_LEVEL_SPREAD_DB = 3
"""The seed moves the absolute level by up to this much, so that no receiver can assume it."""
_AMPLIFIER_RADIANS_PER_DB = math.radians(1)
"""How far an amplifier's phase moves with its gain. The figure is a guess."""
_SHADOWING_KNOTS = 64
"""Values drawn in one correlation time. More follow the fine detail, and cost more CPU."""
_NOISE_KEYS = 1 << 62


class _Purpose(IntEnum):
    """What a random stream is for. The numbers are part of the seed, so they must not change."""

    CRYSTAL = 0
    TX_FRONT_END = 1
    RX_FRONT_END = 2
    THERMAL_NOISE = 3
    ABSOLUTE_LEVEL = 4
    MULTIPATH = 5
    TX_SYNTHESISER = 6
    RX_SYNTHESISER = 7
    SHADOWING = 8
    INTERFERENCE_START = 9
    INTERFERENCE = 10
    RECEIVER_RESTART = 11
    POST_AMPLIFIER_NOISE = 12


def _rng(config: Config, purpose: _Purpose, role: Role) -> np.random.Generator:
    """Return a new random generator, seeded by `air.seed`, a purpose and a node.

    Each purpose has its own stream, so changing one setting leaves all other draws as they were.
    """
    return np.random.default_rng((config.air.seed, int(purpose), ROLES.index(role)))


def events_of(config: Config, kinds: tuple[str, ...], *roles: Role) -> list[Event]:
    """Return the config's scripted events that are of these kinds and happen to these nodes."""
    return [event for event in config.air.events if event.kind in kinds and event.node in roles]


def crystal_of(config: Config, role: Role) -> Crystal:
    """Return a node's oscillator, as the config's seed draws it."""
    purposes = _Purpose.CRYSTAL, _Purpose.TX_SYNTHESISER, _Purpose.RX_SYNTHESISER
    rngs = [_rng(config, purpose, role) for purpose in purposes]
    phase_jumps = events_of(config, ("phase_jump",), role)
    return Crystal(config.air.node(role), config.radio, rngs, phase_jumps)


def multipath_of(config: Config, end: End) -> Multipath:
    """Return the multipath channel between an end node and the relay, as the seed draws it."""
    rng = _rng(config, _Purpose.MULTIPATH, end)
    return Multipath(config.air.link(end), config.radio.sample_rate, rng)


def shadowing_of(config: Config, end: End) -> GaussMarkovProcess | None:
    """Return the log-normal shadowing between an end node and the relay, or None if it has none.

    This is Gudmundson's model. The process is the natural logarithm of the amplitude gain (nepers).
    Its standard deviation is `shadowing_db`, and its correlation is exp(−|Δt| / `shadowing_s`).
    """
    link = config.air.link(end)
    if not link.shadowing_db:
        return None
    correlation_samples = link.shadowing_s * config.radio.sample_rate
    spacing = math.ceil(correlation_samples / _SHADOWING_KNOTS)
    pole = math.exp(-spacing / correlation_samples)
    sigma = link.shadowing_db * math.log(10) / 20 * math.sqrt(1 - pole**2)
    return GaussMarkovProcess([(sigma, _rng(config, _Purpose.SHADOWING, end))], spacing, pole)


def _noise_sources(config: Config) -> dict[Role, NoiseAndInterference]:
    """Return each node's source of thermal noise and interference.

    The nodes play the same interference file, a third of its length apart. With a model in place
    of a file, each node has its own draw.
    """
    settings = config.air.interference
    sample_rate = config.radio.sample_rate
    trace = interference.load_interference_trace(settings, sample_rate)
    start_fraction = _rng(config, _Purpose.INTERFERENCE_START, "relay").random()
    sources = {}
    for n, role in enumerate(ROLES):
        if settings.sources and not settings.file:
            rng = _rng(config, _Purpose.INTERFERENCE, role)
            trace = interference.draw_on_off_trace(settings.sources, settings.reading_ms, rng)
        sources[role] = NoiseAndInterference(
            int(_rng(config, _Purpose.THERMAL_NOISE, role).integers(_NOISE_KEYS)),
            trace,
            config.air.node(role).interference_db,
            settings.reading_ms * 1e-3 * sample_rate,
            (start_fraction + n / len(ROLES)) % 1,
        )
    return sources


def _noise_level_db(config: Config) -> float:
    """Return the thermal noise power of all nodes, in dB against full scale.

    It lies below the received level by the SNR of the stronger link, if that is positive.
    """
    air = config.air
    spread = _rng(config, _Purpose.ABSOLUTE_LEVEL, "relay").uniform(-1, 1)
    level_db = air.level_db + spread * _LEVEL_SPREAD_DB
    return level_db - max(0, air.robot.snr_db, air.controller.snr_db)


def _amplifier_gain(gain_db: float) -> complex:
    """Return an amplifier's complex amplitude gain, whose phase moves by 1° for each dB."""
    return cmath.rect(10 ** (gain_db / 20), _AMPLIFIER_RADIANS_PER_DB * gain_db)


class Medium:
    """The three radios and the four links between them.

    A time is in samples, and is the local time of the node that is named with it.

    Attributes:
        crystals: Each node's oscillator.
        bursts: Each node's recent bursts as they left its antenna, oldest first.
        noise_power: The thermal noise power per sample, linear, against full scale.
    """

    def __init__(self, config: Config) -> None:
        """Draw the radios and the channels from the config's `air` section and its seed."""
        self._config = config
        self.crystals = {role: crystal_of(config, role) for role in ROLES}
        self.bursts = {role: deque[Burst]() for role in ROLES}
        self._restart_rngs = {role: _rng(config, _Purpose.RECEIVER_RESTART, role) for role in ROLES}
        self._buffered = {role: (0, np.zeros(0, np.complex64)) for role in ROLES}
        """For each node, samples that are computed but not yet delivered, and their start time."""

        self._impairments = {role: impairments_of(config, role) for role in ROLES}
        self._transmitters: dict[Role, TransmitChain] = {}
        self._receivers: dict[Role, ReceiveChain] = {}
        for role, noise_source in _noise_sources(config).items():
            self._add_radio(role, noise_source)

        noise_db = _noise_level_db(config)
        self.noise_power = 10 ** (noise_db / 10)
        self._shadowing = {end: shadowing_of(config, end) for end in ENDS}
        self._links: dict[tuple[Role, Role], Propagation] = {}
        """By sender and receiver."""
        for end in ENDS:
            self._add_links(end, noise_db)
        self._memory_samples = max(link.memory_samples for link in self._links.values())

    def _add_radio(self, role: Role, noise_source: NoiseAndInterference) -> None:
        """Build a node's transmit and receive chains, at the gains that its config starts with."""
        config = self._config
        radio = config.radio
        impairments = self._impairments[role]
        droop_db = impairments.filter_droop_db / 2  # Half of it is in each direction.
        tx_front_end, rx_front_end = (
            FrontEnd(config.air.node(role), _rng(config, purpose, role), droop_db)
            for purpose in (_Purpose.TX_FRONT_END, _Purpose.RX_FRONT_END)
        )
        key = int(_rng(config, _Purpose.POST_AMPLIFIER_NOISE, role).integers(_NOISE_KEYS))
        padded = uses_virtual_usrps(config)
        self._transmitters[role] = TransmitChain(tx_front_end, impairments, radio, padded)
        self._receivers[role] = ReceiveChain(rx_front_end, impairments, radio, noise_source, key)
        self.set_gains(role, radio.node(role).tx_gain_db, radio.node(role).rx_gain_db)

    def _add_links(self, end: End, noise_db: float) -> None:
        """Build the uplink and the downlink of an end node, which share their fading.

        Args:
            end: The end node.
            noise_db: The noise power in dB against full scale. With the SNR it gives the gain.
        """
        config = self._config
        sample_rate = config.radio.sample_rate
        link = config.air.link(end)
        multipath = multipath_of(config, end)
        gain = 10 ** ((noise_db + link.snr_db) / 20) / config.radio.amplitude
        link_taps = np.array([complex(*tap) for tap in link.taps] or [1])
        link_taps = link_taps * gain / band_gain(link_taps, np.arange(len(link_taps)))
        directions: tuple[tuple[Role, Role], ...] = ((end, "relay"), ("relay", end))
        for sender, receiver in directions:
            tx_taps = self._transmitters[sender].front_end.taps
            rx_taps = self._receivers[receiver].front_end.taps
            # Half of a radio's filter delay is in each direction.
            tx_delay = self._impairments[sender].filter_delay_samples / 2
            rx_delay = self._impairments[receiver].filter_delay_samples / 2
            self._links[sender, receiver] = Propagation(
                self.crystals[sender],
                self.crystals[receiver],
                multipath,
                self._shadowing[end],
                fixed_taps=np.convolve(link_taps, np.convolve(tx_taps, rx_taps)),
                delay=link.delay_ns * 1e-9 * sample_rate + tx_delay + rx_delay,
                events=events_of(config, ("outage", "gain_step"), end, "relay"),
                sample_rate=sample_rate,
            )

    def set_gains(self, role: Role, tx_gain_db: float, rx_gain_db: float) -> None:
        """Set a radio's gains from now on. Their difference from the rated gains moves its levels.

        The rated gains are those at which the config's `snr_db` and `level_db` hold.
        """
        node = self._config.air.node(role)
        initial = self._config.radio.node(role)
        rated_tx = initial.tx_gain_db if node.rated_tx_gain_db is None else node.rated_tx_gain_db
        rated_rx = initial.rx_gain_db if node.rated_rx_gain_db is None else node.rated_rx_gain_db
        self._transmitters[role].gain = _amplifier_gain(tx_gain_db - rated_tx)
        self._receivers[role].gain = _amplifier_gain(rx_gain_db - rated_rx)

    def set_sampling_offset(self, role: Role, samples: float) -> None:
        """Make a node's receiver sample this many samples later than its clock says."""
        self._receivers[role].sampling_offset = samples

    def restart_receiver(self, role: Role) -> None:
        """Give a receiver a new random sampling offset and phase, as a USRP's overflow does."""
        offset_samples, phase_turns = self._restart_rngs[role].uniform(-0.5, 0.5, 2)
        self._receivers[role].sampling_offset = offset_samples
        self._receivers[role].oscillator_phasor = cmath.rect(1, math.tau * phase_turns)

    def send(self, role: Role, start: int, samples: Samples) -> None:
        """Transmit a burst from a node, at a local time `start` that is after its earlier bursts.

        The samples are complex, of shape (n,), and `start` is in samples.
        """
        sent = self._transmitters[role].transmit(start, samples)
        self.bursts[role].append(Burst(start, start + len(sent), sent))

    def receive(self, role: Role, start: int, stop: int) -> Samples:
        """Return what a node receives between two of its local times, which are in samples.

        The calls for one node must move forward in time, and may skip samples.

        Returns:
            Complex64, of shape (stop − start,), with full scale at 1.
        """
        buffer_start, buffer = self._buffered[role]
        if start > buffer_start + len(buffer):
            buffer_start = start - start % CHUNK_SAMPLES
            buffer = buffer[:0]
        missing = stop - buffer_start - len(buffer)
        if missing > 0:
            # Only whole chunks are computed, so the result does not depend on where calls end.
            old = buffer
            new_samples = math.ceil(missing / CHUNK_SAMPLES) * CHUNK_SAMPLES
            buffer = np.zeros(len(old) + new_samples, np.complex64)
            buffer[: len(old)] = old
            self._compute_received(role, buffer_start + len(old), buffer[len(old) :])
        self._buffered[role] = stop, buffer[stop - buffer_start :]
        return buffer[start - buffer_start : stop - buffer_start]

    def _compute_received(self, role: Role, start: int, received: Samples) -> None:
        """Sum the signals that reach a node, and pass them through its receive chain.

        Args:
            role: The node that receives.
            start: Its local time of the first sample, in samples.
            received: Complex64 zeros, a multiple of 128 of them. It receives the result.
        """
        receiver = self._receivers[role]
        for sender in RECEIVES_FROM[role]:
            link = self._links[sender, role]
            link.add_bursts(self.bursts[sender], start, received, receiver.sampling_offset)
        receiver.receive(received, start, self.bursts[role], self.noise_power)

    def noise_free_uplink(self, sender: Role, start: int, count: int) -> Samples:
        """Return one end node's signal at the relay, without noise or the receiver's distortion.

        Args:
            sender: The end node.
            start: The relay's local time of the first sample, in samples.
            count: The number of samples.

        Returns:
            Complex64, of shape (count,).
        """
        skipped = start % CHUNK_SAMPLES
        chunks = math.ceil((skipped + count) / CHUNK_SAMPLES)
        received = np.zeros(chunks * CHUNK_SAMPLES, np.complex64)
        self._links[sender, "relay"].add_bursts(
            self.bursts[sender], start - skipped, received, self._receivers["relay"].sampling_offset
        )
        return received[skipped : skipped + count]

    def discard_before(self, true_time: float) -> None:
        """Free the bursts and random values that are not needed after this true time (samples)."""
        oldest_needed = true_time - self._memory_samples
        for shadowing in filter(None, self._shadowing.values()):
            shadowing.discard_before(oldest_needed)
        for role in ROLES:
            self.crystals[role].discard_before(oldest_needed)
            bursts = self.bursts[role]
            local_time = self.crystals[role].local(oldest_needed)
            while bursts and bursts[0].stop < local_time:
                bursts.popleft()
