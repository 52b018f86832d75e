r"""An example of a rate control of your own, which compares each hop's SNR with thresholds.

It takes the fastest modulation and coding scheme (MCS) that the averaged SNR allows, with a fixed
margin. To try it:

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
    """Chooses a PNC mode from the averaged SNRs alone, and ignores the frame losses."""

    margin_db = 3.0
    """The SNR that is kept above the need of an MCS. More gives less loss, at a lower rate."""
    step = 0.2
    """The weight of a new SNR in the average. More follows fades sooner, and changes mode more."""

    def __init__(self, space: ModeSpace) -> None:
        """Keep the MCS tables of `space`, and check that the config allows PNC."""
        if not {"alem", "slem"} & {*space.schemes}:
            raise ValueError("this example picks PNC modes only; set link.scheme=dlem")
        self.space = space
        self.snr_db: dict[str, Array] = {}
        """The averaged SNR of each hop. The PNC uplink, `sum`, has one for each MCS."""

    def choose(self, seen: Observation) -> ModeSpec | None:
        """Average each hop's SNR in the worst quarter of its burst, and return the fastest mode.

        The result is None until the PNC uplink and both downlinks have been measured.
        """
        for hop, segments_db in {**seen.snr_db, "sum": seen.sum_snr_db}.items():
            if segments_db is not None:
                worst_db = segments_db.min(axis=-1)
                previous_db = self.snr_db.get(hop, worst_db)
                self.snr_db[hop] = (1 - self.step) * previous_db + self.step * worst_db
        if not self.snr_db.keys() >= {"sum", "to_robot", "to_controller"}:
            return None
        uplink = self.fastest(self.space.pnc, self.snr_db["sum"])
        # Both end nodes must decode the one broadcast, so the weaker downlink sets its rate.
        broadcast_db = np.minimum(self.snr_db["to_robot"], self.snr_db["to_controller"])
        downlink = self.fastest(self.space.single_user, broadcast_db)
        return ModeSpec(self.space.pnc_scheme(uplink), summed=uplink, to_robot=downlink)

    def fastest(self, table: Sequence[Mcs], snr_db: Array) -> int:
        """Return the last row of an MCS table that the SNR supports with the margin, or else 0.

        Args:
            table: The modulation and coding schemes, by rising rate.
            snr_db: One SNR for all rows, or one for each row, of shape (len(table),).
        """
        needed_db = np.array([mcs.robot_snr_db for mcs in table]) + self.margin_db
        return int(np.flatnonzero(snr_db >= needed_db).max(initial=0))
