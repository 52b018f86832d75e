# Three N210s with SBX, CBX or UBX boards, each running on its own crystal oscillator.
# Copy this file, name your three devices, and give the same copy to every node.
# Read docs/hardware.md first. It covers cables, attenuators and choosing a band that you may use.
version: 1
radio:
  backend: uhd
  center_freq: 2.45 GHz
  sample_rate: 2.5 MS/s  # 100 MHz / 40. The band edges droop unless the ratio is a multiple of 4.
  guard_us: 200
  usrp:
    args: type=usrp2
    clock_source: internal
    lo_offset: 5 MHz  # This keeps the local oscillator's leakage out of the band.
    pad_us: 80  # These boards switch on more slowly than a B200.
    auto_gain: false  # If true, also set each node's max_tx_gain_db to what you may use.
  # Each device needs its own network port and subnet. A new N210 is at 192.168.10.2.
  # These gains are low. The maximum is 31.5 dB.
  relay: {args: addr=192.168.10.2, tx_gain_db: 0, rx_gain_db: 10}
  robot: {args: addr=192.168.11.2, tx_gain_db: 0, rx_gain_db: 10}
  controller: {args: addr=192.168.12.2, tx_gain_db: 0, rx_gain_db: 10}
# Only `pnc loopback` reads this section. It emulates three such radios on a bench.
air:
  relay: &radio {model: n210, clock_origin_s: 1.8e9, drift_ppm: 0.01, phase_noise_deg: 1, phase_noise_separate: 0.25}
  robot: {<<: *radio, ppm: -0.9, delay_ns: 30, delay_spread_ns: 30}
  controller: {<<: *radio, ppm: 0.9, delay_ns: 20, delay_spread_ns: 30}
