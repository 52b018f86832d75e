"""What each USRP model does to a signal. docs/hardware.md says which figures have a source."""

from typing import NamedTuple

from gr_pnc.config import Config
from gr_pnc.config.models import Model, filter_delay
from gr_pnc.roles import Role


class Habits(NamedTuple):
    """Each field but the last is also a key of the node's `air` section."""

    filter_delay_samples: float = 0.0
    filter_droop_db: float = 0.0
    lost_tail_samples: int = 0
    switch_on_us: float = 0.0
    lo_leakage_db: float | None = None
    compression_db: float | None = None
    own_leakage_db: float | None = None
    dc_notch_ms: float = 0.0
    holds_tail: bool = False
    """Whether the lost tail comes out at the start of the next burst."""


_USRP = Habits(switch_on_us=50, lo_leakage_db=-40, compression_db=20, own_leakage_db=0)
_HABITS: dict[Model, Habits] = {
    "b200": _USRP._replace(
        lost_tail_samples=20, holds_tail=True, switch_on_us=10, lo_leakage_db=-50
    ),
    "n210": _USRP._replace(lost_tail_samples=7, dc_notch_ms=10.5),
    "x310": _USRP._replace(lost_tail_samples=26, dc_notch_ms=5.2),
}
_MASTER_CLOCKS: dict[Model, float] = {"n210": 100e6, "x310": 200e6}


def through_uhd(config: Config) -> bool:
    """Whether the nodes reach the air through virtual USRPs, and so pad their own bursts."""
    return config.radio.backend == "uhd" and config.air.realtime


def habits_of(config: Config, role: Role) -> Habits:
    """The node's own keys, over those of its `model`, or else of its virtual USRP's."""
    node, radio = config.air.node(role), config.radio
    virtual = through_uhd(config) and radio.has_virtual_usrp(role)
    model = node.model or (radio.model(role) if virtual else None)
    habits = Habits()
    if model and model != "ideal":
        habits = _HABITS[model]._replace(
            filter_delay_samples=filter_delay(model, radio.sample_rate),
            filter_droop_db=_droop_db(_decimation(config, role, model)),
        )
    given = {key: getattr(node, key, None) for key in Habits._fields}
    return habits._replace(**{key: value for key, value in given.items() if value is not None})


def _decimation(config: Config, role: Role, model: Model) -> int:
    rate = config.radio.sample_rate
    try:
        return round(float(config.radio.device_args(role)["master_clock_rate"]) / rate)
    except (KeyError, ValueError, OverflowError):  # a B200 then picks a clock that suits the rate
        return round(_MASTER_CLOCKS.get(model, 4 * rate) / rate)


def _droop_db(decimation: int) -> float:
    """Each factor of two, up to two of them, puts a half-band filter in the CIC filter's place."""
    if decimation % 4 == 0 or decimation == 1:
        return 1.5
    return 10.0 if decimation % 2 == 0 else 20.0
