# The default config. It needs no radios: the channel emulator adds the impairments of a typical
# laboratory ("profile T").
# Every key is described in docs/config.md.
version: 1
radio:
  center_freq: 2.45 GHz
  sample_rate: 2 MS/s
coding:
  code: polar
  block_length: 256
  rates: [0.003, 0.45, 0.65, 1]
  robot_order: 3
  correction: syndrome
  demapper: joint
link:
  scheme: dlem
  lead_ms: 10
air:
  seed: 1
  relay: {ppm: 0, drift_ppm: 0.01, phase_noise_deg: 1}
  robot:
    snr_db: 22
    ppm: -2
    drift_ppm: 0.01
    phase_noise_deg: 1
    delay_ns: 1000
    delay_spread_ns: 300
  controller:
    snr_db: 28
    ppm: 2
    drift_ppm: 0.01
    phase_noise_deg: 1
    delay_ns: 350
    delay_spread_ns: 300
