id: pnc_burst_transmitter
label: Burst Transmitter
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
  options: [robot, controller, relay]
  option_labels: [Robot, Controller, Relay]
- id: overrides
  label: Overrides
  dtype: raw
  default: '[]'
  hide: ${ 'none' if overrides else 'part' }

inputs:
- domain: message
  id: in

outputs:
- domain: message
  id: out

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.BurstTransmitter(config=${config}, role='${role}', overrides=${overrides})

documentation: |-
  Builds an OFDM burst: training symbols, header, pilots and payload. At an end node it also
  applies the precoding.

  in: a PDU of lattice symbols, with the link's `header`, `timing` and `weights`.
  out: a PDU of samples. Its `start` is in samples of the radio's clock. A PDU without a
    header comes out empty, which tells the radio that the node is silent in this cycle.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
