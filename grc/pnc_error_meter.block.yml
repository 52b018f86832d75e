id: pnc_error_meter
label: Error Meter
category: '[PNC]/Playground'
flags: [python, throttle]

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
- id: blocks
  label: Blocks per tick
  dtype: int
  default: '100'
- id: seed
  label: Seed
  dtype: int
  default: '1'
  hide: part

inputs:
- domain: message
  id: tick
- domain: message
  id: in

outputs:
- domain: message
  id: robot
- domain: message
  id: controller
- domain: message
  id: readings
  optional: true

asserts:
- ${ all('=' in override for override in overrides) }
- ${ 1 <= blocks <= 4096 }
- ${ seed >= 0 }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.ErrorMeter(config=${config}, overrides=${overrides}, blocks=${blocks}, seed=${seed})

documentation: |-
  Makes random code blocks for both end nodes, and counts those that reach the robot with errors.

  tick: any message starts an exchange, unless the previous one is still under way.
  in: from the robot's Downlink Decoder.
  robot, controller: PDUs of bytes, for each end node's Lattice Modulator.
  readings: an empty PDU with `seconds`, `status`, and the `fer` of the last 20 exchanges.

  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
