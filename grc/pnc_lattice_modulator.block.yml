id: pnc_lattice_modulator
label: Lattice Modulator
category: '[PNC]/Lattice'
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
    pnc.LatticeModulator(config=${config}, role='${role}', overrides=${overrides})

documentation: |-
  Encodes bytes as a codeword of the nested lattice, shapes it, and removes its mean.

  in: a PDU of bytes, which are padded with zeros to whole code blocks. At the relay, these are
    the bytes of the Relay PNC Decoder.
  out: a PDU of complex symbols at lattice spacing 1. It adds `blocks` to the metadata.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
