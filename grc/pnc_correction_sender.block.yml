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
  Adds the correction signal. The relay needs it to decode the lattice levels that only the
  controller uses.

  in: a PDU of the robot's symbols, from its Lattice Modulator.
  out: the symbols of the correction slot, and then the symbols that came in. It adds
    `correction_symbols`, which is 0 with shaping, or if the rates need no correction.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
