"""Tests of the UHD back end, with the real gr-uhd blocks on the virtual USRP."""

import itertools
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest
import zmq
from commands import PNC, pnc_json, sets
from in_process import pnc

from gr_pnc.air.network import wire
from gr_pnc.air.network.wire import Kind, Message
from gr_pnc.apps.measure import diagnostics
from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps
from gr_pnc.blocks.radio import latency_probe
from gr_pnc.blocks.radio.usrp import Usrp
from gr_pnc.blocks.radio.usrp_radio import UsrpRadio
from gr_pnc.blocks.runtime import pdu, supervision
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.config import load
from gr_pnc.config.loading import packaged
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.phy.ofdm import PEAK
from gr_pnc.roles import ROLES

VIRTUAL = ["radio.backend=uhd", "radio.usrp.args=type=virtual", "radio.usrp.lock_s=0.1"]
RIGS = [name for name in packaged() if load(name).radio.backend == "uhd"]
TIMEOUT_S = 60


def usrp_with(*overrides):
    """Open the robot's virtual USRP with these overrides, and without a channel emulator."""
    return Usrp(load(None, [*VIRTUAL, *overrides]).radio, "robot", print, on_air=False)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class SampleCollector(SampleSink):
    """A sink that keeps each received sample in `received`, under its time in samples."""

    def __init__(self, config):
        super().__init__("SampleCollector", config, ())
        self.received = {}

    def take(self, time, samples):
        self.received |= dict(enumerate(samples.tolist(), time))


class Bench:
    """The relay's radio, with the test acting as the channel emulator."""

    def __init__(self, socket, config):
        self._socket = socket
        with supervision.supervised() as self.supervisor:
            self.usrp = Usrp(config.radio, "relay", print)
            self.radio = UsrpRadio(config, self.usrp)
            self.collector = SampleCollector(config)

    def next_of(self, kind):
        """Return the radio's next message of this kind, and skip all others."""
        while True:
            assert self._socket.poll(1000 * TIMEOUT_S)
            identity, frame = self._socket.recv_multipart()
            if (message := wire.parse(frame)).kind is Kind.HELLO:
                self._node = identity, message.token
            if message.kind is kind:
                return message

    def tell(self, kind, time, body=b""):
        """Send a message to the radio, as the channel emulator would."""
        identity, token = self._node
        self._socket.send_multipart((identity, Message(kind, "relay", token, time, 0, body).pack()))

    def send(self, start, samples):
        """Ask the radio to transmit a burst that begins at the sample time `start`."""
        feed = self.radio._feed.to_basic_block()
        feed._post(pdu.symbol("in"), pdu.make(samples, start=start))


@contextmanager
def bench(folder, *overrides):
    """Yield a running `Bench` whose radio has joined. Afterwards, assert that no block failed."""
    from gnuradio import gr

    address = f"ipc://{folder}/air"
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind(address)
        test_bench = Bench(socket, load(None, [*VIRTUAL, f"radio.address={address}", *overrides]))
        top = gr.top_block()
        top.connect(test_bench.radio, test_bench.collector)
        top.start()
        try:
            test_bench.next_of(Kind.HELLO)
            test_bench.tell(Kind.WELCOME, 0, wire.WELCOME_BODY.pack(1))
            yield test_bench
        finally:
            top.stop()
            top.wait()
    assert test_bench.supervisor.error is None


@pytest.fixture
def folder(tmp_path_factory):
    """Return a temporary folder whose path is short enough for a Unix socket."""
    return tmp_path_factory.mktemp("u")


@pytest.mark.parametrize(
    ("setting", "steady"),
    [("lo_offset=0", True), ("lo_offset=5M", True), ("dsp_restarts=false", False)],
)
@pytest.mark.parametrize("origin", [0, 3_600_000_000_000_000])
def test_bursts_start_on_the_exact_sample_with_a_constant_carrier_phase(
    folder, origin, setting, steady
):
    samples = 0.3 * np.exp(1j * np.arange(5000) ** 2).astype(np.complex64)
    phases = []
    with bench(folder, f"radio.usrp.{setting}", "radio.usrp.pad_us=10") as air:
        assert abs(air.usrp.dsp_hz) > 1000
        for start in (100_001, 120_777, 2_000_000, 120_000_013):
            start += origin
            air.send(start, samples)
            burst = air.next_of(Kind.BURST)
            assert burst.time == start - 20
            assert np.flatnonzero(burst.samples).tolist() == list(range(20, 5020))
            rotation = burst.samples[20:5020] / samples
            assert np.allclose(rotation, rotation[0], atol=1e-4)
            phases.append(rotation[0])
    assert np.allclose(phases, phases[0], atol=2e-3) == steady


def test_a_burst_that_is_too_strong_is_limited(folder):
    with bench(folder) as air:
        air.send(1000, np.array([3 + 4j, np.nan, 0.1], np.complex64))
        magnitudes = np.abs(air.next_of(Kind.BURST).samples)
    assert magnitudes[magnitudes > 0] == pytest.approx([PEAK, 0.1])


def test_faults_are_counted_and_samples_keep_their_times(folder):
    faults = "radio.relay.args=overflow_every=20,underflow_every=2"
    with bench(folder, faults) as air:
        for start in range(500, 100_500, 2000):
            air.tell(Kind.SAMPLES, start, wire.body_of(np.arange(start, start + 2000) / 2**20))
        for start in (200_000, 300_000):
            air.send(start, np.full(100, 0.1, np.complex64))
            air.next_of(Kind.BURST)
        air.tell(Kind.LATE, 200_000)
        counts = {"late_bursts": 1, "overflows": 2, "underflows": 1}
        wait_until(
            lambda: air.radio.watch.counts == counts and len(air.collector.received) == 96_000
        )
    times, samples = zip(*air.collector.received.items(), strict=True)
    assert np.allclose(np.abs(samples) * 2**20, times, atol=0.1)
    assert 500 + 19 * 2000 not in times


def feed_until(air, start, condition):
    """Stream zeros to the radio from the sample time `start`, until `condition` holds."""
    times = itertools.count(start, 1000)
    wait_until(lambda: air.tell(Kind.SAMPLES, next(times), bytes(8000)) or condition())


@pytest.mark.parametrize("step_s", [-100, 100])
def test_bursts_follow_a_clock_that_steps_without_an_error_report(folder, step_s):
    old = 400_000_000
    new = old + step_s * 2_000_000
    with bench(folder, "link.cycle_ms=1") as air:
        feed_until(air, old, lambda: air.collector.received)
        air.send(old + 100_000, np.full(100, 0.1, np.complex64))
        air.next_of(Kind.BURST)
        feed_until(
            air,
            new,
            lambda: (
                max(air.collector.received) > old + 2_000_000
                and (step_s > 0 or min(air.collector.received) < old)
            ),
        )
        air.send(max(air.collector.received) + 100_000, np.full(100, 0.1, np.complex64))
        assert 0 < air.next_of(Kind.BURST).time - new < 10_000_000


def test_an_x310_sends_the_rest_of_a_late_burst_and_it_is_counted_once(folder):
    with bench(folder, "radio.relay.args=model=x310") as air:
        air.send(10_000, np.full(9000, 0.1, np.complex64))
        whole = air.next_of(Kind.BURST)
        air.tell(Kind.SAMPLES, whole.time, bytes(8))
        air.tell(Kind.LATE, whole.time)
        rest = air.next_of(Kind.BURST)
        assert np.array_equal(rest.samples, whole.samples[rest.time - whole.time :])
        wait_until(lambda: air.radio.watch.reports == (rest.time - whole.time) // 364 > 10)
        assert air.radio.watch.counts["late_bursts"] == 1


def test_an_x310_loses_50_ms_after_an_overflow_and_resumes_with_another_sampling_offset(folder):
    keys = "radio.relay.args=model=x310,overflow_every=30,seed=1", "link.cycle_ms=1"
    with bench(folder, *keys) as air:
        assert wire.RADIO.unpack(air.next_of(Kind.RADIO).body) == (0, 0, 0)
        air.tell(Kind.SAMPLES, 0, wire.body_of(np.full(170_000, 0.1)))
        assert 0 < abs(wire.RADIO.unpack(air.next_of(Kind.RADIO).body)[2]) <= 0.5
        wait_until(lambda: len(air.collector.received) == 68_000)
    received = air.collector.received
    assert min(time for time in received if time >= 58_000) == 160_000
    assert abs(received[160_000] / received[0] - 1) > 0.05


def test_gains_reach_the_emulator_and_the_transmit_gain_is_never_rounded_up(folder):
    with bench(folder) as air:
        air.next_of(Kind.RADIO)
        air.usrp.set_gains(10.4, 20)
        air.next_of(Kind.RADIO)
        assert wire.RADIO.unpack(air.next_of(Kind.RADIO).body) == (10, 20, 0)


@pytest.mark.parametrize(("offset", "width"), [("2.5M", 10e6), ("9M", 25e6)])
def test_only_the_receive_filter_is_narrowed_and_it_still_passes_the_signal(offset, width):
    keys = "radio.robot.args=model=b200", "radio.usrp.rx_bandwidth=10M"
    usrp = usrp_with(*keys, f"radio.usrp.lo_offset={offset}")
    assert (usrp.source.get_bandwidth(0), usrp.sink.get_bandwidth(0)) == (width, 56e6)


@pytest.mark.parametrize(("offset", "warned"), [("0", False), ("-5M", True), ("12M", False)])
def test_an_lo_inside_the_band_gives_a_warning_with_the_remedy(capsys, offset, warned):
    usrp_with("radio.sample_rate=20M", f"radio.usrp.lo_offset={offset}")
    assert ("raise radio.usrp.lo_offset to 12 MHz" in capsys.readouterr().out) == warned


@pytest.mark.parametrize(
    ("overrides", "error", "expected_text"),
    [
        (["radio.sample_rate=3M"], BadInput, "sample_rate.*cannot do 3000000 S/s.*3030303"),
        (["radio.center_freq=5.8G"], BadInput, "center_freq.*5800 MHz.*covers 380 to 4420"),
        (["radio.robot.tx_gain_db=60"], BadInput, "tx_gain_db.*from 0 to 31.5"),
        (["radio.usrp.rx_antenna=RX1"], BadInput, "rx_antenna.*no RX1; it has RX2, TX/RX"),
        (["radio.usrp.subdev=B:0"], RunFailed, "subdev B:0"),
        (
            ["radio.usrp.clock_source=external", "radio.robot.args=reference=absent"],
            RunFailed,
            "external reference is not locked.*10 MHz cable",
        ),
    ],
)
def test_a_setting_that_the_device_does_not_support_is_reported(overrides, error, expected_text):
    with pytest.raises(error, match=expected_text):
        usrp_with(*overrides)


def test_a_missing_device_is_reported():
    """UHD's device discovery broadcasts, so the test runs in its own network namespace."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("this host gives no network namespace")
    command = ["unshare", "-rn", PNC, "run", "relay", "b200"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 1
    assert "no USRP found for the relay with type=b200" in done.stderr


def test_only_the_rigs_configs_use_real_radios():
    assert sorted(RIGS) == [f"{m}{r}" for m in ("b200", "n210", "x310") for r in ("", "_10mhz")]


@pytest.mark.parametrize("name", RIGS)
def test_each_rig_config_suits_its_usrp_model(name):
    radio = load(name).radio
    assert len({str(radio.device_args(role)) for role in ROLES}) == len(ROLES)
    usrp = Usrp(on_virtual_usrps(load(name)).radio, "relay", print, on_air=False)
    assert f"virtual {name[:4]}" in usrp.describe()
    assert ("ref_locked" in usrp.locks) == name.endswith("10mhz")


def test_files_arrive_over_virtual_usrps_despite_late_bursts_and_overflows(tmp_path):
    random = np.random.default_rng(4)
    for name, size in (("orders", 30_000), ("telemetry", 10_000)):
        (tmp_path / name).write_bytes(random.bytes(size))
    report = pnc_json(
        *("loopback", "ideal", "--radio", "virtual-usrp"),
        *("--controller-in", "orders", "--robot-out", "at-robot"),
        *("--robot-in", "telemetry", "--controller-out", "at-controller"),
        *sets("radio.usrp.args=type=virtual,model=b200,late_every=23,overflow_every=250"),
        # A stall of the host for 0.2 s does no harm, and a longer one only causes retransmissions.
        *sets("link.lead_ms=20", "air.speed=0.08", "radio.guard_us=200"),
        cwd=tmp_path,
    )
    assert (tmp_path / "at-robot").read_bytes() == (tmp_path / "orders").read_bytes()
    assert (tmp_path / "at-controller").read_bytes() == (tmp_path / "telemetry").read_bytes()
    assert report["late_bursts"] >= 3
    assert report["overflows"] >= 3


def test_doctor_passes_this_installation():
    checks = {check["name"]: check["state"] for check in pnc("doctor", "--json").json["checks"]}
    assert {checks[name] for name in ("GNU Radio", "NumPy", "UHD", "GRC path", "Qt")} == {"ok"}


def test_the_latency_probe_skips_lead_times_that_are_too_short(monkeypatch):
    """The first two lead times are too short on any host. The last suffices on a very busy one."""
    monkeypatch.setattr(latency_probe, "LEAD_TIMES_MS", (2, 8, 3000))
    monkeypatch.setattr(latency_probe, "BURSTS", 20)
    config = load(None, [*VIRTUAL, "radio.robot.args=latency_ms=10"])
    usrp = Usrp(config.radio, "robot", print, on_air=False)
    policy = os.sched_getscheduler(0)
    assert latency_probe.min_lead_time_ms(config, usrp) == 3000
    assert os.sched_getscheduler(0) == policy


def test_doctor_advises_a_longer_lead_time_for_a_slow_path(monkeypatch):
    monkeypatch.setattr(latency_probe, "min_lead_time_ms", lambda *_: 12)
    monkeypatch.setattr(diagnostics, "cycle_work_ms", lambda _: 2.0)
    outcome = pnc("doctor", "--role", "robot", "--json", *sets(*VIRTUAL))
    assert outcome.code == 1
    report = json.loads(outcome.stdout)
    assert report["checks"][-1]["state"] == "failed"
    assert f"set link.lead_ms to {report['advised_lead_ms']}" in report["checks"][-1]["text"]
    assert report["advised_lead_ms"] == 23


def test_doctor_gives_the_remedy_for_an_unlocked_reference():
    unlocked = sets(*VIRTUAL, "radio.robot.args=reference=absent", "radio.usrp.clock_source=gpsdo")
    outcome = pnc("doctor", "--role", "robot", *unlocked)
    assert outcome.code == 1
    assert "check the GPS antenna" in outcome.stdout
