"""The texts of a node's warnings.

Each has the form "what is wrong: what to do". A supervisor shows a warning again only if the part
before the colon changes.
"""

from collections import deque

NO_RELAY = (
    "no signal from the relay: check that it is running, uses this frequency and sample rate, "
    "and is strong enough"
)
CONFIGS_DIFFER = (
    "the relay's config differs from this one: give all three nodes the same "
    "coding and link sections, sample rate and guard time"
)
CLIPPING = "the receiver is clipping: lower the receive gain, or add attenuation"
NOT_RECEIVED = (
    "the relay does not receive this node: raise its transmit gain, or raise radio.guard_us "
    "if the radios' round-trip delay is longer than half of that"
)
ONE_WAY = "the other end node does not acknowledge: its downlink may be too weak for these rates"
TOO_SOON = (
    "the end nodes had not yet connected: allow more time, or check that the other one is running"
)
LATE = (
    "bursts are late: raise link.lead_ms, reduce the load on this host, "
    "or allow real-time priority (ulimit -r 20)"
)
OVERFLOW = (
    "received samples are being lost: lower radio.sample_rate, or reduce the load on this host"
)

_ABSENT = "nothing is received from the "
_TOO_WEAK = "the link is too weak or too poorly aligned for these rates"

_RECOVERY_MESSAGES = {
    NO_RELAY: "The relay's signal is being received now.",
    CONFIGS_DIFFER: "The relay's config matches this one now.",
    CLIPPING: "The receiver has stopped clipping.",
    NOT_RECEIVED: "The relay receives this node now.",
    LATE: "Bursts are on time again.",
    OVERFLOW: "Samples are being received without loss again.",
    _ABSENT: "Both end nodes are being received now.",
    _TOO_WEAK: "The frame loss has fallen.",
}
"""For the start of each warning's text, the sentence that says that its fault is over."""

_REPEATS = 3
_REPEAT_WINDOW_S = 2
"""A fault that comes `_REPEATS` times in so long is reported. A longer window warns more often."""


def absent(who: str) -> str:
    """Return the warning that nothing arrives from an end node, such as "robot"."""
    return f"{_ABSENT}{who}: check that it is running and receives the relay"


def too_weak(frame_loss: float, snr_db: float) -> str:
    """Return the warning text that the link is too weak for its rates.

    `frame_loss` is the share of lost frames, 0 to 1, and `snr_db` is the downlink's SNR in dB.
    """
    return (
        f"{_TOO_WEAK}: {frame_loss:.0%} of frames are lost, and the downlink's SNR is "
        f"{snr_db:.0f} dB; raise the gains, lower coding.rates or set link.adaptive"
    )


def recovery_message(warning: str) -> str:
    """Return the sentence that tells the user that the fault in this warning is over."""
    for start, message in _RECOVERY_MESSAGES.items():
        if warning.startswith(start):
            return message
    heading = warning.partition(": ")[0]
    return f'The warning "{heading}" no longer applies.'


class RecurringFault:
    """A detector that tells a fault which keeps recurring from one that happened once.

    Attributes:
        count: The total number of faults at the last call of `is_recurring`.
    """

    def __init__(self, sample_rate: float) -> None:
        """Start a detector for a fault that happens three times within two seconds.

        It has seen no faults yet. `sample_rate` is in samples per second.
        """
        self._window_samples = _REPEAT_WINDOW_S * sample_rate
        self._times = deque[int](maxlen=_REPEATS)
        self.count = 0

    def is_recurring(self, count: int, now: int) -> bool:
        """Record any new faults, and return whether three have happened in the last two seconds.

        Args:
            count: The total number of faults so far. Those since the last call get the time `now`.
            now: The present time, in samples.
        """
        self._times.extend([now] * min(count - self.count, _REPEATS))
        self.count = count
        return len(self._times) == _REPEATS and now - self._times[0] < self._window_samples
