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
  Decodes the lattice sum of the two uplinks, one level after the other (multistage decoding).

  in: a PDU of the received symbols. The robot's symbols are the first ones, and the
    controller's the last ones. It reads these keys:
    `robot_gain`, `controller_gain`: one complex value, or one for each symbol. By default 1.
    `noise_var`: the noise variance in one real dimension. By default 0.03.
  out: a PDU of the bytes to broadcast. It adds `blocks`, `rotation`, and `ok`, which is 0 for
    each code block that failed its checks.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
