"""Moves any config onto three virtual USRPs, for `pnc loopback --radio virtual-usrp`."""

import json

from gr_pnc.apps.options import stderr
from gr_pnc.config import Config, load
from gr_pnc.config.models import BY_UHD_TYPE
from gr_pnc.roles import ROLES, Role
from gr_pnc.usrp.virtual import built_module

_MAX_WALL_SAMPLE_RATE = 4e5
"""The samples that each radio may stream per wall-clock second. More can overload a small host."""
_MIN_WALL_LEAD_S = 0.05
"""The minimum lead time in wall-clock seconds. More survives longer stalls, but runs slower."""
_MAX_GUARD_US = 2000
"""The largest value that `radio.guard_us` accepts."""
_SEED_MODULUS = 10**9
"""Keeps a virtual USRP's seed within nine digits."""


def on_virtual_usrps(config: Config) -> Config:
    """Return the config with a virtual USRP for each node, and build that device if necessary.

    No argument that names a real device is kept, so none can be opened. The channel emulator
    follows the wall clock, in slow motion unless the config asks for real time or sets a speed.
    """
    from gr_pnc.blocks.radio.usrp import import_uhd

    overrides = ["radio.backend=uhd", "radio.usrp.args=''", "air.realtime=true"]
    radio = config.radio
    for role in ROLES:
        pairs = ",".join(f"{key}={value}" for key, value in _device_args(config, role).items())
        overrides.append(f"radio.{role}.args={json.dumps(pairs)}")
    if not config.air.realtime and "speed" not in config.air.model_fields_set:
        speed_for_rate = _MAX_WALL_SAMPLE_RATE / radio.sample_rate
        speed_for_lead = config.link.lead_ms / 1e3 / _MIN_WALL_LEAD_S
        overrides.append(f"air.speed={min(speed_for_rate, speed_for_lead, 1):.4f}")
    moved = load(config, overrides)
    # The guard depends on the radio's model, so it changes if the real radio's model is unknown.
    if moved.radio.guard_samples != radio.guard_samples:
        guard_us = min(radio.guard_samples / radio.sample_rate * 1e6, _MAX_GUARD_US)
        moved = load(moved, [f"radio.guard_us={guard_us}"])
    built_module(import_uhd().get_version_string(), stderr.print)
    return moved


def _device_args(config: Config, role: Role) -> dict[str, str]:
    """Return the UHD device arguments of the virtual USRP that replaces one node's radio.

    Of a real radio's arguments, only its model and its master clock rate are kept.
    """
    given = config.radio.device_args(role)
    if not config.radio.has_virtual_usrp(role):
        model = BY_UHD_TYPE.get(given.get("type", ""))
        given = {key: given[key] for key in given.keys() & {"master_clock_rate"}}
        given |= {"model": model} if model else {}
    return {"type": "virtual", "seed": str(config.air.seed % _SEED_MODULUS)} | given
