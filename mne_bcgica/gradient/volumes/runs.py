"""Step 6: a run of volumes, its segments, and the times that it is known by."""

from dataclasses import dataclass

import numpy as np

from ..spans import Span
from .markers import Markers
from .tracking import REACH, Track

_EARLIEST = 0.1  # s before its first gradient that a segment may begin, in silence
_SLACK = 0.01  # s by which the first gradient may be mistimed


@dataclass
class Run:
    """One unbroken series of volumes. Places are in samples of the recording."""

    volumes: np.ndarray  # at the markers, or else at each volume's first gradient
    starts: np.ndarray  # of the segments that cover the run, cut volumes included
    period: float
    start: int
    stop: int
    source: str  # where the period came from
    markers: np.ndarray


def make_run(
    track: Track, span: Span, source: str, markers: list[Markers], sfreq: float
) -> Run:
    """Lay segments on a track that was found within ``span`` of the recording."""
    period, slack = track.period, _SLACK * sfreq
    first, last = np.add(track.gradients, span[0])
    # Up to an end of the recording, a lull is no sign that the run has ended too.
    extent = np.add(track.extent, span[0])
    covered = np.where(extent == span, span, (first, last))
    if track.onset is None:
        first, last = covered
    more = period * np.arange(1, 3)  # the ends lie within two volumes of the track
    places = np.r_[track.places[0] - more[::-1], track.places, track.places[-1] + more]
    places += span[0]
    if track.onset is not None:
        onsets = places + track.onset
    else:
        # A run that the recording cuts into may still end with a whole volume.
        cut_into = first < span[0] + slack and last < span[1] - slack
        edge = last if cut_into else first
        onsets = places + edge - places[np.abs(places - edge).argmin()]

    starts = onsets - min(track.pause / 2, _EARLIEST * sfreq)
    low = max(int(np.searchsorted(starts, covered[0] + 1, "right")) - 1, 0)
    starts = starts[low : np.searchsorted(starts, covered[1] - 1)]
    start = max(int(extent[0]), int(starts[0]) - 2)
    stop = min(int(extent[1]), int(starts[-1] + period) + 3)

    ranked = sorted(markers, key=lambda series: series.name != source)
    marked, lag = _keeping_time(ranked, onsets[2:-2], period, sfreq)
    volumes = onsets + lag
    began = volumes > max(first - period / 2, span[0] - min(slack, period / 10))
    volumes = volumes[began & (volumes < last - (period / 20 if last < span[1] else 1))]
    volumes = np.maximum(volumes, span[0])
    return Run(volumes, starts, period, start, stop, source, marked)


def _keeping_time(
    candidates: list[Markers], onsets: np.ndarray, period: float, sfreq: float
) -> tuple[np.ndarray, float]:
    """Give the first markers that keep time with the volumes, and how late they are."""
    grid = np.r_[onsets[0] - period, onsets, onsets[-1] + period]
    for markers in candidates:
        samples = markers.within(onsets[0] - period / 2, onsets[-1] + period, sfreq)
        if len(samples) > 2 * len(onsets) and markers.trusted:  # they mark slices
            samples = np.unique(samples[nearest(samples, onsets)])
        if len(samples) < 2 - markers.trusted:
            continue
        # Half a volume late, a marker is nearest now to one, now to the next.
        guesses = samples - grid[nearest(grid, samples)]
        guess = np.quantile(guesses, 0.5, method="lower")
        lags = samples - grid[nearest(grid, samples - guess)]
        on_time = np.abs(lags - guess) <= REACH
        if on_time.mean() > 0.5 and (
            markers.trusted or on_time.sum() > len(onsets) / 2
        ):
            return samples, float(lags[on_time].mean())
    return np.array([]), 0.0


def nearest(among: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the index of the nearest of the sorted ``among`` to each value."""
    return np.searchsorted((among[1:] + among[:-1]) / 2, values)
