"""The ``--events`` file: the volumes, heartbeats and bad spans of an output."""

from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np

from .markers import markers

VOLUME, HEARTBEAT = "volume", "heartbeat"
# Of a TR. Markers jitter by far less, and a stray one between volumes is further off.
_MARKER_REACH = 0.25

Event = tuple[float, float, str, str]  # onset, duration, trial_type, marked


def volume_events(
    volumes: np.ndarray, trs: np.ndarray, marker_times: np.ndarray
) -> list[Event]:
    """Give a row for each volume, which says whether the scanner marked it."""
    times, reach = np.sort(marker_times), _MARKER_REACH * trs
    first, last = np.searchsorted(times, [volumes - reach, volumes + reach])
    return [
        (onset, tr, VOLUME, str(int(marked)))
        for onset, tr, marked in zip(volumes, trs, last > first, strict=True)
    ]


def write_events(
    path: Path, raw: mne.io.BaseRaw, volumes: Iterable[Event], beats: np.ndarray
) -> None:
    """Write the table, with times in seconds on the cleaned ``raw.times``."""
    events = [*volumes, *((beat, 0.0, HEARTBEAT, "n/a") for beat in beats)]
    events += [
        (onset, duration, name, "n/a")
        for onset, duration, name, *_ in markers(raw)
        if name.lower().startswith("bad")
    ]
    lines = ["onset\tduration\ttrial_type\tmarked\n"] + [
        f"{onset:.6f}\t{duration:.6f}\t{name}\t{marked}\n"
        for onset, duration, name, marked in sorted(events)
    ]
    path.write_text("".join(lines), encoding="utf-8", newline="\n")
