"""The picture that `pnc survey` draws."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gr_pnc.apps.plots import COLOURS, new_plot, save_plot
from gr_pnc.roles import ENDS, ROLES, End
from gr_pnc.survey import channel
from gr_pnc.survey.estimates import Unknown
from gr_pnc.survey.rig import Survey

_PANELS = (
    ("Downlink SNR", "Time (s)", "dB"),
    ("Frequency response", "Offset (MHz)", "dB against its mean"),
    ("Phase wander, and its Wiener fit", "Lag (ms)", "Degrees rms"),
    ("Fading, and its fit", "Lag (ms)", "rms change of power, over its mean"),
    ("Interference", "Level over the thermal noise (dB)", "Share of time above it"),
    ("Expected rate", "Lead (ms)", "Share of the best"),
)


def save_survey_plot(survey: Survey, report: dict[str, Any], path: Path) -> None:
    figure, panels = new_plot("Survey of the rig", 3, 2, (4.2, 3.3))
    for end in ENDS:
        with suppress(Unknown):
            _draw_link(survey, report, end, panels)
    levels = np.arange(0, 70, 0.5)
    for role, colour in zip(ROLES, COLOURS, strict=False):
        with suppress(Unknown):
            excess = survey.noise(role).excess
            known = np.sort(excess[np.isfinite(excess)])
            above = 1 - np.searchsorted(known, 10 ** (levels / 10)) / len(known)
            if report[role]["interference_db"] is not None:
                panels[4].semilogy(levels[above > 0], above[above > 0], color=colour, label=role)
    if lead := report["lead"]:
        leads, rates = ([row[key] for row in lead["by_lead"]] for key in ("lead_ms", "rate"))
        panels[5].semilogx(leads, rates, ".-", color="0.3")
        panels[5].set_xticks(leads, map(str, leads))
        panels[5].minorticks_off()
        panels[5].axvline(lead["advised_ms"], color=COLOURS[2], label="advised")
    for axes, (title, across, up) in zip(panels, _PANELS, strict=True):
        axes.set(title=title, xlabel=across, ylabel=up)
        if axes.lines:
            axes.legend(fontsize="small")
        else:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "none seen", ha="center", transform=axes.transAxes)
    save_plot(figure, path)


def _draw_link(survey: Survey, report: dict[str, Any], end: End, panels: list[Any]) -> None:
    series, link, schedule = survey.downlink(end), report[end], survey.schedule
    style: dict[str, Any] = {"color": COLOURS[ENDS.index(end)], "linewidth": 1}
    dots = style | {"marker": ".", "linestyle": "", "label": end}
    snr = np.mean(np.abs(series.heads["response"]) ** 2, axis=1) / series.thermal
    seconds, snr_db = series.heads["seconds"][series.clean], 10 * np.log10(snr[series.clean])
    panels[0].plot(seconds, snr_db, **style, label=end)
    power, shape = channel.power_by_subcarrier(series), schedule.numerology
    megahertz = shape.subcarriers / shape.fft_size * schedule.sample_rate / 1e6
    panels[1].plot(megahertz, 10 * np.log10(power / power.mean()), **style, label=end)
    if curve := link["wander_by_lag"]:
        lags, degrees = ([point[key] for point in curve] for key in ("lag_ms", "rms_deg"))
        panels[2].loglog(lags, degrees, **dots)
        if wander := link["link_wander_deg"]:
            panels[2].loglog(lags, [wander * math.sqrt(lag) for lag in lags], **style)
    if len((change := survey.level_change(end)).seconds):
        panels[3].loglog(1e3 * change.seconds, np.sqrt(change.change), **dots)
        if link["doppler_hz"]:
            panels[3].loglog(1e3 * change.seconds, np.sqrt(change.fitted), **style)
