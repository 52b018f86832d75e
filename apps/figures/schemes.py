"""The paper's comparisons of its schemes: FER and throughput, without and with a correction."""

from gr_pnc.apps.figures.base import (
    Curve,
    Figure,
    Findings,
    Lab,
    Row,
    by_curve,
    gap,
    snr_at,
    snr_grid,
)
from gr_pnc.apps.figures.setups import (
    TARGET_FER,
    draw_fers,
    draw_throughputs,
    paper_setup,
    scheme_curves,
    volume_to_noise,
)
from gr_pnc.config.schema import Scheme

_UNCORRECTED = (537, 588, 639)
_CORRECTED = (385, 472)
_LATTICES: tuple[Scheme, ...] = ("alem", "slem")


def _throughputs(lab: Lab, curves: list[Curve]) -> list[Row]:
    """A throughput needs no rare errors counted, but many of the common ones."""
    frames = 500 if lab.quick else 5_000
    return lab.sweep(curves, frames, errors=frames)


def _uncoded(first: float, last: float) -> list[Curve]:
    return [
        Curve("Uncoded 1024", paper_setup(1024), snr_grid(first, last)),
        Curve("Uncoded 768", paper_setup(768), snr_grid(first - 1, last - 1)),
    ]


def _fer(lab: Lab) -> list[Row]:
    lattices = scheme_curves(_UNCORRECTED, _LATTICES, snr_grid(5, 9))
    return lab.sweep(lattices + scheme_curves(_UNCORRECTED, ["stem"], snr_grid(6, 11)))


def _throughput(lab: Lab) -> list[Row]:
    return _throughputs(lab, scheme_curves(_UNCORRECTED, [*_LATTICES, "stem"], snr_grid(4, 11)))


def _fer_corrected(lab: Lab) -> list[Row]:
    snrs = snr_grid(6, 8.5, 0.25)
    return lab.sweep(scheme_curves(_CORRECTED, _LATTICES, snrs) + _uncoded(10, 14.5))


def _throughput_corrected(lab: Lab) -> list[Row]:
    return _throughputs(
        lab, scheme_curves(_CORRECTED, _LATTICES, snr_grid(5, 13)) + _uncoded(9, 13)
    )


def _dlem(lab: Lab) -> list[Row]:
    return _throughputs(lab, scheme_curves(_CORRECTED, [*_LATTICES, "dlem"], snr_grid(5, 10)))


def _needed_snrs(rows: list[Row]) -> Findings:
    return {
        f"{label}: SNR at FER {fer:g}, dB": snr_at(points, fer)
        for label, points in by_curve(rows).items()
        for fer in (0.1, TARGET_FER)
    }


def _coding_gains(rows: list[Row]) -> Findings:
    curves = by_curve(rows)
    findings = _needed_snrs(rows)
    for bits in _CORRECTED:
        coded, uncoded = curves[f"ALEM {bits}"], curves["Uncoded 1024"]
        findings[f"ALEM {bits}: gain over uncoded in SNR, dB"] = gap(
            snr_at(uncoded, TARGET_FER), snr_at(coded, TARGET_FER)
        )
        findings[f"ALEM {bits}: gain over uncoded in volume-to-noise ratio, dB"] = gap(
            volume_to_noise(uncoded), volume_to_noise(coded)
        )
    return findings


def _alem_leads(rows: list[Row]) -> Findings:
    at_8_db = {row["curve"]: row["throughput_bps"] for row in rows if row["snr_db"] == 8}
    return {
        f"{label}: throughput above SLEM's at 8 dB, %": 100 * (bps / at_8_db["S" + label[1:]] - 1)
        for label, bps in at_8_db.items()
        if label.startswith("ALEM")
    }


def _dlem_shortfalls(rows: list[Row]) -> Findings:
    curves = by_curve(rows)
    findings: Findings = {}
    for bits in _CORRECTED:
        alem, slem, dlem = (
            [row["throughput_bps"] for row in curves[f"{name} {bits}"]]
            for name in ("ALEM", "SLEM", "DLEM")
        )
        behind = max(max(a, s) - d for a, s, d in zip(alem, slem, dlem, strict=True))
        findings[f"DLEM {bits}: most behind the better scheme, % of its peak"] = (
            100 * behind / max(dlem)
        )
    return findings


FIGURES = (
    Figure("fer", "FER with no correction", _fer, draw_fers, _needed_snrs),
    Figure(
        "throughput", "Throughput with no correction", _throughput, draw_throughputs, _alem_leads
    ),
    Figure("fer_corrected", "FER with a correction", _fer_corrected, draw_fers, _coding_gains),
    Figure(
        "throughput_corrected",
        "Throughput with a correction",
        _throughput_corrected,
        draw_throughputs,
        _alem_leads,
    ),
    Figure("dlem", "DLEM beside ALEM and SLEM", _dlem, draw_throughputs, _dlem_shortfalls),
)
