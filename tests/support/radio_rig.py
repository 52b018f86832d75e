"""A testbed in which each node's gain control sets the channel emulator's amplifiers."""

from functools import partial

from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ROLES
from gr_pnc.testbed import Testbed
from gr_pnc.usrp.gain_control import GainControl, Range

B200_GAINS = Range(0, 76)


class ControlledNode:
    """A node with a gain control between it and its radio, as in the UHD back end."""

    def __init__(self, node, control, set_gains):
        """Wrap `node`. `set_gains(tx_db, rx_db)` applies the gains that `control` chooses."""
        self._node, self._control, self._set_gains = node, control, set_gains
        self.observer = node.observer

    def feed(self, time, samples):
        """Pass received samples to the gain control and the node, and yield its transmissions."""
        control = self._control
        if control.take_samples(time, samples):
            self._set_gains(control.tx_db, control.rx_db)
        for transmission in self._node.feed(time, samples):
            start, burst = transmission.burst or (0, ())
            control.note_burst(start, len(burst), transmission.levels)
            yield transmission


def with_gain_control(config, overrides, span=B200_GAINS):
    """Return the testbed and each role's gain control. `span` is the range of all gains in dB."""
    bed = Testbed(config, overrides, duration=1000)
    schedule = schedule_for(bed._config.without_air())
    controls = {role: GainControl(schedule, role, span, span) for role in ROLES}
    for role, control in controls.items():
        set_gains = partial(bed._air.medium.set_gains, role)
        bed._nodes[role] = ControlledNode(bed._nodes[role], control, set_gains)
    return bed, controls
