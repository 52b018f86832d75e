"""The PDUs of the two receivers, which the decoders pass on to the link blocks."""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.blocks.conversion.bursts import waveform_fields
from gr_pnc.blocks.conversion.symbols import (
    Fields,
    downlink_symbols_fields,
    mode_from,
    uplink_symbols_fields,
)
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.node.records.receptions import (
    DecodedDownlink,
    DownlinkMeasurement,
    DownlinkReception,
    UplinkAlignment,
    UplinkGrant,
    UplinkMeasurement,
    UplinkPlan,
    UplinkReception,
)
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.uplink import HEADER_BYTES
from gr_pnc.roles import ENDS, End

_HEADER_SPLIT = 1 << 32
"""One float64 cannot hold a whole header, so its lowest 32 bits go into a second one."""

_ALIGNMENT_ROWS = 5


def uplink_reception_fields(reception: UplinkReception) -> Fields:
    """Return the metadata of the Uplink Receiver's PDU."""
    fields: Fields = {"time": reception.time, "horizon": reception.horizon, "senders": 0}
    if reception.payload:
        fields |= uplink_symbols_fields(reception.payload)
    if measurement := reception.measurement:
        fields["cycle"] = measurement.cycle
        fields["trouble"] = measurement.warning
        for end, arrival in measurement.arrivals.items():
            fields[f"{end}_arrival"] = _arrival_to_vector(arrival)
        for end, snr in measurement.snr.items():
            fields[f"{end}_snr"] = snr
        if measurement.alignment:
            fields["alignment"] = _alignment_to_vector(measurement.alignment)
            fields["mismatch"] = measurement.alignment.mismatch
    return fields


def uplink_measurement_from(pdu: Pdu) -> UplinkMeasurement | None:
    """Read what the relay's receiver measured. Return None if the PDU is of no cycle."""
    cycle = pdu.get("cycle")
    if cycle is None:
        return None
    arrivals: dict[End, Arrival] = {}
    snrs: dict[End, Array] = {}
    for end in ENDS:
        if (vector := pdu.get(f"{end}_arrival")) is not None:
            arrivals[end] = _arrival_from_vector(vector)
        if (snr := pdu.get(f"{end}_snr")) is not None:
            snrs[end] = snr
    return UplinkMeasurement(cycle, arrivals, snrs, _alignment_from(pdu), pdu.get("trouble"))


def _arrival_to_vector(arrival: Arrival) -> Array:
    """Return an arrival as eight float64 numbers. The first and the last hold the header."""
    gain, phase, delay, coefficient = arrival.feedback
    high, low = divmod(int.from_bytes(arrival.header.pack(), "big"), _HEADER_SPLIT)
    numbers = [high, gain, phase, delay, coefficient.real, coefficient.imag, arrival.noise, low]
    return np.array(numbers, float)


def _arrival_from_vector(vector: Array) -> Arrival:
    """Read an arrival from the eight numbers of `_arrival_to_vector`."""
    high, gain, phase, delay, real, imaginary, noise, low = vector.tolist()
    header = (int(high) * _HEADER_SPLIT + int(low)).to_bytes(HEADER_BYTES, "big")
    feedback = Feedback(gain, phase, delay, complex(real, imaginary))
    return Arrival(EndHeader.unpack(header), feedback, noise)


def _alignment_to_vector(alignment: UplinkAlignment) -> Array:
    """Return five rows with a number for each segment, flattened, and then the distortion."""
    rows = alignment.gains.ravel(), alignment.noise, alignment.phase, alignment.ripple
    return np.concatenate((*rows, [alignment.distortion]))


def _alignment_from(pdu: Pdu) -> UplinkAlignment | None:
    """Read the alignment from the vector of `_alignment_to_vector`, if the PDU has one."""
    vector = pdu.get("alignment")
    if vector is None:
        return None
    rows = vector[:-1].reshape(_ALIGNMENT_ROWS, -1)
    return UplinkAlignment(
        gains=rows[:2],
        noise=rows[2],
        phase=rows[3],
        ripple=rows[4],
        distortion=float(vector[-1]),
        mismatch=pdu.get("mismatch", math.nan),
    )


def downlink_reception_fields(reception: DownlinkReception) -> Fields:
    """Return the metadata of the Downlink Receiver's PDU."""
    fields: Fields = {
        "time": reception.time,
        "horizon": reception.horizon,
        "trouble": reception.warning,
        "senders": 0,
    }
    if reception.payload:
        fields |= downlink_symbols_fields(reception.payload)
    if measurement := reception.measurement:
        fields["snr_db"] = measurement.snr_db
        fields["dip_db"] = measurement.dip_db
        fields["cfo_hz"] = measurement.cfo_hz
        feedback = measurement.feedback.values()
        fields["arrived"] = np.array([x for each in feedback for x in (each.gain, each.phase)])
    if reception.plan:
        fields |= _uplink_plan_fields(reception.plan)
    return fields


def _uplink_plan_fields(plan: UplinkPlan) -> Fields:
    """Return the metadata that describes the uplink which answers a downlink."""
    grant = plan.grant
    return {
        "answer_cycle": grant.cycle,
        "answer_mode": grant.mode,
        "loaded": grant.has_payload,
        "reach": grant.headroom,
        "backoff_db": grant.backoff_db,
        "precoded": grant.precoded,
        "clipping": grant.clipping,
        **waveform_fields(plan.waveform),
        "probe": plan.waveform.is_probe,
        "far_snr_db": plan.far_snr_db,
        "far_clipping": plan.far_clipping,
    }


def downlink_measurement_from(pdu: Pdu) -> DownlinkMeasurement | None:
    """Read what an end node measured on a downlink. Return None if it received none.

    The PDU holds only the gain and the phase of the relay's feedback, and does not say which end
    node a single pair belongs to. So the feedback is read only if both pairs are there.
    """
    snr_db = pdu.get("snr_db")
    if snr_db is None:
        return None
    pairs = pdu["arrived"].reshape(-1, 2).tolist()
    feedback: dict[End, Feedback] = {}
    if len(pairs) == len(ENDS):
        for end, (gain, phase) in zip(ENDS, pairs, strict=True):
            feedback[end] = Feedback(gain, phase, 0.0, 0j)
    return DownlinkMeasurement(snr_db, pdu.get("dip_db", 0.0), pdu["cfo_hz"], feedback)


def decoded_downlink_from(schedule: Schedule, pdu: Pdu) -> DecodedDownlink:
    """Read the input of an end node's link from the Downlink Decoder's PDU."""
    mode = mode_from(schedule, pdu)
    grant = None
    if (answer_cycle := pdu.get("answer_cycle")) is not None:
        grant = UplinkGrant(
            cycle=answer_cycle,
            mode=int(pdu.get("answer_mode", mode)),
            has_payload=pdu["loaded"],
            headroom=pdu["reach"],
            backoff_db=pdu.get("backoff_db", 0.0),
            precoded=pdu.get("precoded", False),
            clipping=pdu.get("clipping", False),
        )
    return DecodedDownlink(
        time=pdu["time"],
        data=pdu.payload,
        mode=mode,
        cycle=pdu.get("cycle", 0),
        warning=pdu.get("trouble"),
        snr_db=pdu.get("snr_db"),
        dip_db=pdu.get("dip_db", 0.0),
        grant=grant,
    )
