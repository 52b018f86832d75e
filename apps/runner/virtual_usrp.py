"""`pnc loopback --radio virtual-usrp`: any config, moved onto three virtual USRPs."""

import json

from gr_pnc.apps.options import stderr
from gr_pnc.config import Config, load
from gr_pnc.config.models import BY_UHD_TYPE
from gr_pnc.roles import ROLES, Role
from gr_pnc.usrp.virtual import built_module

_SAMPLES_A_SECOND = 4e5
_SLACK_S = 0.05


def on_virtual_usrps(config: Config) -> Config:
    """No argument of a real device survives, so none can be opened."""
    from gr_pnc.blocks.radio.usrp import import_uhd

    overrides = ["radio.backend=uhd", "radio.usrp.args=''", "air.realtime=true"]
    radio = config.radio
    for role in ROLES:
        pairs = ",".join(f"{key}={value}" for key, value in _arguments(config, role).items())
        overrides.append(f"radio.{role}.args={json.dumps(pairs)}")
    if not config.air.realtime and "speed" not in config.air.model_fields_set:
        # Slow enough that a small, busy host keeps up, and has time in hand for each burst.
        speed = min(_SAMPLES_A_SECOND / radio.sample_rate, config.link.lead_ms / 1e3 / _SLACK_S, 1)
        overrides.append(f"air.speed={speed:.4f}")
    moved = load(config, overrides)
    if moved.radio.guard_samples != radio.guard_samples:  # for a radio of no type that we know
        guard_us = min(radio.guard_samples / radio.sample_rate * 1e6, 2000)
        moved = load(moved, [f"radio.guard_us={guard_us}"])
    built_module(import_uhd().get_version_string(), stderr.print)
    return moved


def _arguments(config: Config, role: Role) -> dict[str, str]:
    given = config.radio.device_args(role)
    if not config.radio.has_virtual_usrp(role):
        model = BY_UHD_TYPE.get(given.get("type", ""))
        given = {key: given[key] for key in given.keys() & {"master_clock_rate"}}
        given |= {"model": model} if model else {}
    return {"type": "virtual", "seed": str(config.air.seed % 10**9)} | given
