"""The paper's comparisons of its schemes, in frame error rate (FER) and in throughput.

The schemes are ALEM (asymmetric, with a lattice code), SLEM (symmetric, with a lattice code), DLEM
(the better of those two) and STEM (symmetric, with a polar code and QAM). A curve's size is the
controller's bits per block. At the two smallest sizes the top level of the lattice is coded, so in
ALEM the robot must also send a correction.
"""

from gr_pnc.apps.figures.base import (
    Curve,
    Figure,
    FigureRun,
    Findings,
    Row,
    by_curve,
    difference,
    snr_at_fer,
    snr_grid,
)
from gr_pnc.apps.figures.setups import (
    TARGET_FER,
    draw_fers,
    draw_throughputs,
    paper_experiment,
    required_volume_to_noise_db,
    scheme_curves,
)
from gr_pnc.config.schema import Scheme

_SIZES_WITHOUT_CORRECTION = (537, 588, 639)
_SIZES_WITH_CORRECTION = (385, 472)
_LATTICE_SCHEMES: tuple[Scheme, ...] = ("alem", "slem")


def _simulate_throughput(run: FigureRun, curves: list[Curve]) -> list[Row]:
    """Simulate curves with a fixed number of exchanges per point, and no early stop on errors.

    Throughput does not depend on rare errors, but it needs an accurate count of frequent ones.
    """
    frames = 500 if run.quick else 5_000
    return run.simulate(curves, frames, errors=frames)


def _uncoded_curves(first_db: float, last_db: float) -> list[Curve]:
    """Return the uncoded lattices' curves: 1024 bits over this SNR range, 768 bits 1 dB lower."""
    return [
        Curve("Uncoded 1024", paper_experiment(1024), snr_grid(first_db, last_db)),
        Curve("Uncoded 768", paper_experiment(768), snr_grid(first_db - 1, last_db - 1)),
    ]


def _measure_fer(run: FigureRun) -> list[Row]:
    """Simulate the error rate of ALEM, SLEM and STEM, at the sizes that need no correction."""
    lattices = scheme_curves(_SIZES_WITHOUT_CORRECTION, _LATTICE_SCHEMES, snr_grid(5, 9))
    stem = scheme_curves(_SIZES_WITHOUT_CORRECTION, ["stem"], snr_grid(6, 11))
    return run.simulate(lattices + stem)


def _measure_throughput(run: FigureRun) -> list[Row]:
    """Simulate the throughput of ALEM, SLEM and STEM, at the sizes that need no correction."""
    curves = scheme_curves(_SIZES_WITHOUT_CORRECTION, [*_LATTICE_SCHEMES, "stem"], snr_grid(4, 11))
    return _simulate_throughput(run, curves)


def _measure_fer_corrected(run: FigureRun) -> list[Row]:
    """Simulate the error rate of ALEM and SLEM at the sizes with a correction, and uncoded."""
    coded = scheme_curves(_SIZES_WITH_CORRECTION, _LATTICE_SCHEMES, snr_grid(6, 8.5, 0.25))
    return run.simulate(coded + _uncoded_curves(10, 14.5))


def _measure_throughput_corrected(run: FigureRun) -> list[Row]:
    """Simulate the throughput of ALEM and SLEM at the sizes with a correction, and uncoded."""
    coded = scheme_curves(_SIZES_WITH_CORRECTION, _LATTICE_SCHEMES, snr_grid(5, 13))
    return _simulate_throughput(run, coded + _uncoded_curves(9, 13))


def _measure_dlem(run: FigureRun) -> list[Row]:
    """Simulate the throughput of DLEM, and of ALEM and SLEM, between which it chooses."""
    curves = scheme_curves(_SIZES_WITH_CORRECTION, [*_LATTICE_SCHEMES, "dlem"], snr_grid(5, 10))
    return _simulate_throughput(run, curves)


def _required_snrs(rows: list[Row]) -> Findings:
    """Return the SNRs in dB at which each curve reaches frame error rates of 0.1 and 0.001."""
    return {
        f"{label}: SNR at FER {fer:g}, dB": snr_at_fer(points, fer)
        for label, points in by_curve(rows).items()
        for fer in (0.1, TARGET_FER)
    }


def _coding_gains(rows: list[Row]) -> Findings:
    """Return each curve's required SNRs, and ALEM's gain over the uncoded lattice, all in dB.

    The gain is taken at the target error rate, in the paper's SNR and in volume-to-noise ratio.
    """
    curves = by_curve(rows)
    findings = _required_snrs(rows)
    uncoded = curves["Uncoded 1024"]
    for bits in _SIZES_WITH_CORRECTION:
        coded = curves[f"ALEM {bits}"]
        findings[f"ALEM {bits}: gain over uncoded in SNR, dB"] = difference(
            snr_at_fer(uncoded, TARGET_FER), snr_at_fer(coded, TARGET_FER)
        )
        findings[f"ALEM {bits}: gain over uncoded in volume-to-noise ratio, dB"] = difference(
            required_volume_to_noise_db(uncoded), required_volume_to_noise_db(coded)
        )
    return findings


def _alem_advantages(rows: list[Row]) -> Findings:
    """Return by how many per cent ALEM's throughput exceeds SLEM's at 8 dB, for each size."""
    at_8_db = {row["curve"]: row["throughput_bps"] for row in rows if row["snr_db"] == 8}
    findings: Findings = {}
    for label, alem_bps in at_8_db.items():
        if label.startswith("ALEM"):
            slem_bps = at_8_db[label.replace("ALEM", "SLEM")]
            percent = 100 * (alem_bps / slem_bps - 1)
            findings[f"{label}: throughput above SLEM's at 8 dB, %"] = percent
    return findings


def _dlem_shortfalls(rows: list[Row]) -> Findings:
    """Return DLEM's largest shortfall from the better of ALEM and SLEM, over all SNRs, by size.

    The shortfall is a difference in throughput, in per cent of DLEM's highest throughput.
    """
    curves = by_curve(rows)
    findings: Findings = {}
    for bits in _SIZES_WITH_CORRECTION:
        alem, slem, dlem = (
            [row["throughput_bps"] for row in curves[f"{scheme} {bits}"]]
            for scheme in ("ALEM", "SLEM", "DLEM")
        )
        shortfall_bps = max(max(a, s) - d for a, s, d in zip(alem, slem, dlem, strict=True))
        findings[f"DLEM {bits}: most behind the better scheme, % of its peak"] = (
            100 * shortfall_bps / max(dlem)
        )
    return findings


FIGURES = (
    Figure("fer", "Frame error rate without a correction", _measure_fer, draw_fers, _required_snrs),
    Figure(
        "throughput",
        "Throughput without a correction",
        _measure_throughput,
        draw_throughputs,
        _alem_advantages,
    ),
    Figure(
        "fer_corrected",
        "Frame error rate with a correction",
        _measure_fer_corrected,
        draw_fers,
        _coding_gains,
    ),
    Figure(
        "throughput_corrected",
        "Throughput with a correction",
        _measure_throughput_corrected,
        draw_throughputs,
        _alem_advantages,
    ),
    Figure(
        "dlem",
        "Throughput of DLEM, ALEM and SLEM",
        _measure_dlem,
        draw_throughputs,
        _dlem_shortfalls,
    ),
)
