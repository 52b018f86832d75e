id: pnc_downlink_receiver
label: Downlink Receiver
category: '[PNC]/Air'
flags: [python]

parameters:
- id: config
  label: Config
  dtype: file_open
  default: loopback
- id: role
  label: Role
  dtype: enum
  options: [robot, controller]
  option_labels: [Robot, Controller]
- id: overrides
  label: Overrides
  dtype: raw
  default: '[]'
  hide: ${ 'none' if overrides else 'part' }

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: message
  id: out

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.DownlinkReceiver(config=${config}, role='${role}', overrides=${overrides})

documentation: |-
  Detects the relay's bursts, tracks its clock and carrier, and estimates the channel. It also
  plans the timing and the precoding of the next uplink.

  in: samples at radio.sample_rate, with `rx_time` tags.
  out: one PDU per cycle, which is empty if nothing was received. It holds the relay's symbols,
    with `gain` (one for each symbol), `noise_var`, `snr_db` and `cfo_hz`.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
