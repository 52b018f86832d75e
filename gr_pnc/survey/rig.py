"""A survey: from the recordings of one run to measures of the rig."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.errors import BadInput
from gr_pnc.link.format.schedule import AIR_FORMAT, Schedule, schedule_for
from gr_pnc.observe.recording import Recording
from gr_pnc.roles import ENDS, ROLES, End, Role, peer_of
from gr_pnc.survey import channel
from gr_pnc.survey.downlink import DownlinkSeries
from gr_pnc.survey.estimates import Unknown, known, stands_out
from gr_pnc.survey.fading import Fading, LevelChange
from gr_pnc.survey.leakage import tone_power
from gr_pnc.survey.listening import EndListener, Listener, RelayListener, Table
from gr_pnc.survey.noise import Noise, measure_noise
from gr_pnc.survey.oscillators import Crystal, Wander, separate_share
from gr_pnc.survey.same_run import mismatch

_STILL_LAG_S = 0.05
_SETTLING_S = 5.0


def schedule_of(recordings: Sequence[Recording]) -> Schedule:
    """Of the run, if their metadata allows that they are of one."""
    for index, each in enumerate(recordings):
        if each.air_format != AIR_FORMAT:
            raise BadInput(
                f"{each.path} has air format {each.air_format}, whose ends neither probe their "
                "round trip nor tell their power; record again with this release. "
                "pnc replay still reads it"
            )
        for other in recordings[:index]:
            pair = f"{other.path} and {each.path}"
            if other.role == each.role:
                raise BadInput(f"{pair} are both the {each.role}'s; give one for each node")
            setups = {
                (schedule_for(one.config).digest, one.config.radio.center_freq)
                for one in (each, other)
            }
            if len(setups) > 1:
                raise BadInput(f"{pair} are of two different runs: their configs differ")
    return schedule_for(recordings[0].config)


class Survey:
    """Reads each recording for `seconds`, from `skip` seconds after its first burst.

    By default that is 0, or the time in which automatic gain settles. A method raises Unknown if
    the recordings cannot show its quantity.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        seconds: float = math.inf,
        skip: float | None = None,
        advance: Callable[[int], None] = lambda samples: None,
    ) -> None:
        self.schedule = schedule_of(recordings)
        if skip is None:
            skip = _SETTLING_S * any(each.config.radio.usrp.auto_gain for each in recordings)
        self.skip = skip
        self.recordings = {each.role: each for each in recordings}
        self._ends: dict[End, EndListener] = {}
        self._relay: RelayListener | None = None
        self.listeners: dict[Role, Listener] = {}
        for role, recording in self.recordings.items():
            schedule = schedule_for(recording.config)
            listener = RelayListener(schedule) if role == "relay" else EndListener(schedule, role)
            listener.listen(recording, skip, seconds, advance)
            self.listeners[role] = listener
            if not listener.has_link:
                continue
            if isinstance(listener, RelayListener):
                self._relay = listener
            elif role != "relay":
                self._ends[role] = listener
        if not self._ends and not self._relay:
            raise BadInput(
                f"there is no link in {' or '.join(str(each.path) for each in recordings)}: "
                "no burst decodes. Record while the nodes hear each other; pnc replay tells more"
            )
        if why := mismatch(self._ends, self._relay):
            raise BadInput(f"these recordings are of two different runs: {why}")
        self.noise, self.downlink = cache(self._noise), cache(self._downlink)
        self.level_change = cache(lambda end: LevelChange(self.downlink(end)))
        self.wander = cache(self._wander)
        self._diffusion = cache(self._fit_diffusion)
        self.crystal = cache(lambda end: Crystal(self.downlink(end)))

    def _listener(self, role: Role) -> Listener:
        if role not in self.listeners:
            raise Unknown(f"it needs the {role}'s recording")
        if not self.listeners[role].has_link:
            raise Unknown(f"there is no link in the {role}'s recording")
        return self.listeners[role]

    def _noise(self, role: Role) -> Noise:
        return measure_noise(self._listener(role))

    def _downlink(self, end: End) -> DownlinkSeries:
        noise = self.noise(end)
        return DownlinkSeries(self._ends[end], noise)

    def arrivals(self, end: End) -> Table:
        self._listener("relay")
        if not self._relay or not len(self._relay.arrivals[end]):
            raise Unknown(f"the relay never heard the {end}")
        return self._relay.arrivals[end]

    def _probes(self, end: End) -> Table:
        self.arrivals(end)
        assert self._relay
        return self._relay.probes[end]

    def round_trip(self, end: End) -> float:
        self._listener(end)
        return channel.round_trip(self.arrivals(end), self._ends[end].early)

    def fading(self, end: End) -> Fading | None:
        return known(lambda end: self.level_change(end).fading(), end)

    def _wander(self, apart_from: Role) -> Wander:
        """Between the two nodes other than this one."""
        if apart_from == "relay":
            return self.wander("controller").less(self.wander("robot"))
        return Wander.of(self.downlink(peer_of(apart_from)))

    def _fit_diffusion(self, apart_from: Role) -> tuple[float, Array]:
        fadings = [self.fading(end) for end in ENDS if end != apart_from]
        # Beyond a radian of Doppler, motion is no longer smooth.
        lags = [1 / (math.tau * each.doppler_hz) for each in fadings if each]
        return self.wander(apart_from).diffusion(min([_STILL_LAG_S, *lags]))

    def link_wander(self, end: End) -> float:
        """The variance, in rad² a millisecond, between the relay's carrier and this end's."""
        total, parts = self._diffusion(peer_of(end))
        if total <= 0 or not stands_out(parts):
            raise Unknown("noise or fading hides it")
        return total

    def own_wander(self, role: Role) -> float:
        """The three-cornered hat: each node is in two of the three pairs."""
        signed = [(self._diffusion(each), -0.5 if each == role else 0.5) for each in ROLES]
        total = sum(sign * found[0] for found, sign in signed)
        if total <= 0 or not stands_out(np.sum([sign * found[1] for found, sign in signed], 0)):
            raise Unknown("noise, fading or the other nodes' wander hides it")
        return float(total)

    def separate_share(self, end: End) -> float:
        series, arrivals, wander = self.downlink(end), self.arrivals(end), self.link_wander(end)
        if self.fading(end):
            raise Unknown("fading hides it")
        return separate_share(series, self._ends[end].sent, self._probes(end), arrivals, wander)

    def power(self, end: End) -> float:
        return channel.downlink_power(self.downlink(end), self.fading(end) is not None)

    def uplink_power(self, end: End) -> float:
        arrivals = self.arrivals(end)
        if known(self.downlink, end) is None:
            return channel.uplink_power(arrivals)
        return self.power(end) * channel.uplink_over_downlink(self.downlink(end), arrivals)

    def leakage(self, role: Role) -> float:
        """The power of a transmitter's tone at its carrier, against its full scale."""
        heard = [end for end in ENDS if role in (end, "relay")]
        end = max(heard, key=lambda end: known(self.power, end) or 0)
        power, radio = channel.power_by_subcarrier(self.downlink(end)), self.schedule.config.radio
        gain = float(power[len(power) // 2 - 1 :][:2].mean()) / radio.amplitude**2
        per_ppm = math.tau * radio.center_freq / radio.sample_rate * 1e-6
        offset = per_ppm * self.crystal(end).ppm
        # The receiver's own DC offset is a further tone, and at the relay so is the other end's.
        if role == "relay":
            return tone_power(self._listener(end), 0, [offset]) / gain
        gain *= self.uplink_power(end) / self.power(end)
        others = [0.0]
        if known(self.arrivals, peer_of(end)):
            others.append(per_ppm * self.crystal(peer_of(end)).ppm)
        return tone_power(self._listener("relay"), offset, others) / gain
