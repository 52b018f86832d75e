"""Each fused kernel of the channel emulator, compared with its plain twin."""

import cmath

import numpy as np
import pytest

from gr_pnc.air import reference
from gr_pnc.air.channel.noise import PowerEnvelope, add_noise
from gr_pnc.air.channel.resampling import CHUNK_SAMPLES, add_resampled, polyphase_table
from gr_pnc.air.radio.front_end import _distort


def gaussian(rng, *shape):
    """Return complex Gaussian values of unit power."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize("is_static", [False, True])
@pytest.mark.parametrize("first_position", [-150.3, 17.82])
def test_the_resampling_kernel_equals_its_twin(is_static, first_position):
    rng = np.random.default_rng(1)
    sent = gaussian(rng, 500).astype(np.complex64)
    fixed_taps = gaussian(rng, 5) / np.sqrt(5)
    delays = np.array([0, 0.37, 2.9])
    boundaries = CHUNK_SAMPLES * np.arange(7)
    positions = first_position + boundaries * (1 + 2e-4)
    phases = 0.4 + 0.01 * boundaries + rng.normal(0, 0.1, len(boundaries))
    gains = gaussian(rng, len(boundaries), len(delays)) / np.sqrt(len(delays))
    if is_static:
        gains[:] = gains[0]
    expected = reference.resample(sent, positions, phases, gains, delays, fixed_taps)

    table = polyphase_table(fixed_taps, delays, gains[:1] if is_static else None)
    edges = np.array([boundaries, positions, phases])
    received = np.ones(len(expected), np.complex64)
    add_resampled(sent, edges, gains[:0] if is_static else gains, table, received)
    # The table rounds the delay by up to 1/1024 of a sample, which is 0.003 radians at Nyquist.
    assert np.linalg.norm(received - 1 - expected) < 0.003 * np.linalg.norm(expected)


def test_the_front_end_kernel_equals_its_twin():
    samples = gaussian(np.random.default_rng(2), 5000).astype(np.complex64)
    settings = cmath.rect(1.1, 0.2), 0.03 - 0.01j, 128.0
    expected = reference.distort(samples.astype(complex), *settings)
    _distort(samples.view(np.float32), *settings)
    # In single precision, a value on the boundary of two levels may round to the other one.
    assert np.abs((samples - expected).view(float)).max() <= 1 / 128
    assert np.mean(samples != expected) < 0.001


def test_the_noise_kernel_equals_its_twin():
    envelope = PowerEnvelope(np.array([1, 9, 0.25], np.float32), 1500, 700)
    key = 2**61 + 12345
    start = 4321
    samples = np.ones(10_000, np.complex64)
    add_noise(samples, 2.0, key, start, envelope)
    readings = (envelope.offset + start + np.arange(len(samples))) // envelope.hold_samples
    powers = 2.0 * envelope.factors[readings % len(envelope.factors)]
    assert samples - 1 == pytest.approx(reference.gaussian_noise(powers, key, start), abs=1e-4)
