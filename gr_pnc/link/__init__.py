"""The link layer: air format, transport, link adaptation and medium access control.

All of it is state machines with no I/O and no clock. Time is counted in cycles, and a cycle is one
exchange period: a downlink burst from the relay, and then an uplink burst from the end nodes.
"""
