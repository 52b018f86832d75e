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
    """Return the faults in `config.air.events` that are of these kinds and happen to these nodes.

    They keep the config's order. Each has a `kind`, a `node`, a time `at_s` in seconds, and one
    size that depends on the kind, such as `duration_ms` for an outage or `gain_db` for a gain step.
    """
    return [event for event in config.air.events if event.kind in kinds and event.node in roles]


def crystal_of(config: Config, role: Role) -> Crystal:
    """Return the model of a node's crystal oscillator, which drives its sample clock and carrier.

    It has the frequency error, drift, phase noise and phase jumps that the config gives this node.
    The random parts depend only on `air.seed` and the role, so each call gives an equal model.
    """
    purposes = _Purpose.CRYSTAL, _Purpose.TX_SYNTHESISER, _Purpose.RX_SYNTHESISER
    rngs = [_rng(config, purpose, role) for purpose in purposes]
    phase_jumps = events_of(config, ("phase_jump",), role)
    return Crystal(config.air.node(role), config.radio, rngs, phase_jumps)


def multipath_of(config: Config, end: End) -> Multipath:
    """Return the multipath channel between an end node and the relay, drawn from `air.seed`.

    It gives each path's delay in samples and its complex gain over time. The mean power gain is 1.
    """
    rng = _rng(config, _Purpose.MULTIPATH, end)
    return Multipath(config.air.link(end), config.radio.sample_rate, rng)


def shadowing_of(config: Config, end: End) -> GaussMarkovProcess | None:
    """Return the log-normal shadowing between an end node and the relay, or None if it has none.

    This is Gudmundson's model. The result is a random process in time, whose value is the natural
    logarithm of the amplitude gain (nepers). Its standard deviation is `shadowing_db`, converted to
    nepers, and its correlation is exp(−|Δt| / `shadowing_s`).
    """
    link = config.air.link(end)
    if not link.shadowing_db:
        return None
    correlation_samples = link.shadowing_s * config.radio.sample_rate
    spacing = math.ceil(correlation_samples / _SHADOWING_KNOTS)
    # One value is drawn every `spacing` samples: x[k + 1] = pole · x[k] + N(0, sigma²).
    pole = math.exp(-spacing / correlation_samples)
    sigma = link.shadowing_db * math.log(10) / 20 * math.sqrt(1 - pole**2)
    return GaussMarkovProcess([(sigma, _rng(config, _Purpose.SHADOWING, end))], spacing, pole)


def _noise_sources(config: Config) -> dict[Role, NoiseAndInterference]:
    """Return each node's source of thermal noise and interference.

    Each source has an `add_to` method that adds both to received samples. If the config names an
    interference file, all three nodes play it in a loop, a third of its length apart. If it lists
    on-off interferers instead, each node gets its own random draw of them. With neither, there is
    only thermal noise.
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

    It is the received power of the stronger link minus that link's SNR in dB (a negative SNR counts
    as 0). That received power is `air.level_db`, plus a random offset within ±3 dB that the seed
    fixes.
    """
    air = config.air
    spread = _rng(config, _Purpose.ABSOLUTE_LEVEL, "relay").uniform(-1, 1)
    level_db = air.level_db + spread * _LEVEL_SPREAD_DB
    return level_db - max(0, air.robot.snr_db, air.controller.snr_db)


def _amplifier_gain(gain_db: float) -> complex:
    """Return the linear complex amplitude gain 10^(gain_db / 20) · exp(j · gain_db · 1°).

    This models an amplifier whose phase moves by 1° for each dB of gain.
    """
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
        """Build the three nodes' radios and the four directed links between relay and end nodes.

        The config's `air` section gives the oscillators, hardware impairments, fading and noise.
        All random values come from `air.seed`.
        """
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
        """Build a node's transmit and receive chains, at the gains that its config starts with.

        They are stored in `_transmitters[role]` and `_receivers[role]`. `noise_source` adds the
        thermal noise and the interference at this node's antenna.
        """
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

        They are stored in `_links[sender, receiver]`. Each has the multipath, the shadowing, the
        delay, the scripted outages and gain steps, and one fixed FIR filter. That filter combines
        the config's `taps`, the link's mean gain, and the responses of both radios.

        Args:
            end: The end node.
            noise_db: The noise power in dB against full scale. The link's gain is set so that a
                burst at full power arrives `snr_db` above it.
        """
        config = self._config
        sample_rate = config.radio.sample_rate
        link = config.air.link(end)
        multipath = multipath_of(config, end)
        gain = 10 ** ((noise_db + link.snr_db) / 20) / config.radio.amplitude
        link_taps = np.array([complex(*tap) for tap in link.taps] or [1])
        # Scale the taps so that their rms amplitude gain over the occupied band is `gain`.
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
        """Set a radio's transmit and receive amplifier gains, in dB, from now on.

        The signal is scaled by each gain's difference from its rated gain, and its phase turns by
        1° for each dB of that. The rated gains are those at which the config's SNR and received
        power hold. By default they are the gains that the radio starts with.
        """
        node = self._config.air.node(role)
        initial = self._config.radio.node(role)
        rated_tx = initial.tx_gain_db if node.rated_tx_gain_db is None else node.rated_tx_gain_db
        rated_rx = initial.rx_gain_db if node.rated_rx_gain_db is None else node.rated_rx_gain_db
        self._transmitters[role].gain = _amplifier_gain(tx_gain_db - rated_tx)
        self._receivers[role].gain = _amplifier_gain(rx_gain_db - rated_rx)

    def set_sampling_offset(self, role: Role, samples: float) -> None:
        """Delay a receiver's sampling instants by `samples` (may be fractional) from its clock."""
        self._receivers[role].sampling_offset = samples

    def restart_receiver(self, role: Role) -> None:
        """Give a receiver a new random sampling offset and phase, as a USRP's overflow does.

        The offset is uniform within ±0.5 samples, and the phase is uniform over the whole circle.
        """
        offset_samples, phase_turns = self._restart_rngs[role].uniform(-0.5, 0.5, 2)
        self._receivers[role].sampling_offset = offset_samples
        self._receivers[role].oscillator_phasor = cmath.rect(1, math.tau * phase_turns)

    def send(self, role: Role, start: int, samples: Samples) -> None:
        """Apply a node's transmitter impairments to a burst, and append it to `bursts[role]`.

        The other nodes get it in later calls of `receive`.

        Args:
            role: The node that transmits.
            start: The time of the first sample, as a sample count of the node's own crystal. It
                must be after the node's earlier bursts.
            samples: The burst, complex, of shape (n,), with full scale at 1.
        """
        sent = self._transmitters[role].transmit(start, samples)
        self.bursts[role].append(Burst(start, start + len(sent), sent))

    def receive(self, role: Role, start: int, stop: int) -> Samples:
        """Return what a node receives from `start` to `stop`, in sample counts of its own crystal.

        This is the other nodes' bursts after the channel, with noise, interference and the
        receiver's impairments. The calls for one node must move forward in time, and may skip
        samples. Samples are computed in chunks of 128, and `_buffered` keeps the surplus for the
        next call.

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

        Each sender's stored bursts pass through its channel. The receive chain then blanks the
        samples during the node's own bursts, and adds noise, interference and hardware impairments.

        Args:
            role: The node that receives.
            start: The time of the first sample, as a sample count of that node's crystal.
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
            start: The time of the first sample, as a sample count of the relay's crystal.
            count: The number of samples.

        Returns:
            Complex64, of shape (count,), with full scale at 1.
        """
        # The channel works on whole chunks of 128 samples, so start at a multiple of 128.
        skipped = start % CHUNK_SAMPLES
        chunks = math.ceil((skipped + count) / CHUNK_SAMPLES)
        received = np.zeros(chunks * CHUNK_SAMPLES, np.complex64)
        self._links[sender, "relay"].add_bursts(
            self.bursts[sender], start - skipped, received, self._receivers["relay"].sampling_offset
        )
        return received[skipped : skipped + count]

    def discard_before(self, true_time: float) -> None:
        """Free the stored bursts, shadowing and phase noise that are not needed after `true_time`.

        True time is the sample count of a perfect clock that starts with the emulator. The last
        `_memory_samples` before it are kept, because the channels' delays and filters reach back
        that far.
        """
        oldest_needed = true_time - self._memory_samples
        for shadowing in filter(None, self._shadowing.values()):
            shadowing.discard_before(oldest_needed)
        for role in ROLES:
            self.crystals[role].discard_before(oldest_needed)
            bursts = self.bursts[role]
            local_time = self.crystals[role].local(oldest_needed)
            while bursts and bursts[0].stop < local_time:
                bursts.popleft()
