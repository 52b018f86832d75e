# For a control loop: the channel of `loopback` (profile T), with a lead time of 2 ms and a
# slightly longer cycle.
# At these rates, a 64-byte message and its acknowledgements fit the robot's share of one cycle.
version: 1
coding:
  rates: [0.243, 0.70, 0.934, 1, 1]
  robot_order: 3
link:
  lead_ms: 2
  cycle_ms: 2.1
air:
  relay: &crystal {drift_ppm: 0.01, phase_noise_deg: 1}
  robot: {<<: *crystal, snr_db: 22, ppm: -2, delay_ns: 1000, delay_spread_ns: 300}
  controller: {<<: *crystal, snr_db: 28, ppm: 2, delay_ns: 350, delay_spread_ns: 300}
