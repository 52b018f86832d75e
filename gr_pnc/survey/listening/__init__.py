"""The first pass of a survey, which reduces a recording to a few readings per cycle.

A listener replays the recording through the node's own receiver, and takes its readings at that
receiver's timing. The estimators of the survey then work on the tables of readings.
"""

from gr_pnc.survey.listening.base import BLOCK, Listener, samples_in
from gr_pnc.survey.listening.end_node import EndListener
from gr_pnc.survey.listening.relay import RelayListener
from gr_pnc.survey.listening.table import Table

__all__ = ["BLOCK", "EndListener", "Listener", "RelayListener", "Table", "samples_in"]
