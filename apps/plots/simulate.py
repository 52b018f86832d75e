"""The plot of `pnc simulate`: error rates and throughput against the SNR."""

from typing import Any

from gr_pnc.apps.plots import line_style, new_plot, plot_fer, plot_throughput


def plot_simulation(title: str, points: list[dict[str, Any]], snr_key: str) -> Any:
    """Return a Matplotlib figure with the frame error rates on the left, and throughput right.

    Args:
        title: The figure's title.
        points: The `points` of `pnc simulate --json`, in any order.
        snr_key: The SNR on the horizontal axis: "snr_db" or "total_snr_db".
    """
    points = sorted(points, key=lambda point: point[snr_key])
    figure, (left, right) = new_plot(title, columns=2, panel_inches=(5, 4))
    plot_fer(left, points, "fer", snr_key, label="Whole exchange", **line_style(0))
    plot_fer(left, points, "uplink_fer", snr_key, label="Uplink only", **line_style(1, 1))
    plot_throughput(right, points, snr_key, **line_style(0))
    left.legend()
    left.set_xlim(right.get_xlim())
    return figure
