id: pnc_correction_sender
label: Correction Sender
category: '[PNC]/Lattice'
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
    pnc.CorrectionSender(config=${config}, overrides=${overrides})

documentation: |-
  Works out what the relay must know to decode the levels above the robot's.

  in: a PDU of the robot's symbols, from its Lattice Modulator.
  out: the correction slot's symbols, then the symbols that came in. Adds
    `correction_symbols`, which is 0 if the rates need no correction or shaping is used.

  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
