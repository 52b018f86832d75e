"""OFDM, packet detection, ranging and the equaliser, on signals with known parameters."""

import numpy as np
import pytest

from gr_pnc.phy import downlink, ofdm
from gr_pnc.phy.downlink import DownlinkBurst
from gr_pnc.phy.estimation.channel import wrap
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import PEAK, Timing
from gr_pnc.phy.sequences import qpsk_sequence
from gr_pnc.phy.uplink import UplinkBurst

NUMEROLOGY = Numerology()
NUMEROLOGIES = [NUMEROLOGY, Numerology(64, 32), Numerology(128, 4), Numerology(256, 40)]
DOWNLINK = DownlinkBurst(NUMEROLOGY, True)
UPLINK = UplinkBurst(NUMEROLOGY, True)
HEADER = bytes(range(downlink.HEADER_BYTES))


def noise(rng, count, power):
    """Return complex Gaussian noise with the given power per sample."""
    return (rng.normal(0, (power / 2) ** 0.5, 2 * count).view(complex)).astype(np.complex64)


def add_burst(samples, numerology, grid, timing, amplitude=0.1):
    """Modulate a grid, and add it to the samples at its start time."""
    first, burst = ofdm.modulate(numerology, grid, timing, amplitude)
    samples[first : first + len(burst)] += burst


@pytest.mark.parametrize("numerology", NUMEROLOGIES, ids=str)
def test_modulation_sums_the_subcarriers_with_clock_and_carrier_offsets(numerology):
    timing = Timing(100.3, 2e-5, 0.05, 1.0)
    grid = qpsk_sequence("any", 6, numerology.used).copy()
    first, samples = ofdm.modulate(numerology, grid, timing, 0.1)
    elapsed = first + np.arange(len(samples)) - timing.start
    symbols = np.arange(len(samples)) // numerology.symbol_samples
    within = elapsed - symbols * numerology.symbol_samples * (1 + timing.sfo) - numerology.prefix
    tones = np.exp(2j * np.pi * np.outer(within, numerology.subcarriers) / numerology.fft_size)
    carrier = np.exp(1j * (timing.phase + timing.cfo * elapsed))
    expected = 0.1 * (grid[symbols] * tones).sum(1) * carrier / numerology.used**0.5
    assert samples == pytest.approx(expected, abs=1e-5)
    back = ofdm.demodulate(
        numerology, samples, timing._replace(start=timing.start - first), len(grid)
    )
    assert back == pytest.approx(0.1 * grid, abs=1e-5)


def test_samples_are_clipped_to_the_peak_magnitude():
    samples = ofdm.modulate(NUMEROLOGY, np.ones((6, 52), np.complex64), Timing(0), 0.25)[1]
    assert np.abs(samples).max() == pytest.approx(PEAK, rel=1e-4)


@pytest.mark.parametrize("numerology", [NUMEROLOGY, NUMEROLOGIES[-1]], ids=str)
@pytest.mark.parametrize("cfo_hz", [-98e3, -25e3, 0, 4.9e3, 70e3])
def test_a_downlink_is_detected_at_an_unknown_time_and_cfo(cfo_hz, numerology):
    rng = np.random.default_rng(3)
    burst = DownlinkBurst(numerology, True)
    sent = Timing(rng.uniform(100, 3000), 0, 2 * np.pi * cfo_hz / 2e6, 2.0)
    samples = noise(rng, 8000, 0.1**2 / 10)
    add_burst(
        samples, numerology, burst.build(HEADER, b"x", 0, samples[:0], burst.overhead + 1, 1), sent
    )
    timing, head = burst.find(samples)
    assert head.header == HEADER
    assert timing.start == pytest.approx(sent.start, abs=0.05)
    assert timing.cfo * 2e6 / (2 * np.pi) == pytest.approx(cfo_hz, abs=400)
    assert 10 * np.log10(head.snr) == pytest.approx(10 + 10 * np.log10(16 / 13), abs=1.5)


def test_noise_and_a_steady_tone_cause_no_false_detection():
    rng = np.random.default_rng(4)
    for amplitude in (0, 0.1, 10):
        tone = (amplitude * np.exp(0.3j * np.arange(20_000))).astype(np.complex64)
        assert DOWNLINK.find(noise(rng, 20_000, 0.01) + tone) is None


def test_the_relay_measures_each_end_node_in_the_shared_burst():
    truth = {"robot": (0.5, 0.7, -21.5), "controller": (1.0, -2.0, 3.25)}
    samples = noise(np.random.default_rng(5), 1000, 1e-6)
    for end, (gain, phase, late) in truth.items():
        grid = UPLINK.build(end, b"abcdefghi", 9, 0)
        add_burst(samples, NUMEROLOGY, grid, Timing(100 + late, phase=phase), 0.1 * gain)
        control = UPLINK.search(end, 9, samples, 100, 50)
        assert control.header == b"abcdefghi"
        assert control.response.gain == pytest.approx(0.1 * gain, rel=0.08)
        assert wrap(control.response.phase - phase) == pytest.approx(0, abs=0.05)
        assert control.response.delay == pytest.approx(late, abs=0.05)
        assert UPLINK.search(end, 10, samples, 100, 50) is None


@pytest.mark.parametrize("late", [0, 57.3, 128, 235])
def test_a_late_ranging_probe_is_measured_and_does_not_disturb_the_other_end_node(late):
    samples = noise(np.random.default_rng(6), 1200, 1e-5)
    add_burst(
        samples, NUMEROLOGY, UPLINK.build("controller", b"abcdefghi", 9, 0), Timing(200), 0.18
    )
    add_burst(samples, NUMEROLOGY, UPLINK.probe("robot"), Timing(200 + late), 0.01)
    probe = UPLINK.search("robot", 9, samples, 200, 200)
    assert probe.header is None
    assert probe.response.delay == pytest.approx(late, abs=0.1)
    control = UPLINK.read_control("controller", 9, *UPLINK.demodulate_control(samples, 200))
    assert control.noise == pytest.approx(1e-5 * 13 / 16, rel=0.4)


def through_fading(doppler_hz, snr_db, interference=slice(0)):
    """Send a downlink of 160 symbols over two fading paths, with interference on some samples.

    Return the received grid with its noise, the true channel at each data resource element of the
    payload, and the payload.
    """
    rng = np.random.default_rng(7)
    symbols = 160
    payload = qpsk_sequence("payload", symbols - DOWNLINK.overhead, 48).ravel().copy()
    grid = DOWNLINK.build(HEADER, b"x", 5, payload, symbols, 1)
    exponents = 2j * np.pi * doppler_hz * 40e-6 * np.arange(symbols)[:, None]
    echo = 0.3 * np.exp(-0.8 * exponents - 2j * np.pi * 0.4 * NUMEROLOGY.subcarriers / 64)
    channel = np.exp(exponents) + echo
    samples = noise(rng, 80 * symbols, 0.1**2 * 16 / 13 / 10 ** (snr_db / 10))
    samples[interference] += noise(rng, len(samples[interference]), 0.1)
    add_burst(samples, NUMEROLOGY, (grid * channel).astype(np.complex64), Timing(0))
    received = ofdm.demodulate_with_noise(NUMEROLOGY, samples, Timing(0), symbols)
    return received, 0.1 * channel[DOWNLINK.head_symbols : -2, NUMEROLOGY.data].ravel(), payload


@pytest.mark.parametrize(("doppler_hz", "below_noise_db"), [(0, 10), (40, 6), (113, 3)])
def test_the_equaliser_follows_a_fading_channel_and_estimates_its_snr(doppler_hz, below_noise_db):
    received, truth, payload = through_fading(doppler_hz, 25)
    body = DOWNLINK.read_body(*received, DOWNLINK.read_head(*received), 1)
    weights = np.abs(
        body.elements / ofdm.data_elements(received[0][DOWNLINK.head_symbols : -2], NUMEROLOGY.data)
    )
    error = np.mean(np.abs(body.gains / weights - truth) ** 2) / 0.1**2
    assert 10 * np.log10(error) < -25 - below_noise_db
    assert np.mean(np.abs(body.elements - body.gains * payload) ** 2) == pytest.approx(
        body.noise, rel=0.3
    )
    true_snr_db = 25 + 10 * np.log10(np.mean(np.abs(truth.reshape(4, -1) / 0.1) ** 2, axis=1))
    assert 10 * np.log10(body.snr) == pytest.approx(true_snr_db, abs=1.5)


def test_an_interference_burst_on_the_header_corrupts_only_the_symbols_that_it_overlaps():
    received, _, payload = through_fading(0, 25, interference=slice(0, 2000))
    assert DOWNLINK.read_head(*received) is None
    assert (DOWNLINK.read_trailer(*received, 5), DOWNLINK.read_trailer(*received, 6)) == (
        b"x",
        None,
    )
    body = DOWNLINK.read_body(*received, None, 1)
    errors = (np.abs(body.elements - body.gains * payload) ** 2 / body.noise).reshape(-1, 48)
    symbol_weights = np.abs(body.gains).reshape(-1, 48).mean(axis=1)
    assert errors[:15].mean() == pytest.approx(1, abs=0.4)
    assert errors[17:].mean() == pytest.approx(1, abs=0.4)
    assert symbol_weights[:15].max() < 0.05 * symbol_weights[17:].min()


@pytest.mark.parametrize("start", [100.5, 101.5, -0.5, 7.25])
def test_every_sample_of_a_burst_is_written_even_half_way_between_two_samples(start):
    numerology = Numerology(64, 16)
    grid = np.ones((2, numerology.used), np.complex64)
    first, samples = ofdm.modulate(numerology, grid, Timing(start), 0.01)
    next_first, next_samples = ofdm.modulate(numerology, grid, Timing(start + 1), 0.01)
    assert next_first == first + 1
    assert np.array_equal(samples, next_samples)
