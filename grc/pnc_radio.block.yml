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
  The ZMQ air or a USRP, as the config's radio.backend says.

  in: a PDU of samples, with `start` in samples of the radio's clock.
  out: the samples heard. The first, and the first after a gap, carry `rx_time`.

  Record in: a folder, to keep the samples heard as SigMF for `pnc replay`; or empty.
  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
