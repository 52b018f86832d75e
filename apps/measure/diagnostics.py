"""The checks of `pnc doctor`. A check that does not pass says how to cure the fault."""

import importlib
import io
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from typing import Literal, NamedTuple

import numba
import numpy as np

from gr_pnc.apps import installation
from gr_pnc.apps.flowgraph import blocks_folder, compiled, packaged_flowgraph
from gr_pnc.apps.options import stderr
from gr_pnc.apps.runner import companion
from gr_pnc.config import Config
from gr_pnc.errors import BadInput, RunFailed, describe_exception
from gr_pnc.host.files import cache_dir
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import warm_up
from gr_pnc.roles import Role
from gr_pnc.usrp.lead import advised_lead_ms, cycle_work_ms

_MIN_GNU_RADIO_VERSION = (3, 10)


class Check(NamedTuple):
    """The result of one check, which `pnc doctor` prints as one line.

    Attributes:
        name: What was checked, such as "GNU Radio".
        state: "ok", "FAILED", or "note" for a fault in something that the config does not need.
        text: What was found, or the fault and its cure.
        advised_lead_ms: For a check of a USRP's timing, the advised `link.lead_ms`; else None.
    """

    name: str
    state: Literal["ok", "note", "FAILED"]
    text: str
    advised_lead_ms: int | None = None


def _run_check(name: str, probe: Callable[[], str], required: bool = True) -> Check:
    """Call `probe`, and turn its result or its exception into a check called `name`.

    Args:
        name: What is checked.
        probe: Returns a description of what it found, or raises an exception for a fault.
        required: Whether a fault counts as a failure, and not just as a note.
    """
    try:
        return Check(name, "ok", probe())
    except Exception as error:
        text = str(error) if isinstance(error, BadInput | RunFailed) else describe_exception(error)
        return Check(name, "FAILED" if required else "note", text)


def software_checks(uses_usrps: bool) -> Iterator[Check]:
    """Yield the checks of Python, its packages and GNU Radio. Only `uses_usrps` requires UHD."""
    yield Check("Python", "ok", f"{platform.python_version()}, {sys.executable}")
    yield _run_check("Packages", _probe_packages)
    gnu_radio = _run_check("GNU Radio", _probe_gnu_radio)
    yield gnu_radio
    if gnu_radio.state == "ok":
        yield _run_check("NumPy", _probe_numpy)
        yield _run_check("UHD", _probe_uhd, required=uses_usrps)
        yield _run_check("GRC path", _probe_flowgraph_compiler)
        yield _run_check("Companion", _probe_companion, required=False)
        yield _run_check("Qt", _probe_qt, required=False)


def _probe_packages() -> str:
    """Import every required Python package, and return a line for the user; raise on a fault."""
    installation.check_all()
    return f"all required packages can be imported; gr-pnc's cache is in {cache_dir()}"


def _probe_gnu_radio() -> str:
    """Import GNU Radio and our blocks, and return its version and location; raise on a fault."""
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip

    if (int(gr.major_version()), int(gr.api_version())) < _MIN_GNU_RADIO_VERSION:
        raise RunFailed(f"{gr.version()} is too old; install 3.10, for example with conda")
    return f"{gr.version()}, in {gr.prefix()}"


def _probe_numpy() -> str:
    """Pass an array to GNU Radio and back, and return the NumPy version; raise if it changes."""
    import pmt

    from gr_pnc.blocks.runtime.pdu import to_pmt

    samples = np.arange(4, dtype=np.complex64)
    if not np.array_equal(pmt.to_python(to_pmt(samples)), samples):
        raise RunFailed(
            "arrays cannot be passed to GNU Radio; install the NumPy that it was built for"
        )
    return f"{np.__version__}, which works with GNU Radio; Numba {numba.__version__}"


def _probe_uhd() -> str:
    """Import the USRP driver (UHD), and return its version; raise if it is missing."""
    from gr_pnc.blocks.radio.usrp import import_uhd

    return str(import_uhd().get_version_string())


def _probe_flowgraph_compiler() -> str:
    """Compile the relay's flowgraph, and return a line for the user; raise if that fails."""
    compiled(packaged_flowgraph("relay"))
    return f"relay.grc compiles, with the PNC blocks from {blocks_folder()}"


def _probe_companion() -> str:
    """Return how GNU Radio Companion finds our blocks; raise if it lacks GTK or has old blocks."""
    fault = companion.gtk_fault()
    if fault:
        raise RunFailed(fault)
    folder = companion.install_folder()
    if not folder.exists():
        return "`pnc grc` opens it; to use gnuradio-companion directly, run `pnc grc --install`"
    if not companion.is_current(folder):
        raise RunFailed(
            f"the blocks in {folder} belong to another installation or version of gr-pnc; "
            "run `pnc grc --install`"
        )
    return f"gnuradio-companion finds the PNC blocks in {folder}"


def _probe_qt() -> str:
    """Import the Qt modules that our windows need, and return a line for the user; or raise."""
    try:
        with redirect_stderr(io.StringIO()):
            for module in ("gnuradio.qtgui", "pyqtgraph"):
                importlib.import_module(module)
    except Exception as error:
        raise RunFailed(
            f"the monitor and the playground cannot run ({error}); run `apt install python3-pyqt5 "
            "python3-pyqtgraph`, or `conda install gnuradio-qtgui pyqtgraph`"
        ) from None
    return "the monitor and the playground can run"


def radio_checks(config: Config, roles: tuple[Role, ...]) -> Iterator[Check]:
    """Yield a check that this host is fast enough for real time, then those of each node's USRP."""
    schedule = schedule_for(config)
    warm_up(schedule, stderr.print)
    work_ms = cycle_work_ms(schedule)
    cycle_ms = 1e3 * schedule.cycle_seconds
    text = f"the relay needs {work_ms:.1f} ms to process a cycle of {cycle_ms:.1f} ms"
    if work_ms < cycle_ms:
        yield Check("Host", "ok", text)
    else:
        yield Check("Host", "FAILED", f"{text}; lower radio.sample_rate or coding.list_size")
    for role in roles:
        yield from _usrp_checks(config, role, work_ms)


def _usrp_checks(config: Config, role: Role, work_ms: float) -> Iterator[Check]:
    """Open one node's USRP, and yield the checks of the device, its lock sensors and its timing.

    The timing check transmits bursts of zeros. The first failure ends the checks.

    Args:
        config: The config, which says how to find and tune the USRP.
        role: The node whose USRP is checked.
        work_ms: The time in which this host processes one cycle.
    """
    from gr_pnc.blocks.radio.latency_probe import BURSTS, LEAD_TIMES_MS, min_lead_time_ms
    from gr_pnc.blocks.radio.usrp import Usrp

    name = f"{role}'s USRP"
    try:
        usrp = Usrp(config.radio, role, stderr.print, on_air=False)
        yield Check(name, "ok", usrp.describe())
        yield Check(f"{role}'s locks", "ok", ", ".join(usrp.locks) or "it has no lock sensors")
        name = f"{role}'s lead"
        latency_ms = min_lead_time_ms(config, usrp)
        if latency_ms is None:
            raise RunFailed(
                f"bursts are late even if sent {LEAD_TIMES_MS[-1]} ms ahead; reduce the load on "
                "this host, and give the USRP a USB 3 or Ethernet port of its own"
            )
    except (BadInput, RunFailed) as error:
        yield Check(name, "FAILED", str(error))
        return
    advised_ms = advised_lead_ms(latency_ms, work_ms)
    lead_ms = config.link.lead_ms
    text = f"{BURSTS} bursts sent {latency_ms} ms ahead were all on time; "
    if latency_ms + work_ms > lead_ms:
        text += (
            f"a lead time of {lead_ms:g} ms is too short, "
            f"so set link.lead_ms to {advised_ms} on all three nodes"
        )
        yield Check(name, "FAILED", text, advised_ms)
    else:
        text += f"link.lead_ms is {lead_ms:g}, and {advised_ms} or more is advised"
        yield Check(name, "ok", text, advised_ms)
