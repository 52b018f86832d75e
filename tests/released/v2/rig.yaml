# Written by pnc survey. Its air imitates the rig; try it with pnc loopback or pnc sweep.
# Not measured, and so left out or guessed:
#   robot.evm_db: it is too small to show in this recording
#   robot.ppm_per_s: it is too small to show in this recording
#   robot.link_wander_deg: noise or fading hides it
#   robot.phase_noise_separate: noise or fading hides it
#   robot.doppler_hz: the level does not fade, or too slowly for so short a recording
#   robot.rician_k_db: the level does not fade, or too slowly for so short a recording
#   robot.shadowing_db: the mean level moves by less than 1 dB
#   robot.shadowing_s: the mean level moves by less than 1 dB
#   robot.phase_noise_deg: it needs the controller's recording
#   robot.leakage_dbfs: it needs the controller's recording
#   robot.interference_db: it is too small to show in this recording
#   controller.snr_db: it needs the controller's recording
#   controller.evm_db: it needs the controller's recording
#   controller.ppm: it needs the controller's recording
#   controller.clock_ppm: it needs the controller's recording
#   controller.ppm_per_s: it needs the controller's recording
#   controller.link_wander_deg: it needs the controller's recording
#   controller.phase_noise_separate: it needs the controller's recording
#   controller.delay_spread_ns: it needs the controller's recording
#   controller.doppler_hz: it needs the controller's recording
#   controller.rician_k_db: it needs the controller's recording
#   controller.shadowing_db: it needs the controller's recording
#   controller.shadowing_s: it needs the controller's recording
#   controller.round_trip_samples: it needs the controller's recording
#   controller.phase_noise_deg: it needs the controller's recording
#   controller.leakage_dbfs: it needs the controller's recording
#   controller.noise_dbfs: it needs the controller's recording
#   controller.interference_duty: it needs the controller's recording
#   controller.interference_db: it needs the controller's recording
#   relay.phase_noise_deg: it needs the controller's recording
#   relay.interference_db: it is too small to show in this recording
#   lead: it needs the link in both ends' recordings
version: 1
radio:
  sample_rate: 400000.0
  guard_us: 160.0
link:
  adaptive: true
air:
  robot:
    ppm: -2.0
    snr_db: 18.68
    model: ideal
    phase_noise_deg: 0.0
    ripple_db: 0.0
    filter_delay_samples: 0.0
    taps: [[-0.084, -0.063], [1.011, 0.0], [-0.079, 0.13]]
  controller:
    snr_db: 24.62
    model: ideal
    phase_noise_deg: 0.0
    ripple_db: 0.0
  relay:
    model: ideal
    phase_noise_deg: 0.0
    ripple_db: 0.0
    dc_offset_db: -50.11
  level_db: -29.17
