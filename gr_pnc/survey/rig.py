"""The survey of a rig: reads the recordings of one run, and applies the estimators to them."""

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
from gr_pnc.survey.estimates import Unknown, is_significant, measure_or_none
from gr_pnc.survey.fading import Fading, LevelChange, Shadowing
from gr_pnc.survey.leakage import tone_power
from gr_pnc.survey.noise import Noise, measure_noise
from gr_pnc.survey.oscillators import Crystal, PhaseNoise, separate_fraction
from gr_pnc.survey.readers import CycleTable, EndNodeReader, RecordingReader, RelayReader
from gr_pnc.survey.same_run import find_mismatch

_MAX_FIT_LAG_S = 0.05
"""The longest lag in a fit of phase noise, in seconds. Longer lags lift weak phase noise above the
thermal noise, but contain more of the crystals' drift."""
_GAIN_SETTLING_S = 5.0
"""The default time to skip with automatic gain control, in seconds. A longer time is safer, but
needs a longer recording."""


def schedule_of(recordings: Sequence[Recording]) -> Schedule:
    """Check that the metadata of some recordings fits one run, and return that run's schedule.

    Raises:
        BadInput: If a recording has an old air format, two are of one node, or the configs differ.
    """
    for index, recording in enumerate(recordings):
        if recording.air_format != AIR_FORMAT:
            raise BadInput(
                f"{recording.path} has air format {recording.air_format}, in which the end nodes "
                "neither probe their round trip nor report their power; record again with this "
                "release. pnc replay can still read the old recording"
            )
        for earlier in recordings[:index]:
            pair = f"{earlier.path} and {recording.path}"
            if earlier.role == recording.role:
                raise BadInput(
                    f"{pair} are both the {recording.role}'s recordings; give one for each node"
                )
            setups = {
                (schedule_for(each.config).digest, each.config.radio.center_freq)
                for each in (recording, earlier)
            }
            if len(setups) > 1:
                raise BadInput(f"{pair} come from two different runs: their configs differ")
    return schedule_for(recordings[0].config)


class Survey:
    """The measurements from the recordings of one run, and the estimates that follow from them.

    An estimate raises Unknown if the recordings do not allow it.

    Attributes:
        schedule: The run's cycle layout and config.
        skip: The seconds that were left out after the first decoded burst of each recording.
        recordings: The recording of each node that has one.
        readers: The measurements that were taken from each of those recordings.
        noise: A cached function from a node to its thermal noise and interference.
        downlink: A cached function from an end node to the time series of its downlink channel.
        level_change: A cached function from an end node to the fading fit of its downlink.
        crystal: A cached function from an end node to its frequency offsets from the relay.
        pair_phase_noise: A cached function from a node to the phase noise between the other two.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        seconds: float = math.inf,
        skip: float | None = None,
        advance: Callable[[int], None] = lambda samples: None,
    ) -> None:
        """Replay each recording through its node's receiver, and keep the measurements.

        Args:
            recordings: One recording each for one, two or all three nodes of a run.
            seconds: The maximum duration to use from each recording.
            skip: The seconds to leave out after each recording's first decoded burst. The default
                is 0, or the settling time if the run used automatic gain control.
            advance: Is called with the length of each piece that is used, in samples, for a
                progress bar.

        Raises:
            BadInput: If no burst decodes, or the recordings do not come from one run.
        """
        self.schedule = schedule_of(recordings)
        if skip is None:
            skip = _GAIN_SETTLING_S * any(each.config.radio.usrp.auto_gain for each in recordings)
        self.skip = skip
        self.recordings = {each.role: each for each in recordings}
        self.readers: dict[Role, RecordingReader] = {}
        # These two hold only the readers that have decoded a burst.
        self._ends: dict[End, EndNodeReader] = {}
        self._relay: RelayReader | None = None
        for role in self.recordings:
            self._read_recording(role, seconds, advance)
        self._check_one_run()

        self.noise = cache(self._measure_noise)
        self.downlink = cache(self._build_downlink)
        self.level_change = cache(lambda end: LevelChange(self.downlink(end)))
        self.crystal = cache(lambda end: Crystal(self.downlink(end)))
        self.pair_phase_noise = cache(self._measure_pair_phase_noise)
        self._pair_diffusion = cache(self._fit_pair_diffusion)

    def _read_recording(self, role: Role, seconds: float, advance: Callable[[int], None]) -> None:
        """Replay up to `seconds` of one node's recording, and store its per-burst measurements.

        `advance` is called with the length of each piece that is used, in samples.
        """
        recording = self.recordings[role]
        schedule = schedule_for(recording.config)
        reader = RelayReader(schedule) if role == "relay" else EndNodeReader(schedule, role)
        reader.read(recording, self.skip, seconds, advance)
        self.readers[role] = reader
        if not reader.has_link:
            return
        if isinstance(reader, RelayReader):
            self._relay = reader
        elif role != "relay":
            self._ends[role] = reader

    def _check_one_run(self) -> None:
        """Raise BadInput if no burst was decoded, or if the recordings contradict each other."""
        if not self._ends and not self._relay:
            paths = " or ".join(str(each.path) for each in self.recordings.values())
            raise BadInput(
                f"there is no link in {paths}: no burst can be decoded. Record while the nodes "
                "receive each other; pnc replay gives more details"
            )
        reason = find_mismatch(self._ends, self._relay)
        if reason:
            raise BadInput(f"these recordings come from two different runs: {reason}")

    def _require_reader(self, role: Role) -> RecordingReader:
        """Return the measurements from a node's recording, or raise Unknown if there are none."""
        if role not in self.readers:
            raise Unknown(f"the {role}'s recording is needed, but was not given")
        if not self.readers[role].has_link:
            raise Unknown(f"no burst in the {role}'s recording can be decoded")
        return self.readers[role]

    def _measure_noise(self, role: Role) -> Noise:
        """Estimate the thermal noise power and the interference in one node's recording."""
        return measure_noise(self._require_reader(role))

    def _build_downlink(self, end: End) -> DownlinkSeries:
        """Return the channel from the relay to an end node, as time series from its recording."""
        noise = self.noise(end)  # This raises Unknown if the recording is missing or has no link.
        return DownlinkSeries(self._ends[end], noise)

    def arrivals(self, end: End) -> CycleTable:
        """Return the relay's measurements of an end node's uplink, with one row for each burst.

        The columns include the amplitude gain, the phase in radians and the delay in samples.
        """
        self._require_reader("relay")
        if not self._relay or not len(self._relay.arrivals[end]):
            raise Unknown(f"the relay received no burst from the {end}")
        return self._relay.arrivals[end]

    def _probes(self, end: End) -> CycleTable:
        """Return the cycle and the arrival delay, in samples, of an end node's ranging probes."""
        self.arrivals(end)  # This raises Unknown if the relay never received the end node.
        assert self._relay
        return self._relay.probes[end]

    def round_trip(self, end: End) -> float:
        """Estimate the round-trip delay between the relay and an end node, in samples."""
        self._require_reader(end)
        return channel.round_trip(self.arrivals(end), self._ends[end].timing_advances)

    def fading(self, end: End) -> Fading | None:
        """Return the Rician fading model of an end node's link, or None if no fading is found."""
        return measure_or_none(lambda end: self.level_change(end).fading(), end)

    def shadowing(self, end: End) -> Shadowing:
        """Estimate the log-normal shadowing of an end node's link, with the fading averaged out."""
        return self.level_change(end).shadowing(self.fading(end))

    def _measure_pair_phase_noise(self, excluded: Role) -> PhaseNoise:
        """Measure the relative carrier phase noise between the two nodes other than `excluded`."""
        if excluded == "relay":
            return self.pair_phase_noise("controller").minus(self.pair_phase_noise("robot"))
        return PhaseNoise.from_downlink(self.downlink(peer_of(excluded)))

    def _fit_pair_diffusion(self, excluded: Role) -> tuple[float, Array]:
        """Fit a Wiener process to the relative phase of the two nodes other than `excluded`.

        Returns:
            The growth of the phase's variance in rad² per millisecond: for the whole recording, and
            as an array for each of its consecutive parts.
        """
        fadings = [self.fading(end) for end in ENDS if end != excluded]
        # The fit takes motion to be smooth, which holds up to one radian of Doppler rotation.
        smooth_lags_s = [1 / (math.tau * fading.doppler_hz) for fading in fadings if fading]
        return self.pair_phase_noise(excluded).diffusion(min([_MAX_FIT_LAG_S, *smooth_lags_s]))

    def link_phase_diffusion(self, end: End) -> float:
        """Estimate the Wiener phase noise between the carriers of the relay and an end node.

        Returns:
            The growth of the phase's variance, in rad² per millisecond.
        """
        diffusion, parts = self._pair_diffusion(peer_of(end))
        if diffusion <= 0 or not is_significant(parts):
            raise Unknown("thermal noise or fading hides the phase noise")
        return diffusion

    def node_phase_diffusion(self, role: Role) -> float:
        """Estimate the Wiener phase noise of one node's own carrier, by the three-cornered hat.

        Only pairs of nodes can be measured. Their variances add, so D_a = (D_ab + D_ac − D_bc) / 2.

        Returns:
            The growth of the phase's variance, in rad² per millisecond.
        """
        pairs = [self._pair_diffusion(excluded) for excluded in ROLES]
        weights = [-0.5 if excluded == role else 0.5 for excluded in ROLES]
        diffusion = sum(weight * whole for weight, (whole, _) in zip(weights, pairs, strict=True))
        terms = [weight * parts for weight, (_, parts) in zip(weights, pairs, strict=True)]
        if diffusion <= 0 or not is_significant(np.sum(terms, axis=0)):
            raise Unknown(
                "thermal noise, fading or the other nodes' phase noise hides this node's own"
            )
        return float(diffusion)

    def separate_phase_noise(self, end: End) -> float:
        """Estimate how much of a link's phase noise is not common to transmitter and receiver.

        Returns:
            The fraction of the variance, from 0 to 1. It is 0 if each of the link's two radios uses
            one oscillator for both transmitting and receiving.
        """
        series = self.downlink(end)
        arrivals = self.arrivals(end)
        diffusion = self.link_phase_diffusion(end)
        if self.fading(end):
            raise Unknown("fading hides the phase noise of the round trip")
        carriers = self._ends[end].uplink_carriers
        return separate_fraction(series, carriers, self._probes(end), arrivals, diffusion)

    def downlink_power(self, end: End) -> float:
        """Estimate the mean power that an end node receives; linear, relative to its full scale."""
        return channel.downlink_power(self.downlink(end), self.fading(end) is not None)

    def uplink_power(self, end: End) -> float:
        """Estimate the mean power that the relay would receive from an end node at full power.

        The result is linear, relative to the relay's full scale. The effect of precoding is removed
        if the end node's recording is available.
        """
        arrivals = self.arrivals(end)
        series = measure_or_none(self.downlink, end)
        if series is None:
            return channel.uplink_power(arrivals)
        return self.downlink_power(end) * channel.uplink_over_downlink(series, arrivals)

    def carrier_leakage(self, role: Role) -> float:
        """Estimate the power of the tone that a node's transmitter leaks at its carrier.

        The tone is measured in the DC bin at the other side of a link, and divided by the link's
        power gain. For the relay, the stronger of its two links is used.

        Returns:
            The power, linear, relative to the transmitter's full scale.
        """
        ends = [end for end in ENDS if role in (end, "relay")]
        end = max(ends, key=lambda end: measure_or_none(self.downlink_power, end) or 0)
        power = channel.power_by_subcarrier(self.downlink(end))
        middle = len(power) // 2
        power_beside_dc = float(power[middle - 1 : middle + 1].mean())
        gain = power_beside_dc / self.schedule.config.radio.amplitude**2
        offset = self._carrier_offset(end)
        # The receiver's own DC offset is a further tone. At the relay, so is the leakage of the
        # other end node. Frequencies are measured from the relay's carrier.
        if role == "relay":
            return tone_power(self._require_reader(end), 0, [offset]) / gain
        gain *= self.uplink_power(end) / self.downlink_power(end)
        other_tones = [0.0]
        if measure_or_none(self.arrivals, peer_of(end)):
            other_tones.append(self._carrier_offset(peer_of(end)))
        return tone_power(self._require_reader("relay"), offset, other_tones) / gain

    def _carrier_offset(self, end: End) -> float:
        """Return an end node's carrier frequency minus the relay's, in radians per sample."""
        radio = self.schedule.config.radio
        per_ppm = math.tau * radio.center_freq / radio.sample_rate * 1e-6
        return per_ppm * self.crystal(end).ppm
