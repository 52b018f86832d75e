"""The hardware impairments of each USRP model, and a node's own settings on top of them.

This module holds the figures. `transmitter.py`, `receiver.py` and `front_end.py` give the
equations, and docs/hardware.md says which figures have a source and which are guesses.
"""

from typing import NamedTuple

from gr_pnc.config import Config
from gr_pnc.config.models import Model, filter_delay
from gr_pnc.roles import Role


class HardwareImpairments(NamedTuple):
    """The impairments of one radio. Each field but the last is also a key of its `air` section."""

    filter_delay_samples: float = 0.0
    """The delay of the transmit and the receive filters together."""
    filter_droop_db: float = 0.0
    """The loss of those filters together at the band's edge."""
    lost_tail_samples: int = 0
    """The samples at a burst's end that stay in the up-converter, unless zeros follow them."""
    switch_on_us: float = 0.0
    """The time until the transmitter has settled to an error of 1%."""
    lo_leakage_db: float | None = None
    """The local oscillator's leakage during a burst, against full scale. None for no leakage."""
    compression_db: float | None = None
    """The amplifier's 1 dB compression point, above a full-power burst. None for a linear one."""
    own_leakage_db: float | None = None
    """The gain from the node's transmitter to its own receiver. None for no coupling."""
    dc_notch_ms: float = 0.0
    """The time constant of the receiver's DC removal, or 0 for none."""
    sends_tail_later: bool = False
    """Whether the lost tail comes out at the start of the next burst."""


_ANY_USRP = HardwareImpairments(
    switch_on_us=50, lo_leakage_db=-40, compression_db=20, own_leakage_db=0
)
_MODEL_IMPAIRMENTS: dict[Model, HardwareImpairments] = {
    "b200": _ANY_USRP._replace(
        lost_tail_samples=20, sends_tail_later=True, switch_on_us=10, lo_leakage_db=-50
    ),
    "n210": _ANY_USRP._replace(lost_tail_samples=7, dc_notch_ms=10.5),
    "x310": _ANY_USRP._replace(lost_tail_samples=26, dc_notch_ms=5.2),
}
_MASTER_CLOCKS_HZ: dict[Model, float] = {"n210": 100e6, "x310": 200e6}
_B200_DECIMATION = 4
"""A B200 picks a master clock that suits the sample rate, so that both half-band filters run."""
_TWO_HALF_BANDS_DROOP_DB = 1.5
_ONE_HALF_BAND_DROOP_DB = 10.0
_CIC_ONLY_DROOP_DB = 20.0


def uses_virtual_usrps(config: Config) -> bool:
    """Return whether the nodes reach the emulator through UHD, and so pad their own bursts.

    This needs the `uhd` backend and a real-time emulator. UHD is the USRP driver, and the emulator
    then stands in for the USRPs. To pad is to add zeros before and after a burst.
    """
    return config.radio.backend == "uhd" and config.air.realtime


def impairments_of(config: Config, role: Role) -> HardwareImpairments:
    """Return a node's hardware impairments.

    A key that is set in the node's `air` section has priority. The other values are those of the
    node's USRP `model`, or else of the USRP that the emulator imitates for it. Without either, they
    are those of an ideal radio.

    Returns:
        - `filter_delay_samples`, `filter_droop_db`: the delay, and the loss at the band's edge, of
          the transmit and receive filters together.
        - `lost_tail_samples`: how many samples the radio cuts from a burst's end.
        - `sends_tail_later`: whether they come out at the start of the next burst.
        - `switch_on_us`: the time until the transmitter's gain error is 1%.
        - `lo_leakage_db`: the local oscillator's leakage against full scale, or None.
        - `compression_db`: the 1 dB compression point above a full-power burst, or None.
        - `own_leakage_db`: the gain from the transmitter to its own receiver, or None.
        - `dc_notch_ms`: the time constant of the receiver's DC removal, or 0 for none.
    """
    node = config.air.node(role)
    radio = config.radio
    is_virtual_usrp = uses_virtual_usrps(config) and radio.has_virtual_usrp(role)
    model = node.model or (radio.model(role) if is_virtual_usrp else None)
    defaults = HardwareImpairments()
    if model and model != "ideal":
        defaults = _MODEL_IMPAIRMENTS[model]._replace(
            filter_delay_samples=filter_delay(model, radio.sample_rate),
            filter_droop_db=_droop_db(_decimation(config, role, model)),
        )
    given = {key: getattr(node, key, None) for key in HardwareImpairments._fields}
    return defaults._replace(**{key: value for key, value in given.items() if value is not None})


def _decimation(config: Config, role: Role, model: Model) -> int:
    """Return the ratio of a USRP's master clock rate to the sample rate, rounded to an integer.

    The master clock is that of the node's device arguments, or else the model's default: 100 MHz
    for an N210, 200 MHz for an X310, and four times the sample rate for a B200.
    """
    rate = config.radio.sample_rate
    try:
        return round(float(config.radio.device_args(role)["master_clock_rate"]) / rate)
    except (KeyError, ValueError, OverflowError):
        return round(_MASTER_CLOCKS_HZ.get(model, _B200_DECIMATION * rate) / rate)


def _droop_db(decimation: int) -> float:
    """Return the loss in dB of a USRP's digital filters at the band's edge, for a decimation ratio.

    The cascaded integrator-comb (CIC) filter droops. For each factor of two in the ratio, up to two
    of them, a flat half-band filter does a part of its work. So the loss is 1.5 dB for a multiple
    of 4 or for no decimation, 10 dB for another even ratio, and 20 dB for another odd one.
    """
    if decimation % 4 == 0 or decimation == 1:
        return _TWO_HALF_BANDS_DROOP_DB
    return _ONE_HALF_BAND_DROOP_DB if decimation % 2 == 0 else _CIC_ONLY_DROOP_DB
