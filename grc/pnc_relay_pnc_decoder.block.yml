id: pnc_relay_pnc_decoder
label: Relay PNC Decoder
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
    pnc.RelayPncDecoder(config=${config}, overrides=${overrides})

documentation: |-
  Decodes the lattice sum of the two uplinks, level by level.

  in: a PDU of the summed symbols. The robot's are the first and the controller's the last.
    `robot_gain`, `controller_gain`: complex, one value or one a symbol; by default 1.
    `noise_var`: per real dimension, at lattice spacing 1; by default 0.03.
  out: a PDU of the bytes to broadcast. Adds `blocks`, `rotation`, and `ok`, which is 0
    for each block that failed its checks.

  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
