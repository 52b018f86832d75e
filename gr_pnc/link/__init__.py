"""Schedule, headers, ARQ and mode choice: state machines with no I/O and no clock."""
