id: pnc_downlink_decoder
label: Downlink Decoder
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
  options: [robot, controller]
  option_labels: [Robot, Controller]
- id: overrides
  label: Overrides
  dtype: raw
  default: '[]'
  hide: ${ 'none' if overrides else 'part' }

inputs:
- domain: message
  id: in
- domain: message
  id: own

outputs:
- domain: message
  id: out

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.DownlinkDecoder(config=${config}, role='${role}', overrides=${overrides})

documentation: |-
  Decodes the relay's broadcast, and subtracts this end node's own symbols from it.

  in: a PDU of the relay's symbols. It reads `gain` (by default 1), `noise_var` (by default
    0.03), and the Relay PNC Decoder's `blocks` and `rotation`.
  own: the output of this end node's Lattice Modulator. It is paired with `in` by `cycle`, or
    else in the order of arrival.
  out: a PDU of the other end node's bytes, with their padding.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
