# Stationary nodes beside busy Wi-Fi. The SNRs count only thermal noise, not the interference.
# To play your own measurements instead of the model: --set air.interference.file=readings.txt
version: 1
link:
  adaptive: true
  scheme: auto
air:
  relay: &crystal {drift_ppm: 0.01, phase_noise_deg: 0.8}
  robot: {<<: *crystal, snr_db: 34, ppm: -2, channel: tdl-d, delay_ns: 150, delay_spread_ns: 60}
  controller: {<<: *crystal, snr_db: 40, ppm: 2, channel: tdl-d, delay_ns: 50, delay_spread_ns: 60}
  interference:
    sources:
      - {level_db: 5, range_db: 5, duty: 0.35, burst_ms: 2}
      - {level_db: 15.5, range_db: 1.7, duty: 0.62, burst_ms: 10}
      - {level_db: 38, range_db: 18, duty: 0.024, burst_ms: 1.07}
      - {level_db: 57.3, range_db: 0.5, duty: 0.0125, burst_ms: 1.07}
