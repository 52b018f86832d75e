"""A point's counts as the figures that the paper defines."""

from typing import Any

from gr_pnc.sim.exchange import exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.tally import Tally, interval

SYMBOL_RATE = 1e6
"""The paper's bandwidth, in symbols a second."""


def summarise(point: Point, tally: Tally) -> dict[str, Any]:
    """One element of `points` in the JSON of `pnc simulate`."""
    link = exchange(point.experiment)
    fer = tally.errors / tally.frames
    low, high = interval(tally.errors, tally.frames)
    lossless_bps = link.bits["controller"] * tally.frames * SYMBOL_RATE / tally.symbols
    return {
        "snr_db": link.snr_db(point.noise_var),
        "total_snr_db": link.snr_db(point.noise_var, total=True),
        "noise_var": point.noise_var,
        "frames": tally.frames,
        "errors": tally.errors,
        "fer": fer,
        "fer_ci": [low, high],
        "uplink_errors": tally.uplink_errors,
        "uplink_fer": tally.uplink_errors / tally.uplink_blocks,
        "uplink_fer_ci": list(interval(tally.uplink_errors, tally.uplink_blocks)),
        "first_slot_fer": tally.first_slot_errors / tally.frames,
        "throughput_bps": (1 - fer) * lossless_bps,
        "throughput_bps_ci": [(1 - high) * lossless_bps, (1 - low) * lossless_bps],
        "symbols": tally.symbols / tally.frames,
        "correction_bits": tally.correction_bits / tally.frames,
        "power": dict(link.power),
    }
