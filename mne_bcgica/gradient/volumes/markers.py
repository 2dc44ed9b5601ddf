"""Step 3: the markers that may say when volumes begin."""

import re
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ...core.data import annotation_onsets, event_times

SHORTEST_TR = 0.25  # s; markers that come faster than this mark slices
_SCANNER = re.compile(r"r128$|scan start|^trev$|volume|(^|/)[vt] +1$|^tr$", re.I)
_NEVER = re.compile(
    r"^(bad|edge)|sync ?(status|on|off)|new segment|pulse art|qrs", re.I
)
_STIM_BLOCK = 2**18  # samples read at a time
_LAG = 3  # samples by which rounding and a late marker change an interval
_MOST_CODES = 64  # a stim channel with more values than this is not digital


@dataclass
class Markers:
    """One series of markers; ``trusted`` if the user or its name vouches for it."""

    name: str
    samples: np.ndarray
    trusted: bool

    def within(self, start: float, stop: float, sfreq: float) -> np.ndarray:
        """Give those in a stretch, without the second of any doubled marker."""
        samples = self.samples[(self.samples >= start) & (self.samples < stop)]
        if len(samples) < 3:
            return samples
        steps = np.diff(samples)
        usual = np.quantile(steps, 0.75)  # half of the steps may be those of doubles
        return samples[np.r_[True, steps > min(0.3 * usual, SHORTEST_TR * sfreq)]]


def is_auto(volumes: Any) -> bool:
    """Tell whether the user left the markers to us."""
    return isinstance(volumes, str) and volumes == "auto"


def usual_step(samples: np.ndarray) -> float:
    """Give the interval between markers, of which some may be missing or stray."""
    steps = np.sort(np.diff(samples))
    alike = np.searchsorted(steps, steps + _LAG) - np.searchsorted(steps, steps - _LAG)
    if alike.max() < 0.3 * len(steps):  # triggered by the heart, or jittered
        return float(np.quantile(steps, 0.1, method="lower"))
    step = steps[np.argmax(alike >= 0.5 * alike.max())]
    return float(steps[np.abs(steps - step) <= _LAG].mean())


def find_markers(raw: mne.io.BaseRaw, volumes: Any) -> list[Markers]:
    """Give the series to try, likeliest first; only the user's if they named one."""
    sfreq = raw.info["sfreq"]
    channels = set(raw.ch_names) - set(raw.annotations.description)
    if isinstance(volumes, str) and volumes in channels:
        onsets = _stim_onsets(raw, raw.ch_names.index(volumes))[0]
        return [Markers(volumes, onsets, True)]
    if not is_auto(volumes):
        times = event_times(raw, volumes, "volumes")
        if not ((times >= 0) & (times <= raw.n_times / sfreq)).any():
            raise ValueError(
                f"None of the {len(times)} volumes lies within the recording's "
                f"{raw.n_times / sfreq:.1f} s. Give seconds on raw.times, an events "
                "array or a marker's name."
            )
        name = volumes if isinstance(volumes, str) else "the times given"
        return [Markers(name, times * sfreq, True)]

    names = np.array([str(name) for name in raw.annotations.description])
    samples = annotation_onsets(raw) * sfreq
    found = [
        Markers(str(name), np.sort(samples[names == name]), bool(_SCANNER.search(name)))
        for name in np.unique(names)
        if not _NEVER.search(name)
    ]
    for pick in mne.pick_types(raw.info, meg=False, stim=True):
        found += _stim_markers(raw, pick)
    found = [markers for markers in found if len(markers.samples) > 1]
    return sorted(found, key=lambda m: (not m.trusted, -len(m.samples)))


def _stim_markers(raw: mne.io.BaseRaw, pick: int) -> list[Markers]:
    """Give a series for each code of a stim channel, and for each of its lines."""
    onsets, before, after = _stim_onsets(raw, pick)
    name, codes = raw.ch_names[pick], np.unique(after)
    if len(codes) > _MOST_CODES:
        return [Markers(name, onsets, False)]
    # A stimulus that is still on adds its code to the scanner's.
    rising = after & ~before
    lines = [1 << bit for bit in range(24) if 1 << bit in codes]
    series = {n: rising & n > 0 for n in lines}
    series |= {n: after == n for n in codes if n not in lines}
    return [Markers(f"{name} = {n}", onsets[at], False) for n, at in series.items()]


def _stim_onsets(raw: mne.io.BaseRaw, pick: int) -> tuple[np.ndarray, ...]:
    """Give the samples where a channel steps up, and its value before and after."""
    parts, last = [], 0
    for start in range(0, raw.n_times, _STIM_BLOCK):
        block = raw.get_data([pick], start, min(start + _STIM_BLOCK, raw.n_times))[0]
        values = np.r_[last, np.nan_to_num(block).round()].astype(int)
        steps = np.flatnonzero(np.diff(values) > 0)
        parts.append(np.array([start + steps, values[steps], values[steps + 1]]))
        last = values[-1]
    onsets, before, after = np.hstack(parts)
    return onsets.astype(float), before, after
