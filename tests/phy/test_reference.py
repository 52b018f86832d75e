"""Each compiled kernel of the physical layer against its plain twin, on seeded random inputs."""

import re
import zlib
from pathlib import Path

import numpy as np
import pytest

from gr_pnc.codes.polar import PolarCode
from gr_pnc.legacy.format1 import common_phase as format1_phase
from gr_pnc.legacy.format1 import downlink as format1_downlink
from gr_pnc.phy import equaliser, header_code, interleaver, ofdm, sync
from gr_pnc.phy.buffer import SampleBuffer
from gr_pnc.phy.estimation import alignment, calibration, channel, common_phase, lmmse, smoothing
from gr_pnc.phy.estimation.noise import segment_snrs, symbol_noise
from gr_pnc.phy.estimation.prediction import STATIC_OR_MOVING_GAINS, Predictor
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.power_control import scale_to_target
from gr_pnc.phy.precoding import ChannelInversion
from gr_pnc.phy.reference import alignment as plain_alignment
from gr_pnc.phy.reference import buffer as plain_buffer
from gr_pnc.phy.reference import calibration as plain_calibration
from gr_pnc.phy.reference import channel as plain_channel
from gr_pnc.phy.reference import common_phase as plain_phase
from gr_pnc.phy.reference import equaliser as plain_equaliser
from gr_pnc.phy.reference import format1 as plain_format1
from gr_pnc.phy.reference import header_code as plain_header
from gr_pnc.phy.reference import interleaver as plain_interleaver
from gr_pnc.phy.reference import noise as plain_noise
from gr_pnc.phy.reference import ofdm as plain_ofdm
from gr_pnc.phy.reference import precoding as plain_precoding
from gr_pnc.phy.reference import prediction as plain_prediction
from gr_pnc.phy.reference import smoothing as plain_smoothing
from gr_pnc.phy.reference import sync as plain_sync
from gr_pnc.phy.sequences import qpsk, sequence_bits

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture(params=[(64, 16), (128, 4), (256, 40)], ids=str)
def numerology(request):
    return Numerology(*request.param)


def assert_close(kernel, twin, tolerance=1e-5):
    """Compare numbers, arrays or tuples of them, relative to the largest value of each."""
    if isinstance(twin, tuple):
        for kernel_part, twin_part in zip(kernel, twin, strict=True):
            assert_close(kernel_part, twin_part, tolerance)
    else:
        assert np.shape(kernel) == np.shape(twin)
        assert np.abs(kernel - twin).max() <= tolerance * np.abs(twin).max()


def gaussian(rng, *dimensions):
    """Return complex Gaussian values of unit power."""
    return (rng.normal(size=dimensions) + 1j * rng.normal(size=dimensions)) / np.sqrt(2)


def random_qpsk(rng, rows, columns):
    return qpsk(rng.integers(0, 2, 2 * rows * columns, np.uint8)).reshape(rows, columns)


def multipath(rng, numerology, symbols=1, doppler=0.0):
    """Return a three-path channel (symbols, subcarriers); `doppler` is in radians per symbol."""
    delays = rng.uniform(-1, 1) + np.array([0, 1.3, 2.9])
    gains = np.array([1, 0.4, 0.2]) * np.exp(2j * np.pi * rng.random(3))
    over_time = gains * np.exp(1j * doppler * np.outer(np.arange(symbols), [1, -0.8, 0.3]))
    frequencies = numerology.subcarriers / numerology.fft_size
    return over_time @ np.exp(-2j * np.pi * np.outer(delays, frequencies))


def receive(rng, sent, response, noise):
    """Return sent · response, with the given noise power in each OFDM symbol."""
    return (sent * response + gaussian(rng, *sent.shape) * noise[:, None] ** 0.5).astype(
        np.complex64
    )


def test_no_module_outside_the_package_imports_the_twins():
    imports_twins = re.compile(r"^\s*(from|import) \S*phy(\.| import .*\b)reference\b", re.M)
    paths = [path for top in ("gr_pnc", "apps", "blocks") for path in (ROOT / top).rglob("*.py")]
    importers = {path.parent for path in paths if imports_twins.search(path.read_text("utf-8"))}
    assert importers == {ROOT / "gr_pnc" / "phy" / "reference"}


@pytest.mark.parametrize("amplitude", [0.1, 0.5], ids=["linear", "clipped"])
def test_ofdm_modulation_matches_its_twin(rng, numerology, amplitude):
    grid = random_qpsk(rng, 37, numerology.used)
    weights = gaussian(rng, numerology.used).astype(np.complex64)
    timing = Timing(rng.uniform(0, 99), rng.uniform(-1e-3, 1e-3), rng.uniform(-0.1, 0.1), 1.0)
    first, samples = ofdm.modulate(numerology, grid, timing, amplitude, weights)
    assert first == round(timing.start)
    assert_close(samples, plain_ofdm.modulate(numerology, grid, timing, amplitude, weights), 1e-4)


def test_ofdm_demodulation_and_its_noise_estimate_match_their_twin(rng, numerology):
    samples = gaussian(rng, 40 * numerology.symbol_samples).astype(np.complex64)
    samples[1000:1500] *= 10
    timing = Timing(rng.uniform(0, 99), rng.uniform(-1e-3, 1e-3), rng.uniform(-0.1, 0.1), 1.0)
    arguments = numerology, samples, timing, 37
    twin = plain_ofdm.demodulate_with_noise(*arguments)
    assert_close(ofdm.demodulate_with_noise(*arguments), twin, 1e-4)


def test_mapping_and_extraction_of_data_elements_match_plain_indexing(rng, numerology):
    grid = random_qpsk(rng, 9, numerology.used)
    twin = grid.copy()
    arguments = (
        numerology.data,
        int(rng.integers(100)),
        gaussian(rng, 300).astype(np.complex64),
        0.3,
    )
    ofdm.map_symbols(grid, *arguments)
    plain_ofdm.map_symbols(twin, *arguments)
    assert_close(grid, twin)
    assert np.array_equal(
        ofdm.data_elements(grid, numerology.data), grid[:, numerology.data].ravel()
    )


def test_the_cleaning_of_a_window_matches_its_twin(rng):
    samples = (0.4 * gaussian(rng, 3000) + 0.1 - 0.2j).astype(np.complex64)
    samples[[700, 1200, 1700]] = np.nan, complex(0.5, np.inf), 17
    buffer = SampleBuffer(3000)
    buffer.push(0, samples[:1000])
    buffer.keep(0)
    buffer.push(1000, samples[1000:])
    dc_offset = 0j
    for count, start in enumerate((500, 1500), 1):
        window = samples[start : start + 1000]
        twin, dc_offset, clipped = plain_buffer.clean_window(window, dc_offset, 1000 * count)
        assert clipped
        assert_close(buffer.window(start, start + 1000), (twin, clipped / 1000))


def test_the_schmidl_cox_metric_matches_its_twin(rng):
    samples = gaussian(rng, 900).astype(np.complex64)
    samples[300:380] += 3 * np.tile(samples[:16], 5)
    assert_close(sync.schmidl_cox_metric(samples, 64), plain_sync.schmidl_cox_metric(samples, 64))


def test_the_normalised_correlation_peak_matches_its_twin(rng):
    samples = (gaussian(rng, 900) * np.geomspace(0.01, 1, 900)).astype(np.complex64)
    template = gaussian(rng, 80).astype(np.complex64)
    for earliest, latest in ((0, 2000), (100, 130), (400, 400)):
        arguments = samples, template, earliest, latest
        twin = plain_sync.normalised_correlation_peak(*arguments)
        assert sync.normalised_correlation_peak(*arguments) == twin


def test_splitting_and_joining_a_frequency_response_match_their_twins(rng, numerology):
    response = multipath(rng, numerology)[0]
    parts = channel.split_response(response)
    assert_close(parts, plain_channel.split_response(response))
    assert_close(channel.frequency_response(*parts), plain_channel.frequency_response(*parts))
    assert_close(channel.frequency_response(*parts), response)


def test_the_least_squares_estimate_matches_its_twin(rng, numerology):
    sent = random_qpsk(rng, 4, numerology.used)
    received = receive(rng, sent, multipath(rng, numerology), np.full(4, 0.1))
    assert_close(channel.ls_estimate(received, sent), plain_channel.ls_estimate(received, sent))


@pytest.mark.parametrize("variance", [3.0, 0.02, 1e-6])
def test_lmmse_smoothing_matches_its_twin(rng, numerology, variance):
    estimate = multipath(rng, numerology)[0] + 0.1 * gaussian(rng, numerology.used)
    prior = lmmse.delay_prior(numerology)
    twin = plain_channel.lmmse_smooth(estimate, variance, prior)
    assert_close(lmmse.lmmse_smooth(estimate, variance, *prior), twin)


def test_channel_estimation_and_the_matched_filter_match_their_twins(rng, numerology):
    sent = random_qpsk(rng, 7, numerology.used)
    noise = rng.uniform(0.01, 0.3, 7)
    grid = receive(rng, sent, multipath(rng, numerology), noise)
    prior = lmmse.delay_prior(numerology)
    training = grid[:3], sent[:3], noise[:3]
    response, variance, coherence = plain_channel.estimate_channel(*training, prior)
    assert_close(lmmse.estimate_channel(*training, *prior), (response, variance, coherence))

    estimate = plain_channel.frequency_response(*response)
    twin = plain_header.matched_filter(grid[3:], noise[3:], estimate)[:, numerology.data].ravel()
    matched = header_code.matched_filter(*training, grid[3:], noise[3:], numerology.data, *prior)
    assert_close(matched, (twin, coherence))


@pytest.mark.parametrize(("size", "length", "elements"), [(27, 512, 288), (1, 64, 48)])
def test_the_header_code_matches_its_twin(rng, size, length, elements):
    code = header_code.HeaderCode(size, 3, length, elements)
    layout = PolarCode(length, 8 * (size + 3)), sequence_bits("header", 2 * elements)
    header = rng.bytes(size)
    message = header + zlib.crc32(header, 5).to_bytes(4, "big")[:3]
    symbols = code.encode(header, 5)
    assert_close(symbols, plain_header.encode(message, *layout))
    outcomes = set()
    for noise_rms in np.linspace(0.3, 1.5, 13):
        matched = (symbols + noise_rms * gaussian(rng, elements)).astype(np.complex64)
        succeeds = plain_header.decode(matched, *layout) == message
        assert code.decode(matched, 5) == (header if succeeds else None)
        outcomes.add(succeeds)
    assert outcomes == {True, False}


def test_the_interleaver_matches_its_twin(rng):
    sizes = rng.integers(1, 3000, 3).tolist()
    table = interleaver.interleaving(zip(sizes, (True, False, True), strict=True))
    values = gaussian(rng, sum(sizes)).astype(np.complex64)
    interleaved = plain_interleaver.interleave(values, table)
    deinterleaved = plain_interleaver.deinterleave(values, table)
    assert np.array_equal(interleaver.interleave(values, table, 0), interleaved)
    assert np.array_equal(interleaver.deinterleave(values, table), deinterleaved)


def test_the_noise_in_each_symbol_matches_its_twin(rng):
    measured = rng.gamma(11, size=60).astype(np.float32)
    measured[20:27] *= 8
    assert_close(symbol_noise(measured), plain_noise.symbol_noise(measured))


@pytest.mark.parametrize("symbols", [4, 37])
def test_the_snr_of_each_segment_matches_its_twin(rng, symbols):
    arguments = (
        gaussian(rng, symbols, 48).astype(np.complex64),
        rng.uniform(0.01, 0.3, symbols),
        0.02,
    )
    assert_close(segment_snrs(*arguments), plain_noise.segment_snrs(*arguments))


@pytest.mark.parametrize(("amplitude", "frequency"), [(1, 0), (1, 0.03), (1, 0.3), (0, 0)])
def test_smoothing_and_the_residual_cfo_match_their_twins(rng, amplitude, frequency):
    weights = rng.uniform(5, 50, 90) * (rng.random(90) > 0.1)
    gain = amplitude * np.exp(1j * frequency * np.arange(90))
    sums = weights * gain + weights**0.5 * gaussian(rng, 90)
    twin = plain_smoothing.smooth(sums, weights, 5, 85)
    assert_close(smoothing.smooth(sums, weights, 5, 85), twin)
    assert_close(smoothing.estimate_residual_cfo(sums), plain_smoothing.estimate_residual_cfo(sums))


class Burst:
    """A fading burst of 70 symbols: trainings in rows 1 to 3 and 68 to 69, and pilots between."""

    def __init__(self, rng, numerology, early_noise=0.01, late_noise=0.01):
        self.early = slice(1, 4)
        self.payload = slice(6, 66)
        self.late = slice(68, 70)
        self.layout = 1, 6, 66, 68
        self.noise = rng.uniform(0.008, 0.012, 70)
        self.noise[self.early] = early_noise
        self.noise[self.late] = late_noise
        self.transmitted = random_qpsk(rng, 70, numerology.used)
        self.transmitted[6:68:2, numerology.pilots[0]] = 0
        response = multipath(rng, numerology, 70, doppler=0.02)
        self.grid = receive(rng, self.transmitted, response, self.noise + 0.005)
        self.pilots = np.zeros_like(self.transmitted)
        self.pilots[6:68, numerology.pilots] = self.transmitted[6:68, numerology.pilots]

    def for_kernel(self, trainings):
        """Return the early training, the pilots and the late training; others are left empty."""
        early, late = (
            self.transmitted[rows if rows in trainings else slice(0)]
            for rows in (self.early, self.late)
        )
        return early, self.pilots, late

    def for_twin(self, trainings):
        """Return one grid with the pilots and the given trainings."""
        sent = self.pilots.copy()
        for rows in trainings:
            sent[rows] = self.transmitted[rows]
        return sent


def test_common_phase_tracking_matches_its_twin(rng, numerology):
    burst = Burst(rng, numerology)
    trainings = [burst.early, burst.late]
    reference = np.mean(burst.grid[1:4] / burst.transmitted[1:4], axis=0, dtype=complex)
    twin = plain_phase.correlate_pilots(
        burst.grid, burst.for_twin(trainings), burst.noise, reference
    )
    sent = burst.for_kernel(trainings)
    sums = common_phase.correlate_pilots(
        burst.grid, sent, burst.noise, numerology.pilots, burst.layout, reference
    )
    assert_close(sums, twin)

    gain, tilt, phases = common_phase.track_common_phase(*sums, 6, 66)
    twin_gain, twin_tilt, twin_phases = plain_phase.track_common_phase(*twin, 6, 66)
    exact = [*range(0, 70, common_phase.UNWRAP_INTERVAL), 69]
    assert_close((gain, tilt, phases[exact]), (twin_gain, twin_tilt, twin_phases[exact]))


@pytest.mark.parametrize(
    ("early_noise", "late_noise", "has_early", "has_late"),
    [
        pytest.param(0.01, 0.02, True, True, id="the early training is better"),
        pytest.param(0.03, 0.01, True, True, id="the late training is better"),
        pytest.param(0.01, 0.5, True, True, id="interference on the late training"),
        pytest.param(0.01, 0.01, True, False, id="no late training"),
        pytest.param(0.01, 0.01, False, True, id="no early training"),
    ],
)
def test_the_equaliser_matches_its_twin(
    rng, numerology, early_noise, late_noise, has_early, has_late
):
    burst = Burst(rng, numerology, early_noise, late_noise)
    trainings = [burst.early] * has_early + [burst.late] * has_late
    twin = plain_equaliser.equalise(
        numerology, burst.grid, burst.for_twin(trainings), burst.noise, trainings, burst.payload
    )
    found = equaliser.equalise(
        burst.grid,
        *burst.for_kernel(trainings),
        burst.noise,
        burst.layout,
        numerology.pilots,
        numerology.data,
        *lmmse.delay_prior(numerology),
    )
    found = equaliser.Equalised(*found)
    assert twin.distortion > 0
    assert_close(found._replace(drift=0.0), twin._replace(drift=0.0), 1e-4)
    if has_early:  # The kernel unwraps the phase only at every fourth symbol.
        assert found.drift == pytest.approx(twin.drift, abs=0.03)


def test_whitening_matches_its_twin(rng):
    elements = gaussian(rng, 20, 48).astype(np.complex64)
    arguments = rng.uniform(0.01, 1, 20), 0.02, 0.7
    twin = plain_equaliser.whiten(elements, *arguments)
    common_noise = equaliser.whiten(elements, *arguments)
    assert_close((elements, common_noise), twin)


def test_the_comparison_of_the_end_nodes_matches_its_twin(rng, numerology):
    robot, controller = (
        multipath(rng, numerology, 37, 0.02).astype(np.complex64) for _ in range(2)
    )
    snrs = np.array([30, 2, 0.001, 5.0]), np.array([10, 50, 0.002, 5.0])
    rows, mismatch = alignment.compare_ends(robot, controller, *snrs, 1.5)
    twin_rows, twin_mismatch = plain_alignment.compare_ends(robot, controller, *snrs, 1.5)
    assert rows == pytest.approx(twin_rows, rel=1e-4)
    assert mismatch == pytest.approx(twin_mismatch, rel=1e-5)


@pytest.mark.parametrize("target", [0.0, 0.1, 10.0])
def test_channel_inversion_and_power_control_match_their_twins(rng, target):
    response = gaussian(rng, 52)
    weights = ChannelInversion(Numerology()).weights(response)
    assert_close(weights, plain_precoding.truncated_inverse(response))
    twin = plain_precoding.scale_to_target(weights, response, target)
    assert_close(scale_to_target(weights, response, target), twin)


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("speed", [0.0, 0.02, 0.2])
def test_the_bank_of_alpha_beta_filters_matches_its_twin(rng, lag, speed):
    times = np.cumsum(rng.uniform(0.5, 1.5, 40))
    measured = np.exp(1j * speed * np.outer(times, rng.normal(size=5)))
    measured += 0.05 * gaussian(rng, 40, 5)
    predictor = Predictor(STATIC_OR_MOVING_GAINS, times[0], measured[0], lag=lag)
    for time, value in zip(times[1:], measured[1:], strict=True):
        predictor.update(float(time), value)
    twin = plain_prediction.predict(STATIC_OR_MOVING_GAINS, times, measured, lag, 50.0)
    assert_close(predictor.predict(50.0), twin)


@pytest.mark.parametrize(("index", "step"), [(0, 0.1 + 0j), (4, 2 - 1j)])
def test_the_reciprocity_calibration_matches_its_twin(rng, numerology, index, step):
    basis = channel.legendre_basis(numerology.used)
    weights = (1 + 0.1 * gaussian(rng, numerology.used)).astype(np.complex64)
    response = multipath(rng, numerology)[0]
    twin = plain_calibration.expected_feedback(weights, response, basis[index])
    assert_close(calibration._expected_feedback(weights, response, basis, index), twin)

    coefficients = 0.1 * gaussian(rng, len(basis))
    twin = plain_calibration.step_coefficient(coefficients, index, step, basis)
    front_end = np.empty(numerology.used, complex)
    calibration._step_coefficient(coefficients, index, step, basis, front_end)
    assert_close((coefficients, front_end), twin)


def test_the_estimators_of_air_format_1_match_their_twins(rng, numerology):
    sent = random_qpsk(rng, 41, numerology.used)
    response = multipath(rng, numerology, 41, doppler=0.05)
    grid = receive(rng, sent, response, np.full(41, 0.02))
    pilots = numerology.pilots
    gains = format1_phase.pilot_gains(grid, sent[:, pilots].copy(), response[0], pilots)
    assert_close(gains, plain_format1.pilot_gains(grid[:, pilots], (sent * response[0])[:, pilots]))

    twin = plain_format1.track_common_phase(gains, 8)
    assert_close(format1_phase.track_common_phase(gains, 8), twin)

    twin = plain_format1.estimate_channel_and_cfo(grid[:7], sent[:7], response[0])
    assert_close(format1_downlink._estimate_channel_and_cfo(grid[:7], sent[:7], response[0]), twin)
