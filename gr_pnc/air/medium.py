"""The sum over the air. What a node hears depends on the seed and the bursts alone."""

import cmath
import math
from collections import deque

import numpy as np

from gr_pnc.air import interference
from gr_pnc.air.crystal import Crystal
from gr_pnc.air.front_end import FrontEnd
from gr_pnc.air.habits import habits_of, through_uhd
from gr_pnc.air.multipath import Multipath
from gr_pnc.air.noise import add_noise
from gr_pnc.air.propagation import CHUNK, Burst, Propagation
from gr_pnc.air.transmitter import Transmitter
from gr_pnc.air.walk import Walk
from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.config.air import Event
from gr_pnc.roles import ENDS, ROLES, End, Role

HEARS: dict[Role, tuple[Role, ...]] = {"robot": ("relay",), "controller": ("relay",), "relay": ENDS}

_LEVEL_SPREAD_DB = 3
_LATE_NOISE = 0.1
"""The share of the noise, at the rated gain, that enters after the receive amplifier."""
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


def shadowing_of(config: Config, end: End) -> Walk | None:
    """The link's log-normal shadowing in nepers, with Gudmundson's exponential correlation."""
    link = config.air.link(end)
    if not link.shadowing_db:
        return None
    correlation = link.shadowing_s * config.radio.sample_rate
    knot = math.ceil(correlation / _SHADOWING_KNOTS)
    pole = math.exp(-knot / correlation)
    step = link.shadowing_db * math.log(10) / 20 * math.sqrt(1 - pole**2)
    return Walk(step, knot, _rng(config, 8, end), pole)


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
        self._hearers: dict[Role, FrontEnd] = {}
        self._lags: dict[Role, float] = {}
        """Of each node's transmit filters, and as much again of its receive filters."""
        self._rx_gains: dict[Role, complex] = {}
        self._slips = dict.fromkeys(ROLES, 0.0)
        self._rx_turns = dict.fromkeys(ROLES, 1 + 0j)
        self._restarts = {role: _rng(config, 11, role) for role in ROLES}
        self._late_noise_keys = {r: int(_rng(config, 12, r).integers(1 << 62)) for r in ROLES}
        for role in ROLES:
            habits = habits_of(config, role)
            sending, self._hearers[role] = (
                FrontEnd(air.node(role), _rng(config, purpose, role), habits.filter_droop_db / 2)
                for purpose in (1, 2)
            )
            self._senders[role] = Transmitter(sending, habits, config.radio, through_uhd(config))
            self._lags[role] = habits.filter_delay_samples / 2
            self.set_gains(
                role, config.radio.node(role).tx_gain_db, config.radio.node(role).rx_gain_db
            )
        self._backgrounds = _backgrounds(config)
        self._shadowing = {end: shadowing_of(config, end) for end in ENDS}
        self.bursts = {role: deque[Burst]() for role in ROLES}
        self._ready = {role: Burst(0, np.zeros(0, np.complex64)) for role in ROLES}

        level_db = air.level_db + _rng(config, 4, "relay").uniform(-1, 1) * _LEVEL_SPREAD_DB
        noise_db = level_db - max(0, air.robot.snr_db, air.controller.snr_db)
        self.noise_power = 10 ** (noise_db / 10)
        self._links: dict[tuple[Role, Role], Propagation] = {}
        for end in ENDS:
            link = air.link(end)
            multipath = Multipath(link, rate, _rng(config, 5, end))
            gain = 10 ** ((noise_db + link.snr_db) / 20) / config.radio.amplitude
            events = events_of(config, ("outage", "gain_step"), end, "relay")
            directions: tuple[tuple[Role, Role], ...] = ((end, "relay"), ("relay", end))
            for sender, hearer in directions:
                taps = self._senders[sender].front_end.taps, self._hearers[hearer].taps
                chain = gain * np.convolve(*taps)
                crystals = self.crystals[sender], self.crystals[hearer]
                delay = link.delay_ns * 1e-9 * rate + self._lags[sender] + self._lags[hearer]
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
        self._rx_gains[role] = _amplifier(rx_gain_db - rated_rx)

    def slip(self, role: Role, samples: float) -> None:
        """From now on the node samples this much later than its times say."""
        self._slips[role] = samples

    def restart_receiver(self, role: Role) -> None:
        """As after an overflow: the sampling grid and the oscillator start anywhere."""
        slip, turn = self._restarts[role].uniform(-0.5, 0.5, 2)
        self._slips[role], self._rx_turns[role] = slip, cmath.rect(1, math.tau * turn)

    def send(self, role: Role, start: int, samples: Samples) -> None:
        """Put a burst on the air, later than any of this node's before it."""
        self.bursts[role].append(Burst(start, self._senders[role].send(start, samples)))

    def hear(self, role: Role, start: int, stop: int) -> Samples:
        """What a node receives. Calls for one node move forward in time, and may skip."""
        ready = self._ready[role]
        if start > ready.stop:
            ready = Burst(start - start % CHUNK, ready.samples[:0])
        if stop > ready.stop:
            kept, count = len(ready.samples), math.ceil((stop - ready.stop) / CHUNK) * CHUNK
            samples = np.zeros(kept + count, np.complex64)
            samples[:kept] = ready.samples
            self._render(role, ready.stop, samples[kept:])
            ready = Burst(ready.start, samples)
        self._ready[role] = Burst(stop, ready.samples[stop - ready.start :])
        return ready.samples[start - ready.start : stop - ready.start]

    def _render(self, role: Role, start: int, received: Samples) -> None:
        for sender in HEARS[role]:
            self._links[sender, role].add(self.bursts[sender], start, received, self._slips[role])
        deaf = start - round(self._lags[role])
        for own in self.bursts[role]:
            received[max(0, own.start - deaf) : max(0, own.stop - deaf)] = 0
        self._backgrounds[role].add(received, start, self.noise_power)
        if (gain := self._rx_gains[role] * self._rx_turns[role]) != 1:
            received *= np.complex64(gain)
            if (exposed := 1 - abs(self._rx_gains[role]) ** 2) > 0:
                power = _LATE_NOISE * exposed * self.noise_power
                add_noise(received, power, self._late_noise_keys[role], start)
        self._hearers[role].distort(received)

    def alone_at_relay(self, sender: Role, start: int, count: int) -> Samples:
        """One end's share of what the relay hears, with no noise."""
        early = start % CHUNK
        received = np.zeros(math.ceil((early + count) / CHUNK) * CHUNK, np.complex64)
        self._links[sender, "relay"].add(
            self.bursts[sender], start - early, received, self._slips["relay"]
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
