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
  label: Blocks a tick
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
  Makes random blocks for both ends, and counts those that reach the robot wrong.

  tick: any message starts an exchange, unless the last is still under way.
  in: from the robot's Downlink Decoder.
  robot, controller: PDUs of bytes, for each end's Lattice Modulator.
  readings: an empty PDU with `seconds`, `status`, and `fer` over the last 20 exchanges.

  Config: a YAML file, or the name of a packaged one.
  Overrides: a list such as ['coding.robot_order=2'].

file_format: 1
