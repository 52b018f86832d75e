id: pnc_monitor_source
label: Monitor Source
category: '[PNC]/Watch'
flags: [python, throttle]

parameters:
- id: address
  label: Address
  dtype: string
  default: tcp://127.0.0.1:5620

outputs:
- domain: message
  id: symbols
  optional: true
- domain: message
  id: readings
  optional: true

asserts:
- ${ len(address) > 0 }

templates:
  imports: from gr_pnc import blocks as pnc
  make: pnc.MonitorSource(address=${address})

documentation: |-
  Receives the readings of a running node's Monitor Feed.

  symbols: a PDU of equalised symbols at lattice spacing 1, for a constellation sink.
  readings: an empty PDU. Its metadata has the `seconds` of air time and a `status` in words.
    If the node has measured them, it also has `phase_error_pi` and `gain_error`, and, with the
    prefix robot_ or controller_, `cfo_hz`, `snr_db`, `fer` and `goodput_bps`.

  Address: the address that the node was given with --monitor.

file_format: 1
