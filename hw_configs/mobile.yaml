# The channel of `loopback` (profile T), with the robot moving at 1 m/s.
version: 1
air:
  relay: &crystal {drift_ppm: 0.01, phase_noise_deg: 1}
  robot: {<<: *crystal, snr_db: 22, ppm: -2, delay_ns: 1000, delay_spread_ns: 300, doppler_hz: 8}
  controller: {<<: *crystal, snr_db: 28, ppm: 2, delay_ns: 350, delay_spread_ns: 300}
