"""The testbed, with each node's gain control turning the air's amplifiers."""

from functools import partial

from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ROLES
from gr_pnc.testbed import Testbed
from gr_pnc.usrp.gain_control import GainControl, Range

B200_GAINS = Range(0, 76)


class ControlledNode:
    """Stands where the UHD back end does: between a node and its radio."""

    def __init__(self, node, control, set_gains):
        self._node, self._control, self._set_gains = node, control, set_gains
        self.observer = node.observer

    def feed(self, time, samples):
        control = self._control
        if control.hear(time, samples):
            self._set_gains(control.tx_db, control.rx_db)
        for burst in self._node.feed(time, samples):
            control.note_burst(burst.get("start", 0), burst.size, burst)
            yield burst


def with_gain_control(config, overrides, span=B200_GAINS):
    """The testbed, and the three controls."""
    bed = Testbed(config, overrides, duration=1000)
    schedule = schedule_for(bed._config.without_air())
    controls = {role: GainControl(schedule, role, span, span) for role in ROLES}
    for role, control in controls.items():
        set_gains = partial(bed._air.medium.set_gains, role)
        bed._nodes[role] = ControlledNode(bed._nodes[role], control, set_gains)
    return bed, controls
