"""OFDM, packet detection, ranging and the equaliser, against signals made by their formulas."""

import numpy as np
import pytest

from gr_pnc.phy import downlink, ofdm
from gr_pnc.phy.downlink import DownlinkBurst
from gr_pnc.phy.estimation.channel import wrap
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import PEAK, Timing
from gr_pnc.phy.sequences import known_cells
from gr_pnc.phy.uplink import UplinkBurst

SHAPE = Numerology()
SHAPES = [SHAPE, Numerology(64, 32), Numerology(128, 4), Numerology(256, 40)]
DOWN, UP = DownlinkBurst(SHAPE, True), UplinkBurst(SHAPE, True)
HEADER = bytes(range(downlink.HEADER_BYTES))


def noise(rng, count, power):
    return (rng.normal(0, (power / 2) ** 0.5, 2 * count).view(complex)).astype(np.complex64)


def add(samples, shape, grid, timing, amplitude=0.1):
    first, burst = ofdm.modulate(shape, grid, timing, amplitude)
    samples[first : first + len(burst)] += burst


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_modulation_is_the_sum_of_its_subcarriers_on_any_clock(shape):
    timing, grid = Timing(100.3, 2e-5, 0.05, 1.0), known_cells("any", 6, shape.used).copy()
    first, samples = ofdm.modulate(shape, grid, timing, 0.1)
    elapsed = first + np.arange(len(samples)) - timing.start
    symbols = np.arange(len(samples)) // shape.symbol_samples
    within = elapsed - symbols * shape.symbol_samples * (1 + timing.sfo) - shape.prefix
    tones = np.exp(2j * np.pi * np.outer(within, shape.subcarriers) / shape.fft_size)
    carrier = np.exp(1j * (timing.phase + timing.cfo * elapsed))
    expected = 0.1 * (grid[symbols] * tones).sum(1) * carrier / shape.used**0.5
    assert samples == pytest.approx(expected, abs=1e-5)
    back = ofdm.demodulate(shape, samples, timing._replace(start=timing.start - first), len(grid))
    assert back == pytest.approx(0.1 * grid, abs=1e-5)


def test_no_sample_passes_the_peak():
    samples = ofdm.modulate(SHAPE, np.ones((6, 52), np.complex64), Timing(0), 0.25)[1]
    assert np.abs(samples).max() == pytest.approx(PEAK, rel=1e-4)


@pytest.mark.parametrize("shape", [SHAPE, SHAPES[-1]], ids=str)
@pytest.mark.parametrize("cfo_hz", [-98e3, -25e3, 0, 4.9e3, 70e3])
def test_the_relay_is_found_at_an_unknown_time_and_carrier(cfo_hz, shape):
    rng, burst = np.random.default_rng(3), DownlinkBurst(shape, True)
    sent = Timing(rng.uniform(100, 3000), 0, 2 * np.pi * cfo_hz / 2e6, 2.0)
    samples = noise(rng, 8000, 0.1**2 / 10)
    add(samples, shape, burst.build(HEADER, b"x", 0, samples[:0], burst.overhead + 1, 1), sent)
    timing, head = burst.find(samples)
    assert head.header == HEADER
    assert timing.start == pytest.approx(sent.start, abs=0.05)
    assert timing.cfo * 2e6 / (2 * np.pi) == pytest.approx(cfo_hz, abs=400)
    assert 10 * np.log10(head.snr) == pytest.approx(10 + 10 * np.log10(16 / 13), abs=1.5)


def test_noise_and_a_steady_tone_are_not_the_relay():
    rng = np.random.default_rng(4)
    for size in (0, 0.1, 10):
        tone = (size * np.exp(0.3j * np.arange(20_000))).astype(np.complex64)
        assert DOWN.find(noise(rng, 20_000, 0.01) + tone) is None


def test_the_relay_measures_each_end_in_the_shared_burst():
    truth = {"robot": (0.5, 0.7, -21.5), "controller": (1.0, -2.0, 3.25)}
    samples = noise(np.random.default_rng(5), 1000, 1e-6)
    for end, (gain, phase, late) in truth.items():
        grid = UP.build(end, b"abcdefghi", 9, 0)
        add(samples, SHAPE, grid, Timing(100 + late, phase=phase), 0.1 * gain)
        control = UP.search(end, 9, samples, 100, 50)
        assert control.header == b"abcdefghi"
        assert control.response.gain == pytest.approx(0.1 * gain, rel=0.08)
        assert wrap(control.response.phase - phase) == pytest.approx(0, abs=0.05)
        assert control.response.delay == pytest.approx(late, abs=0.05)
        assert UP.search(end, 10, samples, 100, 50) is None


@pytest.mark.parametrize("late", [0, 57.3, 128, 235])
def test_a_late_ranging_probe_is_measured_and_spares_the_other_end(late):
    samples = noise(np.random.default_rng(6), 1200, 1e-5)
    add(samples, SHAPE, UP.build("controller", b"abcdefghi", 9, 0), Timing(200), 0.18)
    add(samples, SHAPE, UP.probe("robot"), Timing(200 + late), 0.01)
    probe = UP.search("robot", 9, samples, 200, 200)
    assert probe.header is None
    assert probe.response.delay == pytest.approx(late, abs=0.1)
    control = UP.read_control("controller", 9, *UP.demodulate_control(samples, 200))
    assert control.noise == pytest.approx(1e-5 * 13 / 16, rel=0.4)


def through_fading(doppler_hz, snr_db, hit=slice(0)):
    """A downlink of 160 symbols over two paths, and the true channel at each payload cell."""
    rng, symbols = np.random.default_rng(7), 160
    payload = known_cells("payload", symbols - DOWN.overhead, 48).ravel().copy()
    grid = DOWN.build(HEADER, b"x", 5, payload, symbols, 1)
    turns = 2j * np.pi * doppler_hz * 40e-6 * np.arange(symbols)[:, None]
    echo = 0.3 * np.exp(-0.8 * turns - 2j * np.pi * 0.4 * SHAPE.subcarriers / 64)
    channel = np.exp(turns) + echo
    samples = noise(rng, 80 * symbols, 0.1**2 * 16 / 13 / 10 ** (snr_db / 10))
    samples[hit] += noise(rng, len(samples[hit]), 0.1)
    add(samples, SHAPE, (grid * channel).astype(np.complex64), Timing(0))
    heard = ofdm.demodulate_with_noise(SHAPE, samples, Timing(0), symbols)
    return heard, 0.1 * channel[DOWN.head_symbols : -2, SHAPE.data].ravel(), payload


@pytest.mark.parametrize(("doppler_hz", "below_noise_db"), [(0, 10), (40, 6), (113, 3)])
def test_the_equaliser_follows_a_fading_channel_and_reads_its_snr(doppler_hz, below_noise_db):
    heard, truth, payload = through_fading(doppler_hz, 25)
    body = DOWN.read_body(*heard, DOWN.read_head(*heard), 1)
    weights = np.abs(body.cells / ofdm.data_cells(heard[0][DOWN.head_symbols : -2], SHAPE.data))
    error = np.mean(np.abs(body.gains / weights - truth) ** 2) / 0.1**2
    assert 10 * np.log10(error) < -25 - below_noise_db
    assert np.mean(np.abs(body.cells - body.gains * payload) ** 2) == pytest.approx(
        body.noise, rel=0.3
    )
    true_snr_db = 25 + 10 * np.log10(np.mean(np.abs(truth.reshape(4, -1) / 0.1) ** 2, axis=1))
    assert 10 * np.log10(body.snr) == pytest.approx(true_snr_db, abs=1.5)


def test_a_hit_on_the_header_costs_only_the_symbols_that_it_met():
    heard, _, payload = through_fading(0, 25, hit=slice(0, 2000))
    assert DOWN.read_head(*heard) is None
    assert (DOWN.read_trailer(*heard, 5), DOWN.read_trailer(*heard, 6)) == (b"x", None)
    body = DOWN.read_body(*heard, None, 1)
    errors = (np.abs(body.cells - body.gains * payload) ** 2 / body.noise).reshape(-1, 48)
    trust = np.abs(body.gains).reshape(-1, 48).mean(axis=1)
    assert errors[:15].mean() == pytest.approx(1, abs=0.4)
    assert errors[17:].mean() == pytest.approx(1, abs=0.4)
    assert trust[:15].max() < 0.05 * trust[17:].min()
