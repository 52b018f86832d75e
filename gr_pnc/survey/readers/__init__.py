"""The first pass of a survey, which reduces a recording to a few readings per cycle.

A reader replays the recording through the node's own receiver, and takes its readings at that
receiver's timing. The estimators of the survey then work on the tables of readings.
"""

from gr_pnc.survey.readers.base import GROUP_SYMBOLS, RecordingReader, samples_in
from gr_pnc.survey.readers.end_node import EndNodeReader
from gr_pnc.survey.readers.relay import RelayReader
from gr_pnc.survey.readers.table import CycleTable

__all__ = [
    "GROUP_SYMBOLS",
    "CycleTable",
    "EndNodeReader",
    "RecordingReader",
    "RelayReader",
    "samples_in",
]
