"""A rate control of your own: the fastest MCS that the averaged SNR allows, less a fixed margin.

PYTHONPATH=examples pnc loopback --set link.adaptive=true \
    --set link.rate_control=threshold_rate_control:Threshold
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.link.mcs_table import Mcs
from gr_pnc.link.mode_space import ModeSpace
from gr_pnc.link.modes import ModeSpec
from gr_pnc.link.rate_control import Observation


class Threshold:
    margin_db = 3.0

    def __init__(self, space: ModeSpace) -> None:
        if not {"alem", "slem"} & {*space.schemes}:
            raise ValueError("this example picks PNC modes only; set link.scheme=dlem")
        self.space = space
        self.snr_db: dict[str, Array] = {}

    def choose(self, seen: Observation) -> ModeSpec | None:
        for hop, segments in {**seen.snr_db, "sum": seen.sum_snr_db}.items():
            if segments is not None:
                worst = segments.min(axis=-1)
                self.snr_db[hop] = 0.8 * self.snr_db.get(hop, worst) + 0.2 * worst
        if not self.snr_db.keys() >= {"sum", "to_robot", "to_controller"}:
            return None
        row = self.fastest(self.space.pnc, self.snr_db["sum"])
        broadcast_db = np.minimum(self.snr_db["to_robot"], self.snr_db["to_controller"])
        down = self.fastest(self.space.single_user, broadcast_db)
        return ModeSpec(self.space.pnc_scheme(row), summed=row, to_robot=down)

    def fastest(self, table: Sequence[Mcs], snr_db: Array) -> int:
        needed_db = np.array([mcs.robot_snr_db for mcs in table]) + self.margin_db
        return int(np.flatnonzero(snr_db >= needed_db).max(initial=0))
