id: pnc_end_link
label: End Link
category: '[PNC]/Link'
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
  id: send
  optional: true

outputs:
- domain: message
  id: out
- domain: message
  id: received
  optional: true
- domain: message
  id: pull
  optional: true

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.EndLink(config=${config}, role='${role}', overrides=${overrides})

documentation: |-
  Does an end node's scrambling, framing, CRC-32 and selective-repeat ARQ, so that bytes arrive
  once and in order.

  in: from the Downlink Decoder.
  out: to the Lattice Modulator.
  send: any PDU of up to 65,535 bytes is a datagram. It is dropped and counted if
    link.queue_bytes are already waiting. With link.deadline_ms, a datagram of up to
    link.express_bytes arrives once and on time or not at all, and perhaps out of order.
  received: the other end node's datagrams, each whole.
  pull: requests for the Traffic block, which must answer each one on `send`.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
