"""What can hold a node back, in plain words."""

from collections import deque

NO_RELAY = (
    "no relay heard: check that it runs, on this frequency and sample rate, and is strong enough"
)
CONFIGS_DIFFER = (
    "the relay's config differs from this one: give all three nodes the same "
    "coding and link sections, sample rate and guard"
)
CLIPPING = "the receiver is clipping: lower the receive gain, or add attenuation"
NOT_HEARD = (
    "the relay does not hear this node: raise its transmit gain, or radio.guard_us "
    "if the radios' round trip is longer than half of that"
)
ONE_WAY = "the other end does not acknowledge: its downlink may be too weak for these rates"
TOO_SOON = "the ends had not yet met: allow more time, or check that the other end runs"
LATE = (
    "bursts are late: raise link.lead_ms, take load off this host, "
    "or allow real-time priority (ulimit -r 20)"
)
OVERFLOW = "received samples are being lost: lower radio.sample_rate, or take load off this host"


def absent(who: str) -> str:
    return f"nothing comes from the {who}: check that it runs and hears the relay"


def too_weak(lost_share: float, snr_db: float) -> str:
    return (
        f"the link is too weak or too poorly aligned for these rates: {lost_share:.0%} of frames "
        f"are lost, and the downlink's SNR is {snr_db:.0f} dB; raise the gains, lower coding.rates "
        "or set link.adaptive"
    )


class Recent:
    """Tells a fault that keeps coming from one that came once."""

    def __init__(self, sample_rate: float) -> None:
        self._span = 2 * sample_rate
        self._times = deque[int](maxlen=3)
        self.count = 0

    def often(self, count: int, now: int) -> bool:
        """Given the total so far: whether three have come in the last two seconds."""
        self._times.extend([now] * min(count - self.count, 3))
        self.count = count
        return len(self._times) == 3 and now - self._times[0] < self._span


_RECOVERY_MESSAGES = {
    NO_RELAY: "The relay's signal is being received now.",
    CONFIGS_DIFFER: "The relay's config matches this one now.",
    CLIPPING: "The receiver has stopped clipping.",
    NOT_HEARD: "The relay receives this node now.",
    LATE: "Bursts are on time again.",
    OVERFLOW: "Samples are being received without loss again.",
}


def recovery_message(warning: str) -> str:
    """Return the sentence that tells the user that the fault in this warning is over."""
    heading = warning.partition(": ")[0]
    return _RECOVERY_MESSAGES.get(warning, f'The warning "{heading}" no longer applies.')
