# A factory floor. The controller is stationary, with a line of sight to the relay.
# The robot moves at walking speed, with no line of sight.
version: 1
link:
  adaptive: true
  scheme: auto
air:
  relay: &crystal {drift_ppm: 0.01, phase_noise_deg: 0.8}
  robot:
    <<: *crystal
    snr_db: 22
    ppm: -2
    channel: tdl-c
    delay_ns: 150
    delay_spread_ns: 60
    doppler_hz: 8  # This is 1 m/s at 2.45 GHz.
  controller: {<<: *crystal, snr_db: 28, ppm: 2, channel: tdl-d, delay_ns: 50, delay_spread_ns: 60}
