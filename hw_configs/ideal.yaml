# Perfect oscillators and front ends. Each link still has noise, and an unknown gain, phase,
# delay and clock offset.
version: 1
air:
  relay: &perfect
    ripple_db: 0
    dc_offset_db: -200
    iq_gain_db: 0
    iq_phase_deg: 0
    converter_bits: 24
  robot: {<<: *perfect, snr_db: 22, delay_ns: 1000}
  controller: {<<: *perfect, snr_db: 28, delay_ns: 350}
