id: pnc_strip_chart
label: Strip Chart
category: '[PNC]/Watch'
flags: [python]

parameters:
- id: title
  label: Title
  dtype: string
  default: FER
- id: traces
  label: Traces
  dtype: raw
  default: "{'fer': 'FER'}"
  hide: part
- id: least_range
  label: Minimum range
  dtype: real_vector
  default: (0, 1)
  hide: part
- id: span_s
  label: Span (s)
  dtype: real
  default: '10'
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: in

asserts:
- ${ span_s > 0 }
- ${ len(least_range) == 2 and least_range[0] < least_range[1] }

templates:
  imports: from gr_pnc import blocks as pnc
  make: |-
    pnc.StripChart(${title}, ${traces}, ${least_range}, ${span_s})
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  Shows a scrolling plot of numbers from the metadata of PDUs. It needs a QT GUI flowgraph.

  in: PDUs with `seconds`, and with any of the traces' keys.

  Traces: each key with its label, such as {'robot_cfo_hz': 'robot'}.
  Minimum range: the vertical axis always covers this range, and grows to fit the data.

file_format: 1
