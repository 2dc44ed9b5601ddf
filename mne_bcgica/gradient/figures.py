"""The timing of a scan's volumes, and what is left after gradient correction."""

from typing import Any

import numpy as np

from ..viz.style import AFTER, BEFORE, NEUTRAL
from .volumes.runs import nearest


def draw_timing(figure: Any, volumes: list[np.ndarray], markers: np.ndarray) -> None:
    """Draw the intervals between the volumes of each run, and between markers."""
    top, bottom = figure.subplots(2, 1, sharex=True)
    for times in volumes:
        top.plot(times[1:], np.diff(times), ".", color=AFTER, markersize=4)
    top.set(ylabel="Interval (s)")
    top.set_ylim(0, 1.3 * top.get_ylim()[1])

    times = np.concatenate(volumes)
    marked = nearest(times, markers)
    lags = 1e3 * (markers - times[marked])
    unmarked = np.delete(times, marked)
    bottom.plot(markers, lags, ".", color=NEUTRAL, markersize=4, label="Marker")
    bottom.plot(
        unmarked, 0 * unmarked, "x", color=BEFORE, label="Volume with no marker"
    )
    reach = max(1.0, 1.5 * np.abs(lags).max(initial=0))
    bottom.set(
        xlabel="Time (s)", ylabel="Marker − volume (ms)", ylim=(-reach, 2 * reach)
    )
    bottom.legend(loc="upper right", ncols=2)


def draw_activity(figure: Any, activity: np.ndarray, scans: np.ndarray) -> None:
    """Draw the fast activity of each second, with the (start, stop) of scans shaded."""
    ax = figure.subplots()
    for number, (start, stop) in enumerate(scans):
        ax.axvspan(start, stop, color="0.9", label=None if number else "Scanning")
    seconds = np.arange(len(activity)) + 0.5
    ax.plot(seconds, 1e6 * activity, color=AFTER, linewidth=1, label="After")
    ax.set(xlabel="Time (s)", ylabel="RMS change in 4 ms (µV)", xlim=(0, len(activity)))
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(loc="upper right", ncols=2)
