"""Tests of which messages from the nodes `pnc loopback` shows."""

from types import SimpleNamespace

from gr_pnc.apps.loopback_run import _EventHandler
from gr_pnc.node import conditions

WAITING = "waiting for the air at ipc:///tmp/air"
ENDED = f'The warning "{WAITING}" no longer applies.'


def test_the_wait_at_start_up_is_hidden_but_a_later_wait_is_shown():
    audit = SimpleNamespace(air_seconds=0)
    shown = []
    handler = _EventHandler(audit, SimpleNamespace(say=shown.append))
    for text in (WAITING, conditions.CLIPPING):
        handler.handle("robot", {"say": text})
    audit.air_seconds = 0.1
    for text in (ENDED, WAITING, ENDED):
        handler.handle("robot", {"say": text})
    assert shown == [f"robot: {text}" for text in (conditions.CLIPPING, WAITING, ENDED)]
