id: pnc_status_line
label: Status Line
category: '[PNC]/Watch'
flags: [python]

parameters:
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: in

templates:
  imports: from gr_pnc import blocks as pnc
  make: |-
    pnc.StatusLine()
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  Shows one line of text. It needs a QT GUI flowgraph.

  in: PDUs with a `status` in their metadata.

file_format: 1
