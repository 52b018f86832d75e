"""The plot of `pnc survey`: six panels on the channel, the oscillators and the interference."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gr_pnc.apps.plots import COLOURS, new_plot, save_plot
from gr_pnc.roles import ENDS, ROLES, End, Role
from gr_pnc.survey import channel
from gr_pnc.survey.estimates import Unknown
from gr_pnc.survey.rig import Survey

_PANELS = (
    ("Downlink SNR", "Time (s)", "SNR (dB)"),
    ("Frequency response", "Offset from the carrier (MHz)", "Power relative to the mean (dB)"),
    ("Phase noise, with Wiener fit", "Time lag (ms)", "RMS phase change (degrees)"),
    ("Fading, with fit", "Time lag (ms)", "RMS power change / mean power"),
    ("Interference", "Level above the thermal noise (dB)", "Fraction of time above the level"),
    ("Expected data rate", "Lead time (ms)", "Rate relative to the best"),
)
"""Each panel's title, and the labels of its horizontal and its vertical axis."""

_INTERFERENCE_LEVELS_DB = np.arange(0, 70, 0.5)


def save_survey_plot(survey: Survey, report: dict[str, Any], path: Path) -> None:
    """Plot a survey's measurements, leaving out those that the recordings do not show.

    Args:
        survey: The survey, which holds the measured time series.
        report: Its figures, as `pnc survey --json` gives them.
        path: The file to save the plot in.
    """
    figure, panels = new_plot("Survey of the radio setup", 3, 2, (4.2, 3.3))
    snr, response, phase_noise, fading, interference, lead_time = panels
    for end in ENDS:
        with suppress(Unknown):
            _draw_snr(snr, survey, end)
            _draw_frequency_response(response, survey, end)
            _draw_phase_noise(phase_noise, report, end)
            _draw_fading(fading, survey, report, end)
    for role in ROLES:
        if report[role]["interference_db"] is not None:
            _draw_interference(interference, survey, role)
    if report["lead"]:
        _draw_rate_by_lead_time(lead_time, report["lead"])
    for axes, (title, x_label, y_label) in zip(panels, _PANELS, strict=True):
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        if axes.lines:
            axes.legend(fontsize="small")
        else:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "Not observed", ha="center", transform=axes.transAxes)
    save_plot(figure, path)


def _line(role: Role) -> dict[str, Any]:
    """Return the keyword arguments of Matplotlib's `plot` for a line in a node's colour."""
    return {"color": COLOURS[ROLES.index(role)], "linewidth": 1}


def _dots(role: Role) -> dict[str, Any]:
    """Return the keyword arguments of Matplotlib's `plot` for labelled dots in a node's colour."""
    return _line(role) | {"marker": ".", "linestyle": "", "label": role}


def _draw_snr(axes: Any, survey: Survey, end: End) -> None:
    """Plot an end node's downlink SNR in dB against time, for each burst with no interference."""
    series = survey.downlink(end)
    snr = np.mean(np.abs(series.decoded_bursts["response"]) ** 2, axis=1) / series.thermal
    seconds = series.decoded_bursts["seconds"][series.clean]
    axes.plot(seconds, 10 * np.log10(snr[series.clean]), **_line(end), label=end)


def _draw_frequency_response(axes: Any, survey: Survey, end: End) -> None:
    """Plot the mean power of each subcarrier of an end node's downlink, in dB over their mean."""
    power = channel.power_by_subcarrier(survey.downlink(end))
    numerology = survey.schedule.numerology
    offsets_mhz = numerology.subcarriers / numerology.fft_size * survey.schedule.sample_rate / 1e6
    axes.plot(offsets_mhz, 10 * np.log10(power / power.mean()), **_line(end), label=end)


def _draw_phase_noise(axes: Any, report: dict[str, Any], end: End) -> None:
    """Plot the RMS phase change between the relay and an end node, in degrees, against the lag.

    The line is the fitted Wiener process: the change in 1 ms, times √(lag in ms).
    """
    curve = report[end]["wander_by_lag"]
    if not curve:
        return
    lags_ms = [point["lag_ms"] for point in curve]
    axes.loglog(lags_ms, [point["rms_deg"] for point in curve], **_dots(end))
    degrees_in_1_ms = report[end]["link_wander_deg"]
    if degrees_in_1_ms:
        axes.loglog(lags_ms, [degrees_in_1_ms * math.sqrt(lag) for lag in lags_ms], **_line(end))


def _draw_fading(axes: Any, survey: Survey, report: dict[str, Any], end: End) -> None:
    """Plot the RMS change of an end node's received power, over its mean, against the lag.

    If a Doppler frequency was found, a line shows the fitted fading model.
    """
    power_change = survey.level_change(end)
    if not len(power_change.lags_s):
        return
    lags_ms = 1e3 * power_change.lags_s
    axes.loglog(lags_ms, np.sqrt(power_change.mean_square_change), **_dots(end))
    if report[end]["doppler_hz"]:
        axes.loglog(lags_ms, np.sqrt(power_change.fitted), **_line(end))


def _draw_interference(axes: Any, survey: Survey, role: Role) -> None:
    """Plot the fraction of time in which a node's interference-to-noise ratio exceeds a level."""
    ratios = survey.noise(role).inr
    ratios = np.sort(ratios[np.isfinite(ratios)])
    levels_db = _INTERFERENCE_LEVELS_DB
    fractions = 1 - np.searchsorted(ratios, 10 ** (levels_db / 10)) / len(ratios)
    shown = fractions > 0
    axes.semilogy(levels_db[shown], fractions[shown], color=_line(role)["color"], label=role)


def _draw_rate_by_lead_time(axes: Any, advice: dict[str, Any]) -> None:
    """Plot the expected relative data rate against the lead time, from a survey report's `lead`."""
    leads_ms = [row["lead_ms"] for row in advice["by_lead"]]
    axes.semilogx(leads_ms, [row["rate"] for row in advice["by_lead"]], ".-", color="0.3")
    axes.set_xticks(leads_ms, map(str, leads_ms))
    axes.minorticks_off()
    axes.axvline(advice["advised_ms"], color=COLOURS[2], label="advised")
