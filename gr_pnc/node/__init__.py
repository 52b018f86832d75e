"""The stages of an end node and of the relay. They do no I/O and read no clock.

    end node   receiver → downlink decoder → link → modulator → correction → transmitter
    relay      receiver → uplink decoder   → link → modulator → transmitter

The package `records` defines what each stage takes and gives, and `chains` connects the stages.
The GNU Radio blocks run the same stages, and convert the records to and from PDUs.
"""
