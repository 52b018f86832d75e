"""The Radio block's recorder."""

from pathlib import Path

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.config import Config
from gr_pnc.node.conditions import Recent
from gr_pnc.observe.recorder import Recorder
from gr_pnc.roles import Role

_SLOW_DISK = "the recording has gaps: record to a faster disk, or lower radio.sample_rate"


class SampleRecorder(SampleSink):
    def __init__(self, config: Config, role: Role, folder: Path) -> None:
        super().__init__("Recorder", config, ())
        self._recorder = Recorder(folder, role, config)
        self._drops = Recent(self.schedule.sample_rate)
        self.supervisor.cleanups.append(self._recorder.close)
        self.supervisor.say(f"recording to {self._recorder.path}")

    def take(self, time: int, samples: Samples) -> None:
        self._recorder.take(time, samples)
        often = self._drops.often(self._recorder.dropped, time)
        self.supervisor.trouble("disk", _SLOW_DISK if often else None)

    def start(self) -> bool:
        supervision.guarded(self._recorder.open, self.name(), self.supervisor)()
        return True

    def stop(self) -> bool:
        """In a flowgraph that `pnc` does not run, nothing else would close the recording."""
        supervision.guarded(self._recorder.close, self.name(), self.supervisor)()
        return True
