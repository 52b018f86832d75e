id: pnc_relay_link
label: Relay Link
category: '[PNC]/Link'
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
    pnc.RelayLink(config=${config}, overrides=${overrides})

documentation: |-
  Chooses the mode and the uplink power, and writes each downlink's header with the feedback
  for the end nodes.

  in: from the Relay PNC Decoder.
  out: to the relay's Lattice Modulator. It has only the header if no end node sent data.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
