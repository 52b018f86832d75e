"""The paper's rule for choosing between the asymmetric and the symmetric exchange."""

from typing import Literal

from gr_pnc.lattice import Coding, pnc_codec, point_to_point


def dlem_choice(coding: Coding) -> Literal["alem", "slem"]:
    """SLEM if its slot 3 is no longer than ALEM's correction slot, else ALEM."""
    codec = pnc_codec(coding)
    if codec.mean_correction_bits == 0:
        return "alem"
    extra_bits = codec.bits["controller"] - codec.bits["robot"]
    slot_3 = extra_bits / point_to_point(coding, "controller").bits
    correction_slot = codec.mean_correction_bits / point_to_point(coding, "robot").bits
    return "slem" if slot_3 <= correction_slot else "alem"
