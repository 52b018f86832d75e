# Three B200s or B210s, locked to one 10 MHz reference.
# Copy this file, name your three devices, and give the same copy to every node.
# Read docs/hardware.md first. It covers cables, attenuators and choosing a band that you may use.
version: 1
radio:
  backend: uhd
  center_freq: 2.45 GHz
  sample_rate: 2 MS/s
  guard_us: 200
  usrp:
    args: type=b200,master_clock_rate=32e6
    subdev: A:A
    clock_source: external  # Connect 10 MHz to each REF IN. No PPS signal is needed.
    lo_offset: 2.5 MHz  # This keeps the local oscillator's leakage out of the band.
    rx_bandwidth: 10 MHz  # This keeps Wi-Fi in neighbouring channels away from the ADC.
    auto_gain: false  # If true, also set each node's max_tx_gain_db to what you may use.
  # Enter the serial numbers that uhd_find_devices lists.
  # These gains are low. The maximum is 89.75 dB to transmit and 76 dB to receive.
  relay: {args: serial=RELAY, tx_gain_db: 30, rx_gain_db: 20}
  robot: {args: serial=ROBOT, tx_gain_db: 30, rx_gain_db: 20}
  controller: {args: serial=CONTROLLER, tx_gain_db: 30, rx_gain_db: 20}
# Only `pnc loopback` reads this section. It emulates three such radios on a bench.
air:
  relay: &radio {model: b200, clock_origin_s: 1.8e9, phase_noise_deg: 0.15, phase_noise_separate: 1}
  robot: {<<: *radio, delay_ns: 30, delay_spread_ns: 30}
  controller: {<<: *radio, delay_ns: 20, delay_spread_ns: 30}
