id: pnc_radio
label: Radio
category: '[PNC]/Air'
flags: [python, throttle]

parameters:
- id: config
  label: Config
  dtype: file_open
  default: loopback
- id: role
  label: Role
  dtype: enum
  options: [robot, controller, relay]
  option_labels: [Robot, Controller, Relay]
- id: overrides
  label: Overrides
  dtype: raw
  default: '[]'
  hide: ${ 'none' if overrides else 'part' }
- id: record
  label: Record in
  dtype: string
  default: ''
  hide: ${ 'none' if record else 'part' }

inputs:
- domain: message
  id: in
  optional: true

outputs:
- domain: stream
  dtype: complex

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.Radio(config=${config}, role='${role}', overrides=${overrides}, record=${record})

documentation: |-
  Connects a node to the channel emulator or to a USRP, as radio.backend in the config says.

  in: a PDU of samples, with its `start` in samples of the radio's clock.
  out: the received samples. The first sample, and the first after a gap, has an `rx_time` tag.

  Record in: a folder in which to record the received samples as SigMF, for `pnc replay`. If it
    is empty, nothing is recorded.
  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
