"""The checks of `pnc doctor`. Each that does not pass gives its cure."""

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
from gr_pnc.errors import BadInput, RunFailed, described
from gr_pnc.host.files import cache_dir
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.node.warm_up import warm_up
from gr_pnc.roles import Role
from gr_pnc.usrp.lead import advised_lead_ms, cycle_work_ms

_LEAST_GNU_RADIO = (3, 10)


class Check(NamedTuple):
    name: str
    state: Literal["ok", "note", "FAILED"]
    """A note is about something that this config does not need."""
    text: str
    lead_ms: int | None = None


def _tried(name: str, probe: Callable[[], str], needed: bool = True) -> Check:
    try:
        return Check(name, "ok", probe())
    except (BadInput, RunFailed) as error:
        return Check(name, "FAILED" if needed else "note", str(error))
    except Exception as error:
        return Check(name, "FAILED" if needed else "note", described(error))


def software_checks(on_usrps: bool) -> Iterator[Check]:
    yield Check("Python", "ok", f"{platform.python_version()}, {sys.executable}")
    yield _tried("Packages", _packages)
    yield (gnu_radio := _tried("GNU Radio", _gnu_radio))
    if gnu_radio.state == "ok":
        yield _tried("NumPy", _numpy)
        yield _tried("UHD", _uhd, needed=on_usrps)
        yield _tried("GRC path", _grc)
        yield _tried("Companion", _companion, needed=False)
        yield _tried("Qt", _qt, needed=False)


def _packages() -> str:
    installation.check_all()
    return f"all that gr-pnc needs import; its cache is {cache_dir()}"


def _gnu_radio() -> str:
    import gr_pnc.blocks  # noqa: F401
    from gnuradio import gr  # isort: skip

    if (int(gr.major_version()), int(gr.api_version())) < _LEAST_GNU_RADIO:
        raise RunFailed(f"{gr.version()} is too old; install 3.10, for example with conda")
    return f"{gr.version()}, in {gr.prefix()}"


def _numpy() -> str:
    import pmt

    from gr_pnc.blocks.runtime.pdu import to_pmt

    samples = np.arange(4, dtype=np.complex64)
    if not np.array_equal(pmt.to_python(to_pmt(samples)), samples):
        raise RunFailed("arrays do not pass to GNU Radio; install the NumPy that it was built for")
    return f"{np.__version__}, which GNU Radio accepts; Numba {numba.__version__}"


def _uhd() -> str:
    from gr_pnc.blocks.radio.usrp import import_uhd

    return str(import_uhd().get_version_string())


def _grc() -> str:
    compiled(packaged_flowgraph("relay"))
    return f"relay.grc compiles, with our blocks from {blocks_folder()}"


def _companion() -> str:
    if fault := companion.gtk_fault():
        raise RunFailed(fault)
    if not (folder := companion.install_folder()).exists():
        return "`pnc grc` opens it; a plain gnuradio-companion needs `pnc grc --install` first"
    if not companion.is_current(folder):
        raise RunFailed(f"the blocks in {folder} are of another gr-pnc; run `pnc grc --install`")
    return f"a plain gnuradio-companion finds our blocks in {folder}"


def _qt() -> str:
    try:
        with redirect_stderr(io.StringIO()):
            for module in ("gnuradio.qtgui", "pyqtgraph"):
                importlib.import_module(module)
    except Exception as error:
        raise RunFailed(
            f"the monitor and the playground cannot run ({error}): apt install python3-pyqt5 "
            "python3-pyqtgraph, or conda install gnuradio-qtgui pyqtgraph"
        ) from None
    return "the monitor and the playground can run"


def radio_checks(config: Config, roles: tuple[Role, ...]) -> Iterator[Check]:
    schedule = schedule_for(config)
    warm_up(schedule, stderr.print)
    work_ms, cycle_ms = cycle_work_ms(schedule), 1e3 * schedule.cycle_seconds
    text = f"the relay's work on a cycle of {cycle_ms:.1f} ms takes {work_ms:.1f} ms"
    if work_ms < cycle_ms:
        yield Check("Host", "ok", text)
    else:
        yield Check("Host", "FAILED", f"{text}; lower radio.sample_rate or coding.list_size")
    for role in roles:
        yield from _usrp_checks(config, role, work_ms)


def _usrp_checks(config: Config, role: Role, work_ms: float) -> Iterator[Check]:
    from gr_pnc.blocks.radio.latency_probe import BURSTS, LEADS_MS, least_lead_ms
    from gr_pnc.blocks.radio.usrp import Usrp

    name = f"{role}'s USRP"
    try:
        usrp = Usrp(config.radio, role, stderr.print, on_air=False)
        yield Check(name, "ok", usrp.describe())
        yield Check(f"{role}'s locks", "ok", ", ".join(usrp.locks) or "it has no lock sensors")
        name = f"{role}'s lead"
        latency_ms = least_lead_ms(config, usrp)
        if latency_ms is None:
            raise RunFailed(
                f"bursts are late even {LEADS_MS[-1]} ms ahead: take load off this host, "
                "and give the USRP a USB 3 or Ethernet port of its own"
            )
    except (BadInput, RunFailed) as error:
        yield Check(name, "FAILED", str(error))
        return
    advised, lead_ms = advised_lead_ms(latency_ms, work_ms), config.link.lead_ms
    text = f"{BURSTS} bursts sent {latency_ms} ms ahead were all in time; "
    if latency_ms + work_ms > lead_ms:
        text += f"{lead_ms:g} ms is too little, so set link.lead_ms to {advised} on all three nodes"
        yield Check(name, "FAILED", text, advised)
    else:
        text += f"link.lead_ms is {lead_ms:g}, and {advised} or more is advised"
        yield Check(name, "ok", text, advised)
