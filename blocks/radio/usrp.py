"""Opens one node's USRP through gr-uhd, and checks that it has accepted each setting."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import pmt

from gr_pnc.config.radio import Radio
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.roles import ROLES, Role
from gr_pnc.usrp.gain_control import Range
from gr_pnc.usrp.virtual import load_module

LENGTH_TAG = "packet_len"
"""The stream tag that gives `usrp_sink` the length of each burst."""

_RATE_TOLERANCE = 1e-9
"""The relative error allowed in the sample rate. It admits rounding, but no other rate."""
_FREQUENCY_TOLERANCE_HZ = 10.0
"""The error allowed in the centre frequency. Less could reject the tuner's own resolution."""
_GAIN_TOLERANCE_DB = 1e-9
"""Keeps a gain that is exactly on one of the radio's steps from being rounded down a step."""
_FILTER_MARGIN = 1.25
"""The minimum ratio of the analogue receive filter's width to the width that the signal needs.

A larger ratio keeps the band's edge flatter. A smaller one rejects more interference.
"""
_MIN_LO_OFFSET = 0.6
"""The local oscillator (LO) offset that we advise, as a fraction of the sample rate.

It puts the LO's leakage clear of the band and of the edge of its first alias.
"""
_POLL_S = 0.02
"""The interval between readings of a lock sensor while we wait for it, in seconds."""
_REFERENCES = {
    "internal": ((), ""),
    "external": (("ref_locked",), "check the 10 MHz cable to REF IN and its level"),
    "gpsdo": (("ref_locked", "gps_locked"), "check the GPS antenna; a cold start takes minutes"),
    "mimo": (("mimo_locked",), "check the MIMO cable, and that the other N210 is on"),
}
"""For each clock source: the sensors that show its lock, and the cure if they do not."""


def import_uhd() -> ModuleType:
    """Import and return gr-uhd with its logging turned down, or raise RunFailed with the cure."""
    # UHD and gr-uhd read these on import. They would print a banner, and each fault that we count.
    os.environ.setdefault("GR_CONF_UHD_LOGGING_INTERVAL_MS", str(2**31 - 1))
    os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")
    os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
    try:
        from gnuradio import uhd
    except ImportError as error:
        raise RunFailed(
            f"this GNU Radio has no gr-uhd ({error}); install it: "
            "apt install gnuradio uhd-host, or conda install gnuradio-uhd"
        ) from None
    module: ModuleType = uhd
    return module


def _gain_range(block: Any) -> Range:
    """Return the range of gains, in dB, of a gr-uhd source or sink."""
    span = block.get_gain_range(0)
    return Range(span.start(), span.stop())


class Usrp:
    """A USRP that is tuned and locked. It does not stream until its two blocks are started.

    Attributes:
        source: gr-uhd's `usrp_source` block.
        sink: gr-uhd's `usrp_sink` block.
        role: The node that the USRP belongs to.
        clock_source: The frequency reference: "internal", "external", "gpsdo" or "mimo".
        is_virtual: Whether it is our virtual USRP, which connects to the channel emulator.
        dsp_hz: The part of the transmit frequency that the digital up-converter adds, in Hz.
        tx_range: The range of transmit gains, in dB.
        rx_range: The range of receive gains, in dB.
        tx_gain_db: The transmit gain in use.
        rx_gain_db: The receive gain in use.
        locks: The names of the sensors that were seen to lock.
    """

    def __init__(
        self, radio: Radio, role: Role, say: Callable[[str], None], on_air: bool = True
    ) -> None:
        """Open the USRP, apply the config, and wait for its oscillators to lock.

        Args:
            radio: The config's `radio` section.
            role: The node whose USRP to open.
            say: Shows one line to the user.
            on_air: False keeps a virtual USRP from joining the channel emulator.

        Raises:
            BadInput: The USRP cannot apply a setting.
            RunFailed: The USRP is not found, reports an error, or does not lock.
        """
        self._radio = radio
        self.role = role
        self._say = say
        self._uhd = import_uhd()
        self._name = f"the {role}'s USRP"
        node = radio.node(role)
        self.clock_source = node.clock_source or radio.usrp.clock_source
        self.is_virtual = radio.has_virtual_usrp(role)
        self.source, self.sink = self._open(on_air)
        with self._explaining_errors("be set up"):
            self._select_antennas()
            self._lock_to_reference()
            # A B2xx chooses its master clock from the rate, and the tuning depends on that clock.
            self._set_sample_rate()
            request = self._uhd.tune_request(radio.center_freq, radio.usrp.lo_offset)
            self._tune(self.source, request, "receive")
            self.dsp_hz = self._tune(self.sink, request, "transmit")
            self._set_receive_bandwidth()
            self._warn_of_lo_in_band()
            self.tx_range = _gain_range(self.sink)
            self.rx_range = _gain_range(self.source)
            self.rx_gain_db = self._set_configured_gain(self.source, node.rx_gain_db, "rx_gain_db")
            self.tx_gain_db = self._set_configured_gain(self.sink, node.tx_gain_db, "tx_gain_db")
            self.locks = [*self._reference_sensors, *self._wait_for_oscillators()]

    def describe(self) -> str:
        """Return one line with the USRP's model, sample rate, frequency, gains and reference."""
        with self._explaining_errors("be read"):
            info = self.source.get_usrp_info(0)
            return (
                f"{info['mboard_id']} (serial {info['mboard_serial']}) at "
                f"{self.source.get_samp_rate() / 1e6:g} MS/s on "
                f"{self.sink.get_center_freq(0) / 1e6:.6f} MHz, of which {self.dsp_hz:.1f} Hz "
                f"is tuned digitally; transmit gain {self.tx_gain_db:g} dB, receive gain "
                f"{self.rx_gain_db:g} dB; {self.clock_source} reference"
            )

    def reference_fault(self) -> str | None:
        """Return a warning with its cure if the frequency reference is not locked, or else None."""
        with self._explaining_errors("be read"):
            for sensor in self._reference_sensors:
                if not self.source.get_mboard_sensor(sensor, 0).to_bool():
                    _, cure = _REFERENCES[self.clock_source]
                    return f"the {self.clock_source} reference is not locked ({sensor}): {cure}"
        return None

    def emulator_state(self) -> tuple[str, str]:
        """Return the state of a virtual USRP's connection to the channel emulator, and its reason.

        The state is "joining", "open", "waiting", "closed" or "failed". The reason may be empty.
        """
        _, state, *reason = str(self.source.get_mboard_sensor("air", 0)).split(": ", 2)
        return state.strip(), "".join(reason).strip()

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """Change both gains while streaming. The transmit gain is rounded down to a valid step."""
        with self._explaining_errors("change its gains"):
            self.tx_gain_db = self._apply_gain(self.sink, tx_gain_db)
            self.rx_gain_db = self._apply_gain(self.source, rx_gain_db)

    def request_time_tag(self) -> None:
        """Ask for an `rx_time` tag on the next samples. gr-uhd adds none when the clock is set."""
        command = pmt.dict_add(pmt.make_dict(), pmt.intern("tag"), pmt.PMT_T)
        self.source.to_basic_block()._post(pmt.intern("command"), command)

    def set_clock_past(self, seconds: float) -> None:
        """Set the USRP's clock to a whole second that is after `seconds` and after its own time."""
        with self._explaining_errors("have its clock set"):
            later = math.ceil(max(seconds, self.source.get_time_now(0).get_real_secs())) + 1
            self.source.set_time_now(self._uhd.time_spec(float(later)), 0)

    def stop_streaming(self) -> None:
        """Tell the USRP to stop delivering received samples."""
        stop = self._uhd.stream_mode_t.STREAM_MODE_STOP_CONTINUOUS
        with self._explaining_errors("be stopped"):
            self.source.issue_stream_cmd(self._uhd.stream_cmd_t(stop))

    @contextmanager
    def _explaining_errors(self, action: str) -> Iterator[None]:
        """Turn an error from UHD into a RunFailed that says "the USRP cannot <action>"."""
        try:
            yield
        except RunFailed:
            raise
        except RuntimeError as error:  # Every exception from UHD arrives as a RuntimeError.
            reason = " ".join(str(error).split())
            raise RunFailed(f"{self._name} cannot {action}: {reason}") from None

    def _open(self, on_air: bool) -> tuple[Any, Any]:
        """Open the device, and return gr-uhd's source and sink blocks for it.

        If `on_air` is true, a virtual USRP is also given the channel emulator's address.
        """
        uhd = self._uhd
        pairs = self._radio.device_args(self.role).items()
        configured_args = ",".join(f"{key}={value}" for key, value in pairs)
        device_args = configured_args
        if self.is_virtual:
            load_module(uhd.get_version_string(), self._say)
            device_args += f",role={ROLES.index(self.role)}"
            if on_air:
                device_args += f",air={os.fsencode(self._radio.address).hex()}"
        # This policy drops the rest of a late burst, which would otherwise leave at a wrong time.
        transmit_args = uhd.stream_args("fc32", "sc16", "underflow_policy=next_burst", [0])
        with self._explaining_errors(f"be opened as {configured_args}"):
            try:
                source = uhd.usrp_source(device_args, uhd.stream_args("fc32", "sc16", "", [0]))
            except RuntimeError as error:
                if "No devices found" not in str(error):
                    raise
                raise RunFailed(
                    f"no USRP found for the {self.role} with {configured_args}: check its power "
                    f"and cable, and that radio.{self.role}.args matches what uhd_find_devices "
                    "lists"
                ) from None
            return source, uhd.usrp_sink(device_args, transmit_args, LENGTH_TAG)

    def _select_antennas(self) -> None:
        """Select the configured daughterboard, and the receive and transmit antenna ports."""
        usrp = self._radio.usrp
        for block, key in ((self.source, "rx_antenna"), (self.sink, "tx_antenna")):
            if usrp.subdev:
                action = f"use radio.usrp.subdev {usrp.subdev} (see uhd_usrp_probe)"
                with self._explaining_errors(action):
                    block.set_subdev_spec(usrp.subdev, 0)
            antenna = getattr(usrp, key)
            self._require_option(antenna, block.get_antennas(0), f"radio.usrp.{key}")
            block.set_antenna(antenna, 0)

    def _require_option(self, value: str, options: list[str], key: str) -> None:
        """Raise BadInput if the value of a config key is not among the options the USRP has."""
        if value not in options:
            raise BadInput(f"{key}: {self._name} has no {value}; it has {', '.join(options)}")

    def _lock_to_reference(self) -> None:
        """Select the frequency reference, and wait until the USRP has locked to it."""
        source = self.source
        self._require_option(self.clock_source, source.get_clock_sources(0), "clock_source")
        # An X310 raises an error here if the reference is missing.
        with self._explaining_errors(f"lock to the {self.clock_source} reference"):
            source.set_clock_source(self.clock_source, 0)
        present = source.get_mboard_sensor_names(0)
        lock_sensors, _ = _REFERENCES[self.clock_source]
        self._reference_sensors = [sensor for sensor in lock_sensors if sensor in present]
        self._wait_for_lock(self.reference_fault)

    def _wait_for_lock(self, read_fault: Callable[[], str | None]) -> None:
        """Wait until `read_fault` returns None, or raise RunFailed after `radio.usrp.lock_s`."""
        timeout_s = self._radio.usrp.lock_s
        deadline = time.monotonic() + timeout_s
        fault = read_fault()
        while fault and time.monotonic() < deadline:
            time.sleep(_POLL_S)
            fault = read_fault()
        # This thread may have been suspended past the deadline since the last reading.
        fault = fault and read_fault()
        if fault:
            raise RunFailed(
                f"{self._name}: {fault}. It was given {timeout_s:g} s (radio.usrp.lock_s)"
            )

    def _set_sample_rate(self) -> None:
        """Set the sample rate of both directions, or raise BadInput if the USRP chooses another."""
        wanted = self._radio.sample_rate
        for block in (self.source, self.sink):
            block.set_samp_rate(wanted)
        for block in (self.source, self.sink):
            actual = block.get_samp_rate()
            if abs(actual / wanted - 1) > _RATE_TOLERANCE:
                master_clock_mhz = block.get_clock_rate(0) / 1e6
                raise BadInput(
                    f"radio.sample_rate: {self._name} cannot do {wanted:.10g} S/s, and offers "
                    f"{actual:.10g}; choose its master clock, {master_clock_mhz:g} MHz, "
                    "divided by an even number"
                )

    def _tune(self, block: Any, request: Any, direction: str) -> float:
        """Tune the source or the sink to the centre frequency, or raise BadInput if it cannot.

        Args:
            block: gr-uhd's source or sink.
            request: UHD's tune request, with the centre frequency and the local oscillator offset.
            direction: "receive" or "transmit", for the error message.

        Returns:
            The centre frequency minus the local oscillator's frequency, in Hz. The USRP shifts the
            signal by this amount digitally.
        """
        wanted = self._radio.center_freq
        span = block.get_freq_range(0)
        result = block.set_center_freq(request, 0)
        actual = block.get_center_freq(0)
        if abs(actual - wanted) > _FREQUENCY_TOLERANCE_HZ:
            in_range = span.start() <= wanted <= span.stop()
            raise BadInput(
                f"radio.center_freq: {self._name} cannot {direction} on {wanted / 1e6:g} MHz, and "
                f"offers {actual / 1e6:g}; it covers {span.start() / 1e6:g} to "
                f"{span.stop() / 1e6:g} MHz" + ("; lower radio.usrp.lo_offset" if in_range else "")
            )
        return float(actual - result.actual_rf_freq)

    def _set_configured_gain(self, block: Any, gain_db: float, key: str) -> float:
        """Set the source's or the sink's gain from the config, and return the gain in use, in dB.

        Raises:
            BadInput: The gain is out of range. The message names the config's `key`.
        """
        span = block.get_gain_range(0)
        if not span.start() <= gain_db <= span.stop():
            raise BadInput(
                f"radio.{self.role}.{key}: {self._name} cannot do {gain_db:g} dB; "
                f"choose from {span.start():g} to {span.stop():g}"
            )
        return self._apply_gain(block, gain_db)

    def _apply_gain(self, block: Any, gain_db: float) -> float:
        """Set the source's or the sink's gain, and return the gain that the USRP then uses, in dB.

        A transmit gain is rounded down to one of the USRP's steps. UHD would round to the nearest
        step, which could exceed the user's limit.
        """
        span = block.get_gain_range(0)
        if block is self.sink and span.step():
            above_minimum_db = gain_db - span.start() + _GAIN_TOLERANCE_DB
            gain_db -= above_minimum_db % span.step() - _GAIN_TOLERANCE_DB
        block.set_gain(float(gain_db), 0)
        return float(block.get_gain(0))

    def _set_receive_bandwidth(self) -> None:
        """Narrow the analogue receive filter to `radio.usrp.rx_bandwidth`, if the signal fits.

        The transmit filter is left alone, because narrowing it has been seen to increase the
        leakage of the local oscillator (LO).
        """
        usrp = self._radio.usrp
        if usrp.rx_bandwidth is not None:
            # The analogue filter is centred on the LO, so it must reach the signal's far edge.
            needed_hz = _FILTER_MARGIN * (2 * abs(usrp.lo_offset) + self._radio.sample_rate)
            self.source.set_bandwidth(max(usrp.rx_bandwidth, needed_hz), 0)

    def _warn_of_lo_in_band(self) -> None:
        """Warn if the leakage of the local oscillator (LO) falls inside the signal's band.

        With no LO offset it falls on the empty DC subcarrier, where it does no harm.
        """
        rate = self._radio.sample_rate
        if 0 < abs(self._radio.usrp.lo_offset) < rate / 2:
            self._say(
                "the LO's leakage lies in the signal's band, and can stop the link: raise "
                f"radio.usrp.lo_offset to {_MIN_LO_OFFSET * rate / 1e6:.3g} MHz, or set it to 0"
            )

    def _wait_for_oscillators(self) -> list[str]:
        """Wait until the local oscillators (LOs) lock, and return the names of their sensors."""
        blocks = {"receive": self.source, "transmit": self.sink}
        with_sensor = {
            direction: block
            for direction, block in blocks.items()
            if "lo_locked" in block.get_sensor_names(0)
        }

        def read_fault() -> str | None:
            """Return a message about the first LO that is not locked, or None if all are."""
            unlocked = [
                direction
                for direction, block in with_sensor.items()
                if not block.get_sensor("lo_locked", 0).to_bool()
            ]
            cure = "check the reference and the daughterboard"
            return f"the {unlocked[0]} LO is not locked: {cure}" if unlocked else None

        self._wait_for_lock(read_fault)
        return [f"{direction} lo_locked" for direction in with_sensor]
