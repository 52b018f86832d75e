"""pnc doctor: check the installation and the radios."""

from collections.abc import Iterator
from typing import Annotated

import typer

from gr_pnc.apps.measure.diagnostics import Check, radio_checks, software_checks
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    RoleOption,
    SetOption,
    node_named,
    print_json,
    stdout,
)
from gr_pnc.apps.runner.virtual_usrp import on_virtual_usrps
from gr_pnc.config import Config, load
from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.roles import ROLES, Role

REPORT_VERSION = 1


def command(
    config: ConfigArgument = None,
    role: RoleOption = "",
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Check virtual USRPs in place of the config's.")
    ] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the software; with a hardware config, also each USRP and the lead that it needs.

    The USRPs are tuned, and sent bursts of zeros. --role picks the one on this host.
    """
    settings = load(config, overrides or ())
    schedule_for(settings)
    if virtual:
        settings = on_virtual_usrps(settings)
    if role and settings.radio.backend != "uhd":
        raise BadInput("--role picks a USRP; name a hardware config too, as in pnc doctor b200")
    checks = []
    for check in _checks(settings, (node_named(role),) if role else ROLES):
        checks.append(check)
        if not as_json:
            stdout.print(f"{check.state:8}{check.name:20}{check.text}")
    failed = [check.name for check in checks if check.state == "FAILED"]
    if as_json:
        leads = [check.lead_ms for check in checks if check.lead_ms]
        listed = [{"name": c.name, "state": c.state.lower(), "text": c.text} for c in checks]
        head = {"version": REPORT_VERSION, "ok": not failed}
        print_json(head | {"checks": listed, "advised_lead_ms": max(leads, default=None)})
    if failed:
        raise RunFailed(f"these checks failed: {', '.join(failed)}")


def _checks(config: Config, roles: tuple[Role, ...]) -> Iterator[Check]:
    on_usrps, usable = config.radio.backend == "uhd", True
    for check in software_checks(on_usrps):
        usable &= check.state != "FAILED"
        yield check
    if on_usrps and usable:
        yield from radio_checks(config, roles)
