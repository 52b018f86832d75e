"""`pnc doctor`: check the installation and the radios."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from gr_pnc.apps.measure.diagnostics import Check, radio_checks, software_checks
from gr_pnc.apps.options import (
    ConfigArgument,
    JsonOption,
    SetOption,
    parse_role,
    print_json,
    role_flag,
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
    role: Annotated[
        str, role_flag("Check only this node's USRP, the one on this host. Default: all three.")
    ] = "",
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Check virtual USRPs instead of the real ones.")
    ] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the installed software and, with a hardware config, the radios.

    Each USRP is opened and tuned, and transmits bursts of zeros. This measures the lead time that
    it needs, which is how long before its transmission a burst must be prepared.

    Example: pnc doctor b200 --role relay
    """
    settings = load(config, overrides or ())
    schedule_for(settings)  # This raises BadInput if the config has no valid cycle.
    if virtual:
        settings = on_virtual_usrps(settings)
    if role and settings.radio.backend != "uhd":
        raise BadInput("--role selects a USRP, so it needs a hardware config: pnc doctor b200")
    checks = []
    for check in _run_checks(settings, (parse_role(role),) if role else ROLES):
        checks.append(check)
        if not as_json:
            stdout.print(f"{check.state:8}{check.name:20}{check.text}")
    if as_json:
        print_json(_json_report(checks))
    failed = [check.name for check in checks if check.state == "FAILED"]
    if failed:
        raise RunFailed(f"these checks failed: {', '.join(failed)}")


def _run_checks(config: Config, roles: tuple[Role, ...]) -> Iterator[Check]:
    """Yield the checks of the software, then of the nodes' USRPs if any are used and all passed."""
    uses_usrps = config.radio.backend == "uhd"
    software_works = True
    for check in software_checks(uses_usrps):
        software_works &= check.state != "FAILED"
        yield check
    if uses_usrps and software_works:
        yield from radio_checks(config, roles)


def _json_report(checks: list[Check]) -> dict[str, Any]:
    """Return the report of `pnc doctor --json`, with the longest lead time that a check advises."""
    leads_ms = [check.advised_lead_ms for check in checks if check.advised_lead_ms]
    return {
        "version": REPORT_VERSION,
        "ok": all(check.state != "FAILED" for check in checks),
        "checks": [
            {"name": check.name, "state": check.state.lower(), "text": check.text}
            for check in checks
        ],
        "advised_lead_ms": max(leads_ms, default=None),
    }
