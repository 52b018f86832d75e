"""The plots of `pnc loopback`: the uplinks' alignment over time, and the messages' latency."""

from pathlib import Path
from typing import Any

from gr_pnc.apps.plots import line_style, new_plot, save_plot
from gr_pnc.roles import ENDS


def plot_alignment(trace: list[list[float]], path: Path) -> None:
    """Plot how well the two end nodes' uplinks are aligned at the relay, against time.

    Args:
        trace: Rows of [time in seconds, phase error in units of π, relative gain error, timing
            error in samples]. The phase and gain errors are RMS values over the data subcarriers.
        path: The file to save the plot in.
    """
    title = "Alignment error between the two uplinks at the relay (RMS over subcarriers)"
    figure, panels = new_plot(title, rows=3, panel_inches=(8, 1.8))
    labels = ("Phase (π rad)", "Gain (ratio − 1)", "Timing (samples)")
    times_s = [row[0] for row in trace]
    for column, (panel, label) in enumerate(zip(panels, labels, strict=True), 1):
        panel.plot(times_s, [row[column] for row in trace], ".-", markersize=3, linewidth=0.6)
        panel.set(ylabel=label, ylim=(0, None), xlim=(0, max(times_s, default=0) or None))
    panels[-1].set_xlabel("Air time (s)")
    save_plot(figure, path)


def plot_latency(report: dict[str, Any], deadline_ms: float | None, path: Path) -> None:
    """Plot the complementary cumulative distribution of the messages' latency, each way.

    Args:
        report: The report of `pnc loopback --json`. Each direction's `latency_tail` holds pairs of
            a latency in ms, and the fraction of the messages that took at least so long.
        deadline_ms: The messages' deadline, which is drawn as a line, or None.
        path: The file to save the plot in.
    """
    figure, (panel,) = new_plot("Message latency (a lost message counts as infinitely late)")
    for index, end in enumerate(ENDS):
        tail = report[f"to_{end}"].get("latency_tail")
        if tail:
            latencies_ms, fractions = zip(*tail, strict=True)
            style = line_style(index, index) | {"marker": None, "label": f"To the {end}"}
            panel.step(latencies_ms, fractions, where="pre", **style)
    if deadline_ms:
        panel.axvline(deadline_ms, color="0.3", linestyle=":", label="Deadline")
    panel.set(
        xlabel="One-way latency (ms)",
        ylabel="Fraction of messages with at least this latency",
        yscale="log",
    )
    panel.set_xlim(0, None)
    if panel.lines:
        panel.legend(loc="lower left")
    save_plot(figure, path)
