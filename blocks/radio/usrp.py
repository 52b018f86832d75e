"""Opening one node's USRP through gr-uhd, and checking that it does what was asked."""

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

_RATE_TOLERANCE = 1e-9
_FREQUENCY_TOLERANCE_HZ = 10.0
_FILTER_MARGIN = 1.25
_LEAST_LO_OFFSET = 0.6
"""Of the sample rate: clear of the band and of its first alias's edge."""
_POLL_S = 0.02
_REFERENCES = {
    "internal": ((), ""),
    "external": (("ref_locked",), "check the 10 MHz cable to REF IN and its level"),
    "gpsdo": (("ref_locked", "gps_locked"), "check the GPS antenna; a cold start takes minutes"),
    "mimo": (("mimo_locked",), "check the MIMO cable, and that the other N210 is on"),
}


def import_uhd() -> ModuleType:
    # UHD and gr-uhd would print a banner, and each fault that we count. They read these first.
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


class Usrp:
    """A tuned and locked device, as `source` and `sink`. It does not stream until they start."""

    def __init__(
        self, radio: Radio, role: Role, say: Callable[[str], None], on_air: bool = True
    ) -> None:
        """`on_air` false keeps a virtual USRP from joining the ZMQ air."""
        self._radio, self.role, self._say = radio, role, say
        self._uhd = uhd = import_uhd()
        self._name = f"the {role}'s USRP"
        self.clock_source = radio.node(role).clock_source or radio.usrp.clock_source
        self.is_virtual = radio.has_virtual_usrp(role)
        self.source, self.sink = self._open(on_air)
        with self._asking("be set up"):
            self._choose_ports()
            self._take_reference()
            # Rates first: a B2xx picks its master clock by them, and the tuning depends on that.
            for block in (self.source, self.sink):
                block.set_samp_rate(radio.sample_rate)
            self._check_rate()
            request = uhd.tune_request(radio.center_freq, radio.usrp.lo_offset)
            self._tune(self.source, request, "receive")
            self.dsp_hz = self._tune(self.sink, request, "transmit")
            """The part of the transmit frequency that is made digitally."""
            self._narrow_receiver()
            self._mind_the_lo()
            node = radio.node(role)
            self.tx_range, self.rx_range = (
                Range(span.start(), span.stop())
                for span in (self.sink.get_gain_range(0), self.source.get_gain_range(0))
            )
            self.rx_gain_db = self._set_gain(self.source, node.rx_gain_db, "rx_gain_db")
            self.tx_gain_db = self._set_gain(self.sink, node.tx_gain_db, "tx_gain_db")
            self.locks = [*self._reference_sensors, *self._wait_for_oscillators()]
            """The sensors that were seen to lock."""

    def describe(self) -> str:
        with self._asking("be read"):
            info = self.source.get_usrp_info(0)
            return (
                f"{info['mboard_id']} (serial {info['mboard_serial']}) at "
                f"{self.source.get_samp_rate() / 1e6:g} MS/s on "
                f"{self.sink.get_center_freq(0) / 1e6:.6f} MHz, of which {self.dsp_hz:.1f} Hz "
                f"digital; gains {self.tx_gain_db:g} dB out and {self.rx_gain_db:g} dB in; "
                f"{self.clock_source} reference"
            )

    def reference_fault(self) -> str | None:
        with self._asking("be read"):
            for sensor in self._reference_sensors:
                if not self.source.get_mboard_sensor(sensor, 0).to_bool():
                    cure = _REFERENCES[self.clock_source][1]
                    return f"the {self.clock_source} reference is not locked ({sensor}): {cure}"
        return None

    def air_state(self) -> tuple[str, str]:
        """A virtual USRP's word on the air, and the reason for it."""
        _, state, *reason = str(self.source.get_mboard_sensor("air", 0)).split(": ", 2)
        return state.strip(), "".join(reason).strip()

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """While it streams. A transmit gain between two of the radio's steps is rounded down."""
        with self._asking("change its gains"):
            self.tx_gain_db = self._apply_gain(self.sink, tx_gain_db)
            self.rx_gain_db = self._apply_gain(self.source, rx_gain_db)

    def ask_for_time(self) -> None:
        """Have the next samples tagged. Unasked, gr-uhd does not tell that the clock was set."""
        command = pmt.dict_add(pmt.make_dict(), pmt.intern("tag"), pmt.PMT_T)
        self.source.to_basic_block()._post(pmt.intern("command"), command)

    def set_clock_past(self, seconds: float) -> None:
        """Set the clock forward, to a whole second that is after this time and after its own."""
        with self._asking("have its clock set"):
            later = math.ceil(max(seconds, self.source.get_time_now(0).get_real_secs())) + 1
            self.source.set_time_now(self._uhd.time_spec(float(later)), 0)

    def stop_streaming(self) -> None:
        stop = self._uhd.stream_mode_t.STREAM_MODE_STOP_CONTINUOUS
        with self._asking("be stopped"):
            self.source.issue_stream_cmd(self._uhd.stream_cmd_t(stop))

    @contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        try:
            yield
        except RunFailed:
            raise
        except RuntimeError as error:  # every exception of UHD's arrives as one
            raise RunFailed(f"{self._name} cannot {what}: {' '.join(str(error).split())}") from None

    def _open(self, on_air: bool) -> tuple[Any, Any]:
        uhd, arguments = self._uhd, self._radio.device_args(self.role)
        named = text = ",".join(f"{key}={value}" for key, value in arguments.items())
        if self.is_virtual:
            load_module(uhd.get_version_string(), self._say)
            text += f",role={ROLES.index(self.role)}"
            text += f",air={os.fsencode(self._radio.address).hex()}" if on_air else ""
        # The rest of a late burst is dropped with it, and does not go out at the wrong time.
        sending = uhd.stream_args("fc32", "sc16", "underflow_policy=next_burst", [0])
        with self._asking(f"be opened as {named}"):
            try:
                source = uhd.usrp_source(text, uhd.stream_args("fc32", "sc16", "", [0]))
            except RuntimeError as error:
                if "No devices found" not in str(error):
                    raise
                raise RunFailed(
                    f"no USRP found for the {self.role} with {named}: check its power and cable, "
                    f"and that radio.{self.role}.args matches what uhd_find_devices lists"
                ) from None
            return source, uhd.usrp_sink(text, sending, LENGTH_TAG)

    def _choose_ports(self) -> None:
        usrp = self._radio.usrp
        for block, key in ((self.source, "rx_antenna"), (self.sink, "tx_antenna")):
            if usrp.subdev:
                with self._asking(f"use radio.usrp.subdev {usrp.subdev} (see uhd_usrp_probe)"):
                    block.set_subdev_spec(usrp.subdev, 0)
            antenna = getattr(usrp, key)
            self._require(antenna, block.get_antennas(0), f"radio.usrp.{key}")
            block.set_antenna(antenna, 0)

    def _require(self, value: str, options: list[str], key: str) -> None:
        if value not in options:
            raise BadInput(f"{key}: {self._name} has no {value}; it has {', '.join(options)}")

    def _take_reference(self) -> None:
        source = self.source
        self._require(self.clock_source, source.get_clock_sources(0), "clock_source")
        with self._asking(f"lock to the {self.clock_source} reference"):  # an X310 throws
            source.set_clock_source(self.clock_source, 0)
        present = source.get_mboard_sensor_names(0)
        self._reference_sensors = [s for s in _REFERENCES[self.clock_source][0] if s in present]
        self._wait_out(self.reference_fault)

    def _wait_out(self, fault: Callable[[], str | None]) -> None:
        patience = self._radio.usrp.lock_s
        deadline = time.monotonic() + patience
        while (text := fault()) and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        if text and (text := fault()):
            raise RunFailed(
                f"{self._name}: {text}. It was given {patience:g} s (radio.usrp.lock_s)"
            )

    def _check_rate(self) -> None:
        wanted = self._radio.sample_rate
        for block in (self.source, self.sink):
            if abs((rate := block.get_samp_rate()) / wanted - 1) > _RATE_TOLERANCE:
                raise BadInput(
                    f"radio.sample_rate: {self._name} cannot do {wanted:.10g} S/s, and offers "
                    f"{rate:.10g}; choose its master clock, {block.get_clock_rate(0) / 1e6:g} MHz, "
                    "divided by an even number"
                )

    def _tune(self, block: Any, request: Any, way: str) -> float:
        wanted, span = self._radio.center_freq, block.get_freq_range(0)
        result = block.set_center_freq(request, 0)
        if abs((actual := block.get_center_freq(0)) - wanted) > _FREQUENCY_TOLERANCE_HZ:
            inside = span.start() <= wanted <= span.stop()
            raise BadInput(
                f"radio.center_freq: {self._name} cannot {way} on {wanted / 1e6:g} MHz, and "
                f"offers {actual / 1e6:g}; it covers {span.start() / 1e6:g} to "
                f"{span.stop() / 1e6:g} MHz" + ("; lower radio.usrp.lo_offset" if inside else "")
            )
        return float(actual - result.actual_rf_freq)

    def _set_gain(self, block: Any, wanted: float, key: str) -> float:
        span = block.get_gain_range(0)
        if not span.start() <= wanted <= span.stop():
            raise BadInput(
                f"radio.{self.role}.{key}: {self._name} cannot do {wanted:g} dB; "
                f"choose from {span.start():g} to {span.stop():g}"
            )
        return self._apply_gain(block, wanted)

    def _apply_gain(self, block: Any, wanted: float) -> float:
        span = block.get_gain_range(0)
        if block is self.sink and span.step():  # UHD would round to the nearest, past the ceiling
            wanted -= (wanted - span.start() + 1e-9) % span.step() - 1e-9
        block.set_gain(float(wanted), 0)
        return float(block.get_gain(0))

    def _narrow_receiver(self) -> None:
        """Only the receiver: a narrow transmit filter has been seen to raise the LO's leakage."""
        usrp = self._radio.usrp
        if usrp.rx_bandwidth is not None:
            # The analogue filter is centred on the LO, so it must reach the signal's far edge.
            needed = _FILTER_MARGIN * (2 * abs(usrp.lo_offset) + self._radio.sample_rate)
            self.source.set_bandwidth(max(usrp.rx_bandwidth, needed), 0)

    def _mind_the_lo(self) -> None:
        """At the centre its leakage meets an empty subcarrier; elsewhere in the band, data."""
        rate = self._radio.sample_rate
        if 0 < abs(self._radio.usrp.lo_offset) < rate / 2:
            self._say(
                "the LO's leakage lies in the signal's band, and can stop the link: raise "
                f"radio.usrp.lo_offset to {_LEAST_LO_OFFSET * rate / 1e6:.3g} MHz, or set it to 0"
            )

    def _wait_for_oscillators(self) -> list[str]:
        ways = {"receive": self.source, "transmit": self.sink}
        sensed = {
            way: each for way, each in ways.items() if "lo_locked" in each.get_sensor_names(0)
        }

        def fault() -> str | None:
            loose = [
                w for w, each in sensed.items() if not each.get_sensor("lo_locked", 0).to_bool()
            ]
            cure = "check the reference and the daughterboard"
            return f"the {loose[0]} LO is not locked: {cure}" if loose else None

        self._wait_out(fault)
        return [f"{way} lo_locked" for way in sensed]
