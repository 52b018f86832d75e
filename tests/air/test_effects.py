"""Each effect of the channel emulator, compared with its closed form."""

import numpy as np
import pytest
from scipy import special, stats

from gr_pnc.air.channel.medium import Medium, crystal_of
from gr_pnc.air.channel.multipath import Multipath
from gr_pnc.air.channel.noise import add_noise
from gr_pnc.air.radio.front_end import FrontEnd
from gr_pnc.config import load
from gr_pnc.config.air import Node, Robot

RATE = 2e6
CARRIER = 2.45e9
AMPLITUDE = 0.18
QUIET = ["air.robot.snr_db=120", "air.controller.snr_db=120", "air.robot.delay_ns=0"]
PERFECT = {"ripple_db": 0, "dc_offset_db": -200, "iq_gain_db": 0, "iq_phase_deg": 0}


def tone(turns_per_sample, count):
    return AMPLITUDE * np.exp(2j * np.pi * turns_per_sample * np.arange(count))


def send_and_receive(samples, *overrides, sender="robot", receiver="relay", base=QUIET):
    """Send a burst, and return what is received from the true time at which it leaves.

    Also return the fraction of a sample by which that time follows the first received sample.
    """
    medium = Medium(load("ideal", [*base, *overrides]))
    start = int(medium.crystals[sender].local(1000))
    medium.send(sender, start, samples)
    arrival = medium.crystals[receiver].local(medium.crystals[sender].true(start))
    return medium.receive(receiver, int(arrival), int(arrival) + len(samples)), arrival % 1


def frequency_of(samples):
    """Return a tone's frequency in turns per sample, from the slope of its phase."""
    inner = samples[500:-500].astype(complex)
    return np.polyfit(np.arange(len(inner)), np.unwrap(np.angle(inner)), 1)[0] / (2 * np.pi)


def response(frequencies, *overrides, **direction):
    """Return the link's complex gain at each frequency, in turns per sample."""
    gains = []
    for frequency in frequencies:
        received, late = send_and_receive(tone(frequency, 600), *overrides, **direction)
        rotation = np.exp(2j * np.pi * frequency * late)
        gains.append(np.mean((received / tone(frequency, 600))[100:500]) * rotation)
    return np.array(gains)


@pytest.mark.parametrize("ppm", [-10, 2])
def test_one_crystal_moves_both_the_carrier_and_the_sample_clock(ppm):
    low, high = (
        frequency_of(send_and_receive(tone(f, 200_000), f"air.robot.ppm={ppm}")[0])
        for f in (-0.25, 0.25)
    )
    assert (low + high) / 2 * RATE == pytest.approx(ppm * 1e-6 * CARRIER, rel=1e-4)
    assert (high - low) / 0.5 - 1 == pytest.approx(ppm * 1e-6, rel=0.01)


def test_drift_varies_the_frequency_error_by_its_amplitude():
    crystal = crystal_of(load("ideal", ["air.robot.ppm=3", "air.robot.drift_ppm=0.5"]), "robot")
    true = np.linspace(0, 60 * RATE, 601)
    ppm = (np.diff(crystal.local(true)) / np.diff(true) - 1) * 1e6
    assert (ppm.min(), ppm.max()) == pytest.approx((2.5, 3.5), abs=1e-3)
    assert crystal.true(crystal.local(true)) == pytest.approx(true, abs=1e-4)


@pytest.mark.parametrize("milliseconds", [1, 4])
def test_phase_noise_is_a_wiener_process(milliseconds):
    received, _ = send_and_receive(tone(0, 3_000_000), "air.robot.phase_noise_deg=4")
    phase = np.unwrap(np.angle(received[500:-500:100]))
    lag = 20 * milliseconds
    wander = np.degrees(np.std(phase[lag:] - phase[:-lag]))
    assert wander == pytest.approx(4 * milliseconds**0.5, rel=0.1)


def test_a_fractional_delay_is_a_linear_phase():
    frequencies = np.linspace(-0.4, 0.4, 9)
    ratio = response(frequencies, "air.robot.delay_ns=830") / response(frequencies)
    assert ratio == pytest.approx(np.exp(-2j * np.pi * frequencies * 830e-9 * RATE), abs=0.02)


def test_multipath_is_reciprocal_and_the_front_ends_are_not():
    frequencies = np.linspace(-0.4, 0.4, 9)
    back = {"sender": "relay", "receiver": "robot"}
    echoes = ["air.robot.delay_spread_ns=300", "air.robot.rician_k_db=0"]
    up = response(frequencies, *echoes)
    down = response(frequencies, *echoes, **back)
    assert np.ptp(np.abs(up)) > 0.2 * np.abs(up).mean()
    assert up / up[4] == pytest.approx(down / down[4], abs=0.03)
    rippled = [*echoes, "air.robot.ripple_db=2", "air.relay.ripple_db=2"]
    ratio = np.abs(response(frequencies, *rippled) / response(frequencies, *rippled, **back))
    assert np.ptp(ratio) > 0.05


def test_multipath_has_the_configured_delay_spread_and_k_factor_and_clarkes_spectrum():
    link = Robot(delay_spread_ns=300, rician_k_db=3, doppler_hz=8)
    lags = np.array([0, 0.02, 0.048, 0.08])
    draws = [Multipath(link, RATE, np.random.default_rng(seed)) for seed in range(1500)]
    gains = np.array([draw.gains(lags * RATE) for draw in draws])
    delays = draws[0].delays / RATE
    powers = np.mean(np.abs(gains) ** 2, axis=(0, 1))
    k_factor = 10**0.3
    assert powers.sum() == pytest.approx(1, abs=0.04)
    powers[0] -= k_factor / (k_factor + 1)
    assert np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(300e-9, rel=0.06)
    echoes = gains[:, :, 1:]
    correlation = np.mean(echoes * echoes[:, :1].conj(), axis=(0, 2))
    assert correlation / correlation[0] == pytest.approx(special.j0(2 * np.pi * 8 * lags), abs=0.05)


@pytest.mark.parametrize(("sender", "receiver"), [("robot", "relay"), ("relay", "robot")])
def test_snr_is_per_sample_at_full_amplitude_in_both_directions(sender, receiver):
    received, _ = send_and_receive(
        tone(0, 40_000), "air.robot.snr_db=13", sender=sender, receiver=receiver, base=[]
    )
    received = received[500:-500]
    assert 10 * np.log10(abs(received.mean()) ** 2 / received.var()) == pytest.approx(13, abs=0.15)


def test_noise_is_white_gaussian_and_does_not_depend_on_the_block_boundaries():
    whole, cut = np.zeros((2, 100_000), np.complex64)
    add_noise(whole, 2.0, 1, 0)
    for time, piece in zip((0, 128, 30_080), np.split(cut, [128, 30_080]), strict=True):
        add_noise(piece, 2.0, 1, time)
    assert np.array_equal(whole, cut)
    assert stats.kstest(whole.view(np.float32), "norm").pvalue > 0.001
    assert abs(np.mean(whole[1:] * whole[:-1].conj())) < 0.03
    assert abs(np.mean(whole**2)) < 0.03


def distorted(samples, **keys):
    samples = samples.astype(np.complex64)
    node = Node(**PERFECT | {"converter_bits": 24} | keys)
    FrontEnd(node, np.random.default_rng(0)).distort(samples)
    return samples


def test_iq_imbalance_makes_the_textbook_image():
    spectrum = np.abs(np.fft.fft(distorted(tone(1 / 8, 64), iq_gain_db=1, iq_phase_deg=5))) ** 2
    gain = 10 ** (1 / 20)
    cosine = np.cos(np.radians(5))
    image = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert spectrum[-8] / spectrum[8] == pytest.approx(image, rel=1e-3)


def test_dc_offset_clipping_and_quantisation_have_their_configured_sizes():
    assert np.abs(distorted(np.zeros(4), dc_offset_db=-20)) == pytest.approx(0.1, rel=1e-4)
    assert distorted(np.array([3 - 0.5j, -2 + 9j])) == pytest.approx([1 - 0.5j, -1 + 1j])
    clean = np.random.default_rng(0).uniform(-0.9, 0.9, 100_000).view(complex)
    error = distorted(clean, converter_bits=6) - clean
    assert np.mean(error.real**2) == pytest.approx((2 / 2**6) ** 2 / 12, rel=0.03)


@pytest.mark.parametrize(
    ("event", "during", "after"),
    [
        ("kind: outage, duration_ms: 10", 0, 1),
        ("kind: phase_jump, phase_deg: 90", 1j, 1j),
        ("kind: gain_step, gain_db: -20", 0.1, 0.1),
    ],
)
def test_a_scripted_event_comes_at_its_time(event, during, after):
    received, _ = send_and_receive(tone(0, 60_000), f"air.events=[{{at_s: 0.01, {event}}}]")
    ratios = received[[18_000, 20_000, 38_000, 40_000]] / received[5000]
    assert ratios == pytest.approx([1, during, during, after], abs=1e-3)


def test_end_nodes_never_receive_each_other_and_a_node_is_half_duplex():
    assert np.abs(send_and_receive(tone(0, 2000), receiver="controller")[0]).max() < 1e-5
    medium = Medium(load("ideal", QUIET))
    robot, relay = (int(medium.crystals[role].local(0)) for role in ("robot", "relay"))
    medium.send("robot", robot, tone(0, 3000))
    medium.send("relay", relay + 1000, tone(0, 1000))
    received = np.abs(medium.receive("relay", relay, relay + 3000))
    assert received[1000:2000].max() < 1e-5 < 0.01 < received[100:1000].min()
