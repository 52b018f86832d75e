"""Recording a node's received samples as SigMF. docs/recording.md describes the format."""

import itertools
import queue
import threading
import time
from datetime import datetime, timezone
from pathlib import Path
from typing import IO, Any

from gr_pnc import __version__
from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host.files import replacing, writing
from gr_pnc.link.format.schedule import AIR_FORMAT
from gr_pnc.roles import Role

FORMAT = 1
DATA = ".sigmf-data"
META = ".sigmf-meta"
DATATYPE = "cf32_le"
SAMPLE_BYTES = 8
MAX_CAPTURES = 100_000

_MAX_WAITING_BYTES = 256 << 20
"""The samples that may wait for the disk. More would bridge longer stalls, and take memory."""
_CLOSE_TIMEOUT_S = 60.0


class Recorder:
    """A recording in progress. A thread writes it, so that a slow disk cannot stall the node.

    If the disk falls far behind, the recording has a gap. The metadata reaches the disk before the
    samples that it describes, so a recording that is cut short at any moment has true times.

    Attributes:
        path: The metadata file.
        dropped: The number of samples that the disk was too slow for.
    """

    def __init__(self, folder: Path, role: Role, config: Config) -> None:
        """Start a new recording in `folder`, named after the node's role."""
        self._role = role
        self._config = config
        self._data, self._file = _new_data_file(folder, role)
        self.path = self._data.with_suffix(META)
        self.dropped = 0
        self._waiting = queue.SimpleQueue[tuple[int, bytes] | None]()
        self._accepted = self._written = 0
        self._captures: list[dict[str, Any]] = []
        self._next_time: int | None = None
        self._epoch: float | None = None
        self._error: RunFailed | None = None
        self._thread: threading.Thread | None = None
        self.open()

    def open(self) -> None:
        """Start the writing thread. After `close`, it carries on with the same recording."""
        if self._thread is None:
            if self._file.closed:
                with writing(self._data):
                    self._file = self._data.open("ab" if self._written else "xb")
            self._describe()
            self._thread = threading.Thread(target=self._write_all, daemon=True)
            self._thread.start()

    def take(self, start: int, samples: Samples) -> None:
        """Queue samples, the first of which is at time `start`, in samples of the radio's clock."""
        if self._error:
            raise self._error
        if self._epoch is None:
            self._epoch = time.time() - (start + len(samples)) / self._config.radio.sample_rate
        if (self._accepted - self._written) * SAMPLE_BYTES > _MAX_WAITING_BYTES:
            self.dropped += len(samples)
        else:
            self._accepted += len(samples)
            self._waiting.put((start, samples.astype("<c8", copy=False).tobytes()))

    def close(self) -> None:
        """Write the samples that still wait. A recording of nothing is removed."""
        if thread := self._thread:
            self._waiting.put(None)
            thread.join(_CLOSE_TIMEOUT_S)
            if thread.is_alive():
                raise RunFailed(f"{self._data} is cut short: the disk accepts no more data")
            self._waiting = queue.SimpleQueue()
            self._thread = None
        if self._error:
            raise self._error

    def _write_all(self) -> None:
        """Be the writing thread: write the queued samples until `close`, and keep any error."""
        try:
            with self._file:
                while (piece := self._waiting.get()) is not None:
                    self._write(*piece)
            if self._written:
                self._describe(complete=True)
            else:
                self.path.unlink(missing_ok=True)
                self._data.unlink(missing_ok=True)
        except (OSError, RunFailed) as error:
            cause = getattr(error, "strerror", error)
            self._error = RunFailed(
                f"cannot go on recording to {self._data}: {cause}; what it holds can be replayed"
            )

    def _write(self, start: int, data: bytes) -> None:
        """Append the bytes of samples that begin at time `start`. A gap begins a new capture."""
        if start != self._next_time:
            self._begin_capture(start)
        self._file.write(data)
        self._file.flush()
        self._written += len(data) // SAMPLE_BYTES
        self._next_time = start + len(data) // SAMPLE_BYTES

    def _begin_capture(self, start: int) -> None:
        """Add a SigMF capture segment that begins at time `start`, in samples."""
        if len(self._captures) == MAX_CAPTURES:
            raise RunFailed(f"it has {MAX_CAPTURES:,} gaps, so lower radio.sample_rate")
        radio = self._config.radio
        when = datetime.fromtimestamp((self._epoch or 0) + start / radio.sample_rate, timezone.utc)
        self._captures.append(
            {
                "core:sample_start": self._written,
                "core:global_index": start,
                "core:frequency": radio.center_freq,
                "core:datetime": when.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            }
        )
        self._describe()

    def _describe(self, complete: bool = False) -> None:
        """Replace the metadata file. Only a `complete` recording states its number of samples."""
        import sigmf  # It takes 9 MB, so only a node that records imports it.

        about = {
            "core:datatype": DATATYPE,
            "core:sample_rate": self._config.radio.sample_rate,
            "core:recorder": f"gr-pnc {__version__}",
            "core:description": f"The samples that the {self._role} of a PNC link received",
            "core:extensions": [{"name": "pnc", "version": f"{FORMAT}.0.0", "optional": True}],
            "pnc:format": FORMAT,
            "pnc:air_format": AIR_FORMAT,
            "pnc:role": self._role,
            "pnc:config": self._config.model_dump(mode="json", exclude={"air"}),
        }
        if complete:
            about["pnc:samples"] = self._written
        with replacing(self.path) as partial:
            tree = {"global": about, "captures": self._captures, "annotations": []}
            partial.write_text(sigmf.SigMFFile(tree).dumps(pretty=False) + "\n", "utf-8")


def _new_data_file(folder: Path, role: Role) -> tuple[Path, IO[bytes]]:
    """Create the data file `relay`, or else `relay-2` and so on. No recording is ever replaced."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            path = folder / (role + (f"-{number}" if number > 1 else "") + DATA)
            if not any(
                each.is_symlink() or each.exists() for each in (path, path.with_suffix(META))
            ):
                break
        return path, path.open("xb")
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise BadInput(f"cannot record in {folder}: {cause}; name a folder") from None
