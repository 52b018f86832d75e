id: pnc_traffic
label: Traffic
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
- id: send
  label: Send file
  dtype: file_open
  default: ''
  hide: ${ 'none' if send else 'part' }
- id: receive
  label: Receive file
  dtype: file_save
  default: ''
  hide: ${ 'none' if receive else 'part' }
- id: udp
  label: UDP port
  dtype: string
  default: ''
  hide: ${ 'none' if udp else 'part' }
- id: udp_to
  label: UDP target
  dtype: string
  default: ''
  hide: ${ 'none' if udp_to else 'part' }
- id: tun
  label: TUN name
  dtype: string
  default: ''
  hide: ${ 'none' if tun else 'part' }
- id: tun_address
  label: TUN address
  dtype: string
  default: ''
  hide: ${ 'none' if tun_address else 'part' }
- id: duration
  label: Duration (s)
  dtype: real
  default: '0'
  hide: ${ 'none' if duration else 'part' }
- id: message_bytes
  label: Message bytes
  dtype: int
  default: '0'
  hide: ${ 'none' if message_bytes else 'part' }

inputs:
- domain: message
  id: in

outputs:
- domain: message
  id: out

asserts:
- ${ all('=' in override for override in overrides) }
- ${ duration >= 0 }
- ${ message_bytes == 0 or 8 <= message_bytes <= 65535 }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.Traffic(config=${config}, role='${role}', overrides=${overrides}, send=${send},
    receive=${receive}, udp=${udp}, udp_to=${udp_to}, tun=${tun}, tun_address=${tun_address},
    duration=${duration}, message_bytes=${message_bytes})

documentation: |-
  Supplies and delivers this end node's data. Leave empty the fields that you do not need.

  in: both `received` and `pull` of the End Link.
  out: to `send` of the End Link.

  Send file, Receive file: a path, or - for stdin or stdout.
  UDP port, UDP target: PORT on loopback, or HOST:PORT.
  TUN name, TUN address: an interface to create, such as pnc0, and 10.77.0.1/24.
  Duration: the seconds of air time. With no other field, it sends a full test load.
  Message bytes: the size of test messages, which are sent 100 times per second.
  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
