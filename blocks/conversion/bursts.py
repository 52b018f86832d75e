"""The PDUs from the link blocks to the burst transmitter and the radio."""

import numpy as np

from gr_pnc.blocks.conversion.symbols import Fields
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.records.bursts import EndAnswer, RelayAnswer, SignalLevels, Waveform
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import Role


def waveform_from(pdu: Pdu, role: Role) -> Waveform:
    """Read when and how to send a burst. An end node's PDU needs `weights`, except for a probe."""
    is_probe = bool(pdu.get("probe"))
    weights = None if role == "relay" or is_probe else pdu["weights"]
    return Waveform(Timing(*pdu["timing"].tolist()), pdu.get("origin", 0), weights, is_probe)


def waveform_fields(waveform: Waveform) -> Fields:
    """Return the metadata that says when and how to send a burst."""
    return {
        "timing": np.array([*waveform.timing], float),
        "origin": waveform.origin,
        "weights": waveform.weights,
    }


def levels_from(pdu: Pdu) -> SignalLevels:
    """Read the measurements for a radio's automatic gain control."""
    return SignalLevels(
        pdu.get("snr_db"), pdu.get("backoff_db"), pdu.get("far_snr_db"), pdu.get("far_clipping")
    )


def relay_answer_fields(answer: RelayAnswer) -> Fields:
    """Return the metadata of the bytes that the relay's link forwards."""
    return {
        "mode": answer.payload.mode,
        "blocks": answer.payload.blocks,
        "header": answer.header,
        **waveform_fields(answer.waveform),
        "snr_db": answer.levels.snr_db,
        "backoff_db": answer.levels.backoff_db,
        "far_snr_db": answer.levels.far_snr_db,
        "far_clipping": answer.levels.far_clipping,
    }


def end_answer_fields(answer: EndAnswer) -> Fields:
    """Return the metadata of the bytes that an end node's link sends."""
    return {
        "cycle": answer.cycle,
        "mode": answer.payload.mode,
        "blocks": answer.payload.blocks,
        "header": answer.header,
    }
