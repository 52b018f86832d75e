"""Converts the counts of a simulation into the paper's error rates and throughput."""

from typing import Any

from gr_pnc.sim.exchange import exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.tally import Tally, clopper_pearson_interval

SYMBOL_RATE = 1e6
"""The symbol rate that the paper assumes, in symbols per second."""


def summarise(point: Point, tally: Tally) -> dict[str, Any]:
    """Return the SNRs, frame error rates (FERs) and throughput of one simulated point.

    The throughput is (1 − FER)·K_B / T, where K_B is the controller's bits in a block and T is the
    mean duration of an exchange at 1 Msymbol/s.

    Args:
        point: What was simulated.
        tally: Its counts, over at least one exchange.

    Returns:
        One element of `points` in the JSON of `pnc simulate`. A key that ends in `_ci` holds a 95%
        confidence interval. `symbols` and `correction_bits` are means for one exchange.
    """
    simulation = exchange(point.experiment)
    fer = tally.errors / tally.frames
    fer_low, fer_high = clopper_pearson_interval(tally.errors, tally.frames)
    lossless_bps = simulation.bits["controller"] * tally.frames * SYMBOL_RATE / tally.symbols
    return {
        "snr_db": simulation.snr_db(point.noise_var),
        "total_snr_db": simulation.snr_db(point.noise_var, total=True),
        "noise_var": point.noise_var,
        "frames": tally.frames,
        "errors": tally.errors,
        "fer": fer,
        "fer_ci": [fer_low, fer_high],
        "uplink_errors": tally.uplink_errors,
        "uplink_fer": tally.uplink_errors / tally.uplink_blocks,
        "uplink_fer_ci": list(clopper_pearson_interval(tally.uplink_errors, tally.uplink_blocks)),
        "first_slot_fer": tally.first_slot_errors / tally.frames,
        "throughput_bps": (1 - fer) * lossless_bps,
        "throughput_bps_ci": [(1 - fer_high) * lossless_bps, (1 - fer_low) * lossless_bps],
        "symbols": tally.symbols / tally.frames,
        "correction_bits": tally.correction_bits / tally.frames,
        "power": dict(simulation.power),
    }
