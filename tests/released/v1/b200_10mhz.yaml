# Three B200s or B210s, locked to one 10 MHz reference.
# Copy this file, name your three devices, and give the same copy to every node.
# Read docs/hardware.md first: cables and attenuators, and a band that you may use.
version: 1
radio:
  backend: uhd
  center_freq: 2.45 GHz
  sample_rate: 2 MS/s
  guard_us: 200
  usrp:
    args: type=b200,master_clock_rate=32e6
    subdev: A:A
    clock_source: external  # 10 MHz on each REF IN; no PPS is needed
  # Put here the serials that uhd_find_devices lists.
  # The gains start low; they reach 89.75 dB out and 76 dB in.
  relay: {args: serial=RELAY, tx_gain_db: 30, rx_gain_db: 20}
  robot: {args: serial=ROBOT, tx_gain_db: 30, rx_gain_db: 20}
  controller: {args: serial=CONTROLLER, tx_gain_db: 30, rx_gain_db: 20}
