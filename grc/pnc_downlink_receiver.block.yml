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
  Finds and follows the relay, and plans the timing and precoding of the next uplink.

  in: samples at radio.sample_rate, with `rx_time` tags.
  out: one PDU a cycle, empty if nothing was heard. It holds the relay's symbols, with
    `gain` (one a symbol), `noise_var`, `snr_db` and `cfo_hz`.

  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
