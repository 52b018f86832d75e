"""The part of the Radio block that saves the received samples as a SigMF recording."""

from pathlib import Path

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime import supervision
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.config import Config
from gr_pnc.node.conditions import RecurringFault
from gr_pnc.observe.recorder import Recorder
from gr_pnc.roles import Role

_SLOW_DISK = "the recording has gaps: record to a faster disk, or lower radio.sample_rate"
_DISK_RECOVERED = "The disk keeps up with the recording again."


class SampleRecorder(SampleSink):
    """Records its input stream, and warns if the disk is too slow for it."""

    def __init__(self, config: Config, role: Role, folder: Path) -> None:
        """Begin a new recording in `folder`, named after the node's role."""
        super().__init__("Recorder", config, ())
        self._recorder = Recorder(folder, role, config)
        self._recent_drops = RecurringFault(self.schedule.sample_rate)
        self.supervisor.cleanups.append(self._recorder.close)
        self.supervisor.say(f"recording to {self._recorder.path}")

    def take(self, time: int, samples: Samples) -> None:
        """Record complex64 samples, the first of which was received at `time`, in samples."""
        self._recorder.take(time, samples)
        often = self._recent_drops.is_recurring(self._recorder.dropped, time)
        self.supervisor.set_warning("disk", _SLOW_DISK if often else None, _DISK_RECOVERED)

    def start(self) -> bool:
        """Continue the same recording, if an earlier stop has closed it."""
        self._recorder.open()
        return True

    def stop(self) -> bool:
        """Close the recording, also after a failure. In a user's script nothing else would."""
        supervision.catching(self._recorder.close, self.name(), self.supervisor.fail)()
        return True
