import numpy as np
import pytest

from gr_pnc.phy import channel_estimation, downlink, ofdm, uplink
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import PEAK, Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.sync import PacketDetector

SHAPE = Numerology()
USED, CELLS, ROW, SUBCARRIERS = 52, 48, 80, SHAPE.subcarriers
GRID = known_cells("any", 6, USED).copy()
DOWN, UP = downlink.DownlinkBurst(SHAPE), uplink.UplinkBurst(SHAPE)


def find_relay(samples):
    return DOWN.find(PacketDetector(SHAPE, DOWN.training, DOWN.head_symbols), samples)


def noise(rng, count, power):
    return (rng.normal(0, (power / 2) ** 0.5, 2 * count).view(complex)).astype(np.complex64)


def test_modulation_is_the_sum_of_its_subcarriers_on_any_clock():
    timing = Timing(100.3, 2e-5, 0.05, 1.0)
    first, samples = ofdm.modulate(SHAPE, GRID, timing, 0.1)
    elapsed = first + np.arange(len(samples)) - timing.start
    rows = np.arange(len(samples)) // ROW
    within = elapsed - rows * ROW * (1 + timing.sfo) - 16
    tones = np.exp(2j * np.pi * np.outer(within, SUBCARRIERS) / 64)
    carrier = np.exp(1j * (timing.phase + timing.cfo * elapsed))
    assert samples == pytest.approx(
        0.1 * (GRID[rows] * tones).sum(1) * carrier / USED**0.5, abs=1e-5
    )
    back = ofdm.demodulate(SHAPE, samples, timing._replace(start=timing.start - first), len(GRID))
    assert back == pytest.approx(0.1 * GRID, abs=1e-5)


def test_no_sample_passes_the_peak():
    assert (
        np.abs(ofdm.modulate(SHAPE, np.ones_like(GRID), Timing(0), 0.25)[1]).max() <= PEAK * 1.0001
    )


@pytest.mark.parametrize("cfo_hz", [-98e3, -25e3, 0, 4.9e3, 70e3])
def test_the_relay_is_found_at_an_unknown_time_and_carrier(cfo_hz):
    rng = np.random.default_rng(3)
    header, start = rng.bytes(downlink.HEADER_BYTES), rng.uniform(100, 3000)
    sent = Timing(start, 0, 2 * np.pi * cfo_hz / 2e6, 2.0)
    first, burst = ofdm.modulate(SHAPE, DOWN.build(header, GRID[0, :CELLS], 12), sent, 0.1)
    samples = noise(rng, 5000, 0.1**2 / 10)
    samples[first : first + len(burst)] += burst
    timing, head = find_relay(samples)
    assert head.header == header
    assert timing.start == pytest.approx(start, abs=0.05)
    assert timing.cfo * 2e6 / (2 * np.pi) == pytest.approx(cfo_hz, abs=100)
    assert 10 * np.log10(head.snr) == pytest.approx(10 + 10 * np.log10(64 / USED), abs=1)


def test_noise_and_a_steady_tone_are_not_the_relay():
    rng = np.random.default_rng(4)
    for size in (0, 0.1, 10):
        tone = (size * np.exp(0.3j * np.arange(20_000))).astype(np.complex64)
        assert find_relay(noise(rng, 20_000, 0.01) + tone) is None


def test_the_relay_measures_each_end_in_the_shared_burst():
    rng = np.random.default_rng(5)
    truth = {"robot": (0.5, 0.7, -21.5), "controller": (1.0, -2.0, 3.25)}
    samples = noise(rng, 1000, 1e-6)
    for end, (gain, phase, late) in truth.items():
        grid = UP.build(end, b"abcd", 9, 0)
        first, burst = ofdm.modulate(SHAPE, grid, Timing(100 + late, phase=phase), 0.1 * gain)
        samples[first : first + len(burst)] += burst
        control = UP.read_control(end, 9, samples, 100, 50)
        assert control.header == b"abcd"
        assert control.response.gain == pytest.approx(0.1 * gain, rel=0.08)
        assert channel_estimation.wrap(control.response.phase - phase) == pytest.approx(0, abs=0.05)
        assert control.response.delay == pytest.approx(late, abs=0.05)
        assert UP.read_control(end, 10, samples, 100, 50) is None
