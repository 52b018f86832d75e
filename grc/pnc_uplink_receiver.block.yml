id: pnc_uplink_receiver
label: Uplink Receiver
category: '[PNC]/Air'
flags: [python]

parameters:
- id: config
  label: Config
  dtype: file_open
  default: loopback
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
    pnc.UplinkReceiver(config=${config}, overrides=${overrides})

documentation: |-
  Measures both ends' channels, and takes out the symbols that they sent together.

  in: samples at radio.sample_rate, with `rx_time` tags.
  out: one PDU a cycle, empty if no end sent data. It holds the summed symbols, with
    `robot_gain`, `controller_gain` (one a symbol), `noise_var` and `senders`.

  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
