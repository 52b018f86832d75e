"""What is known about each USRP model before a device is opened."""

from typing import Literal

import numpy as np

Model = Literal["b200", "n210", "x310"]

BY_UHD_TYPE: dict[str, Model] = {"b200": "b200", "usrp2": "n210", "x300": "x310"}
"""The model for each value of `type` in UHD's device arguments."""
ASSUMED_MODEL: Model = "b200"
"""The model that is assumed if the arguments give no known type. It has the longest delay."""

# Each model's filter delay in samples, by sample rate. The values are srsRAN's calibration, in
# get_dev_cal_tx_adv_sec, without the B200's dip at 15.36 MS/s.
_FILTER_DELAYS: dict[Model, dict[float, float]] = {
    "b200": {1.92e6: 57, 3.84e6: 60, 5.76e6: 92, 11.52e6: 120, 23.04e6: 160},
    "n210": {1.92e6: 14, 3.84e6: 32, 5.76e6: 43, 11.52e6: 54, 15.36e6: 65, 23.04e6: 80},
    "x310": {1.92e6: 45},
}


def filter_delay(model: Model, sample_rate: float) -> float:
    """Return the delay of a USRP's transmit and receive filters together, in samples.

    It is interpolated linearly between calibrated sample rates, and is constant beyond them.
    `sample_rate` is in samples per second.

    >>> filter_delay("b200", 1e6)
    57.0
    """
    delays = _FILTER_DELAYS[model]
    return float(np.interp(sample_rate, list(delays), list(delays.values())))
