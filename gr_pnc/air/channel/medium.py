"""The sum over the air. What a node hears depends on the seed and the bursts alone."""

import cmath
import math
from collections import deque

import numpy as np

from gr_pnc.air.channel import interference
from gr_pnc.air.channel.gauss_markov import Walk
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.air.channel.propagation import CHUNK, Burst, Propagation
from gr_pnc.air.radio.crystal import Crystal
from gr_pnc.air.radio.front_end import FrontEnd, band_gain
from gr_pnc.air.radio.impairments import habits_of, through_uhd
from gr_pnc.air.radio.receiver import ReceiveChain
from gr_pnc.air.radio.transmitter import Transmitter
from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.config.air import Event
from gr_pnc.roles import ENDS, ROLES, End, Role

HEARS: dict[Role, tuple[Role, ...]] = {"robot": ("relay",), "controller": ("relay",), "relay": ENDS}

_LEVEL_SPREAD_DB = 3
_RADIANS_A_DB = math.radians(1)
"""An amplifier's phase moves with its gain."""
_SHADOWING_KNOTS = 64
"""In one correlation time."""


def _rng(config: Config, purpose: int, role: Role) -> np.random.Generator:
    """A stream for each purpose, so that changing one setting leaves the other draws alone."""
    return np.random.default_rng((config.air.seed, purpose, ROLES.index(role)))


def events_of(config: Config, kinds: tuple[str, ...], *roles: Role) -> list[Event]:
    return [event for event in config.air.events if event.kind in kinds and event.node in roles]


def crystal_of(config: Config, role: Role) -> Crystal:
    jumps = events_of(config, ("phase_jump",), role)
    rngs = [_rng(config, purpose, role) for purpose in (0, 6, 7)]
    return Crystal(config.air.node(role), config.radio, rngs, jumps)


def multipath_of(config: Config, end: End) -> Multipath:
    return Multipath(config.air.link(end), config.radio.sample_rate, _rng(config, 5, end))


def shadowing_of(config: Config, end: End) -> Walk | None:
    """The link's log-normal shadowing in nepers, with Gudmundson's exponential correlation."""
    link = config.air.link(end)
    if not link.shadowing_db:
        return None
    correlation = link.shadowing_s * config.radio.sample_rate
    knot = math.ceil(correlation / _SHADOWING_KNOTS)
    pole = math.exp(-knot / correlation)
    step = link.shadowing_db * math.log(10) / 20 * math.sqrt(1 - pole**2)
    return Walk([(step, _rng(config, 8, end))], knot, pole)


def _backgrounds(config: Config) -> dict[Role, interference.Background]:
    settings, rate = config.air.interference, config.radio.sample_rate
    trace, place = interference.from_file(settings, rate), _rng(config, 9, "relay").random()
    backgrounds = {}
    for n, role in enumerate(ROLES):
        if settings.sources and not settings.file:
            rng = _rng(config, 10, role)
            trace = interference.modelled(settings.sources, settings.reading_ms, rng)
        backgrounds[role] = interference.Background(
            int(_rng(config, 3, role).integers(1 << 62)),
            trace,
            config.air.node(role).interference_db,
            settings.reading_ms * 1e-3 * rate,
            (place + n / len(ROLES)) % 1,
        )
    return backgrounds


def _amplifier(gain_db: float) -> complex:
    return cmath.rect(10 ** (gain_db / 20), _RADIANS_A_DB * gain_db)


class Medium:
    """Times are in the clock of the node that is named with them."""

    def __init__(self, config: Config) -> None:
        air, rate = config.air, config.radio.sample_rate
        self.crystals = {role: crystal_of(config, role) for role in ROLES}
        self._config = config
        self._senders: dict[Role, Transmitter] = {}
        self._hearers: dict[Role, ReceiveChain] = {}
        self._restarts = {role: _rng(config, 11, role) for role in ROLES}
        lags, backgrounds, radio = {}, _backgrounds(config), config.radio
        for role in ROLES:
            habits, key = habits_of(config, role), int(_rng(config, 12, role).integers(1 << 62))
            sending, hearing = (
                FrontEnd(air.node(role), _rng(config, purpose, role), habits.filter_droop_db / 2)
                for purpose in (1, 2)
            )
            self._senders[role] = Transmitter(sending, habits, radio, through_uhd(config))
            self._hearers[role] = ReceiveChain(hearing, habits, radio, backgrounds[role], key)
            lags[role] = habits.filter_delay_samples / 2  # in each direction
            self.set_gains(role, radio.node(role).tx_gain_db, radio.node(role).rx_gain_db)
        self._shadowing = {end: shadowing_of(config, end) for end in ENDS}
        self.bursts = {role: deque[Burst]() for role in ROLES}
        self._ready = {role: (0, np.zeros(0, np.complex64)) for role in ROLES}

        level_db = air.level_db + _rng(config, 4, "relay").uniform(-1, 1) * _LEVEL_SPREAD_DB
        noise_db = level_db - max(0, air.robot.snr_db, air.controller.snr_db)
        self.noise_power = 10 ** (noise_db / 10)
        self._links: dict[tuple[Role, Role], Propagation] = {}
        for end in ENDS:
            link = air.link(end)
            multipath = multipath_of(config, end)
            gain = 10 ** ((noise_db + link.snr_db) / 20) / config.radio.amplitude
            fixed = np.array([complex(*tap) for tap in link.taps] or [1])
            fixed = fixed * gain / band_gain(fixed, np.arange(len(fixed)))
            events = events_of(config, ("outage", "gain_step"), end, "relay")
            directions: tuple[tuple[Role, Role], ...] = ((end, "relay"), ("relay", end))
            for sender, hearer in directions:
                sending, hearing = self._senders[sender].front_end, self._hearers[hearer].front_end
                chain = np.convolve(fixed, np.convolve(sending.taps, hearing.taps))
                crystals = self.crystals[sender], self.crystals[hearer]
                delay = link.delay_ns * 1e-9 * rate + lags[sender] + lags[hearer]
                self._links[sender, hearer] = Propagation(
                    *crystals, multipath, self._shadowing[end], chain, delay, events, rate
                )
        self._memory = max(link.memory for link in self._links.values())

    def set_gains(self, role: Role, tx_gain_db: float, rx_gain_db: float) -> None:
        """The radio's gains from now on. Against the rated ones, they move its levels."""
        node, start = self._config.air.node(role), self._config.radio.node(role)
        rated_tx = start.tx_gain_db if node.rated_tx_gain_db is None else node.rated_tx_gain_db
        rated_rx = start.rx_gain_db if node.rated_rx_gain_db is None else node.rated_rx_gain_db
        self._senders[role].gain = _amplifier(tx_gain_db - rated_tx)
        self._hearers[role].gain = _amplifier(rx_gain_db - rated_rx)

    def slip(self, role: Role, samples: float) -> None:
        """From now on the node samples this much later than its times say."""
        self._hearers[role].slip = samples

    def restart_receiver(self, role: Role) -> None:
        """As after an overflow: the sampling grid and the oscillator start anywhere."""
        slip, turn = self._restarts[role].uniform(-0.5, 0.5, 2)
        self._hearers[role].slip, self._hearers[role].turn = slip, cmath.rect(1, math.tau * turn)

    def send(self, role: Role, start: int, samples: Samples) -> None:
        """Put a burst on the air, later than any of this node's before it."""
        sent = self._senders[role].send(start, samples)
        self.bursts[role].append(Burst(start, start + len(sent), sent))

    def hear(self, role: Role, start: int, stop: int) -> Samples:
        """What a node receives. Calls for one node move forward in time, and may skip."""
        first, ready = self._ready[role]
        if start > first + len(ready):
            first, ready = start - start % CHUNK, ready[:0]
        if (missing := stop - first - len(ready)) > 0:
            kept, ready = ready, np.zeros(len(ready) - missing // -CHUNK * CHUNK, np.complex64)
            ready[: len(kept)] = kept
            self._render(role, first + len(kept), ready[len(kept) :])
        self._ready[role] = stop, ready[stop - first :]
        return ready[start - first : stop - first]

    def _render(self, role: Role, start: int, received: Samples) -> None:
        hearer = self._hearers[role]
        for sender in HEARS[role]:
            self._links[sender, role].add(self.bursts[sender], start, received, hearer.slip)
        hearer.receive(received, start, self.bursts[role], self.noise_power)

    def alone_at_relay(self, sender: Role, start: int, count: int) -> Samples:
        """One end's share of what the relay hears, with no noise."""
        early = start % CHUNK
        received = np.zeros(math.ceil((early + count) / CHUNK) * CHUNK, np.complex64)
        self._links[sender, "relay"].add(
            self.bursts[sender], start - early, received, self._hearers["relay"].slip
        )
        return received[early : early + count]

    def forget(self, before: float) -> None:
        """Free what nobody can hear after this true time."""
        before -= self._memory
        for walk in filter(None, self._shadowing.values()):
            walk.forget(before)
        for role in ROLES:
            self.crystals[role].forget(before)
            bursts, local = self.bursts[role], self.crystals[role].local(before)
            while bursts and bursts[0].stop < local:
                bursts.popleft()
