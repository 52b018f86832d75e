id: pnc_monitor_feed
label: Monitor Feed
category: '[PNC]/Watch'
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
- id: address
  label: Address
  dtype: string
  default: ''

inputs:
- domain: message
  id: in

asserts:
- ${ all('=' in override for override in overrides) }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.MonitorFeed(config=${config}, role='${role}', overrides=${overrides}, address=${address})

documentation: |-
  Sends the node's readings to `pnc monitor` ten times per second. It never waits for a monitor.

  in: the output of the Uplink Receiver or the Downlink Receiver.

  Address: where to listen, such as tcp://127.0.0.1:5620. If it is empty, the block is off.
  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
