"""The typed inputs and outputs of the stages.

Times are in samples of the node's own clock, unless a name ends in `_s` for seconds. A `mode` is
the number of a scheme with its rates, as `Schedule.mode` takes it. A `cycle` counts the exchanges
on the relay's clock. Stages share the arrays in a record, so a stage never writes to its input.
"""
