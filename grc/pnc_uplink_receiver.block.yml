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
  Demodulates the symbols that both end nodes sent at once, and estimates the channel of each.

  in: samples at radio.sample_rate, with `rx_time` tags.
  out: one PDU per cycle, which is empty if no end node sent data. It holds the received symbols,
    with `robot_gain` and `controller_gain` (one for each symbol), `noise_var` and `senders`.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
