"""What is known of each USRP model before one is opened."""

from typing import Literal

import numpy as np

Model = Literal["b200", "n210", "x310"]

BY_UHD_TYPE: dict[str, Model] = {"b200": "b200", "usrp2": "n210", "x300": "x310"}
SLOWEST: Model = "b200"
"""Stands for a radio whose `args` give no type that we know."""

# srsRAN's calibration, in get_dev_cal_tx_adv_sec, less a B200's dip at 15.36 MS/s.
_DELAYS: dict[Model, dict[float, float]] = {
    "b200": {1.92e6: 57, 3.84e6: 60, 5.76e6: 92, 11.52e6: 120, 23.04e6: 160},
    "n210": {1.92e6: 14, 3.84e6: 32, 5.76e6: 43, 11.52e6: 54, 15.36e6: 65, 23.04e6: 80},
    "x310": {1.92e6: 45},
}


def filter_delay(model: Model, sample_rate: float) -> float:
    """Samples by which the transmit and the receive filters together delay a signal.

    >>> filter_delay("b200", 1e6)
    57.0
    """
    return float(np.interp(sample_rate, list(_DELAYS[model]), list(_DELAYS[model].values())))
