"""The relay's context of each end node, as its control keeps it from cycle to cycle."""

import math

import numpy as np
import pytest

from gr_pnc.config import load
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.mac.relay_control import RelayControl, UplinkReport
from gr_pnc.phy.estimation.feedback import Feedback


def uplink(cycle, **headrooms):
    """Return an uplink with a payload from each named end node, which reports that headroom."""
    arrivals = {
        end: Arrival(EndHeader(0, True, headroom), Feedback(headroom, 0, 0, 0j), 1e-6)
        for end, headroom in headrooms.items()
    }
    return UplinkReport(cycle, arrivals, False, 0, 0, 0, dict.fromkeys(arrivals, np.ones(4)), None)


def test_a_silent_end_node_counts_first_as_faded_and_then_as_absent():
    schedule = schedule_for(load())
    control = RelayControl(schedule)
    robot = control.contexts["robot"]
    control.answer(uplink(0, robot=0.1, controller=0.2))
    assert not robot.is_in_fade
    absence_cycles = schedule.cycles_in(0.1)
    for cycle in range(1, 2 * absence_cycles):
        control.answer(uplink(cycle, controller=0.2))
        assert (robot.silent_cycles, control.contexts["controller"].silent_cycles) == (cycle, 0)
        assert robot.header is None
        assert robot.is_in_fade == (cycle < absence_cycles)


def test_each_context_tracks_the_headroom_of_its_own_end_node():
    control = RelayControl(schedule_for(load()))
    control.answer(uplink(0, robot=0.1, controller=0.2))
    control.answer(uplink(1, robot=0.4, controller=0.2))
    estimates = {end: context.headroom.estimates[-1] for end, context in control.contexts.items()}
    assert estimates["robot"] == pytest.approx((0.1, math.sqrt(0.1 * 0.4)))
    assert estimates["controller"] == pytest.approx((0.2, 0.2))
