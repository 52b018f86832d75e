id: pnc_sum_channel
label: Sum Channel
category: '[PNC]/Playground'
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
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: '10'
- id: gain_offset
  label: Gain offset
  dtype: real
  default: '1'
- id: phase_offset
  label: Phase offset (pi)
  dtype: real
  default: '0'
- id: seed
  label: Seed
  dtype: int
  default: '1'
  hide: part

inputs:
- domain: message
  id: robot
- domain: message
  id: controller

outputs:
- domain: message
  id: out
- domain: message
  id: shared
  optional: true

asserts:
- ${ all('=' in override for override in overrides) }
- ${ -100 <= snr_db <= 100 }
- ${ gain_offset > 0 }
- ${ seed >= 0 }

templates:
  imports: from gr_pnc import blocks as pnc
  make: >-
    pnc.SumChannel(config=${config}, overrides=${overrides}, snr_db=${snr_db},
    gain_offset=${gain_offset}, phase_offset=${phase_offset}, seed=${seed})
  callbacks:
  - set_channel(${snr_db}, ${gain_offset}, ${phase_offset})

documentation: |-
  Models the paper's uplink: the sum of both end nodes' symbols, plus white Gaussian noise.

  robot: from the Correction Sender.
  controller: from the controller's Lattice Modulator, with the same number of code blocks.
  out: for the Relay PNC Decoder. It adds `robot_gain`, `controller_gain` and `noise_var`.
  shared: some of the symbols that both end nodes sent at once, for a constellation sink.

  SNR: as the paper defines it, and as in `pnc simulate --snr`.
  Gain offset: the controller's amplitude divided by the robot's.
  Phase offset: the controller's phase minus the robot's, in multiples of pi.
  Config: a YAML file, or the name of a packaged config.
  Overrides: settings on top of the config, such as ['coding.robot_order=2'].

file_format: 1
