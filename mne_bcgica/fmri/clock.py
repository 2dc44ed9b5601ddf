"""What a Raw or Epochs knows of its recording's clock.

All times in this folder are MNE's absolute ones, which cropping does not change:
seconds on ``raw.times`` plus ``raw.first_time``.
"""

from dataclasses import dataclass
from typing import Self

import mne
import numpy as np

from ..core.channels import list_names
from ..core.log import warn

_SAME_TIME = 0.025  # s; a marker and its volume, after both were resampled to 40 Hz
_FEWEST_MARKERS = 5  # that show a series of annotations to be the scanner's


@dataclass
class Clock:
    """A recording's annotations, and the stretch that it is known to cover."""

    annotations: mne.Annotations
    start: float
    stop: float
    # Whether these are its very ends, which loaded Epochs forget.
    knows_start: bool = True
    knows_stop: bool = True

    @classmethod
    def of_raw(cls, raw: mne.io.BaseRaw) -> Self:
        """Read it from a recording."""
        return cls(raw.annotations, raw.first_time, raw.first_time + raw.duration)

    @classmethod
    def of_epochs(cls, epochs: mne.BaseEpochs) -> Self:
        """Read it from trials, which keep all of their recording's annotations."""
        if isinstance(raw := getattr(epochs, "_raw", None), mne.io.BaseRaw):
            return cls.of_raw(raw)
        notes = epochs.annotations or mne.Annotations([], [], [])
        onsets = trial_times(epochs, epochs.events)
        seen = np.r_[notes.onset, onsets + epochs.tmin, onsets + epochs.tmax]
        return cls(notes, seen.min(), seen.max(), False, False)

    def markers(self, name: str) -> np.ndarray:
        """Give the times of a marker, named whole or after a BrainVision slash."""
        names = [str(text) for text in self.annotations.description]
        for forms in (names, [text.rpartition("/")[2] for text in names]):
            if name in forms:
                return np.sort(self.annotations.onset[np.array(forms) == name])
        raise ValueError(
            f"{name!r} is neither a file nor a marker of the recording. Its markers "
            f"are: {list_names(sorted(set(names)), 12) or 'none'}."
        )

    def origin_of(self, marked: np.ndarray, tr: float) -> float:
        """Give the ``first_time`` of the recording on whose ``times`` volumes lie.

        It may since have been cropped, or cut into trials. The scanner's markers then
        tell how far the clock has moved.
        """
        stated = [self.start, 0.0] if self.knows_start else [0.0]
        if not len(series := self._scanner_series(tr)) or not len(marked):
            if self.knows_start and not self.start:
                return 0.0
            warn(
                "No volume markers confirm that the volumes' times and the data share "
                "a clock. They do if the recording "
                + (
                    "was not cropped after the volumes were found."
                    if self.knows_start
                    else "starts at sample 0. If it was cropped, pass it as raw."
                )
            )
            return stated[0]
        for origin in stated:
            if any(self._fits(markers, marked + origin) for markers in series):
                return origin
        ends = [
            markers[end] - marked[end]
            for markers in series
            for end in (0, -1)
            if self._fits(markers, marked + markers[end] - marked[end])
        ]
        if ends and np.ptp(ends) < _SAME_TIME:
            return float(ends[0])
        raise ValueError(
            "The volumes' times do not line up with the recording's markers in exactly "
            "one way, so they belong to another recording, or this one was cropped. "
            "Give the uncropped recording as raw, a fitted GradientCleaner, or the "
            "name of the marker."
        )

    def _scanner_series(self, tr: float) -> list[np.ndarray]:
        """Give the times of each kind of annotation that comes once a volume."""
        notes = self.annotations
        kinds = (notes.onset[notes.description == d] for d in set(notes.description))
        series = [
            np.sort(times)
            for times in kinds
            if len(times) >= _FEWEST_MARKERS
            and abs(np.median(np.diff(np.sort(times))) - tr) < _SAME_TIME
        ]
        # BrainAmp's "Sync On" comes every 2 s, but also while nothing is scanned.
        sync = notes.onset[["sync" in text.lower() for text in notes.description]]
        return [times for times in series if not np.isin(times, sync).all()]

    def _fits(self, markers: np.ndarray, volumes: np.ndarray) -> bool:
        """Tell whether the markers begin and end on volumes, and keep to them.

        Volumes repeat, so a shift by whole volumes shows only at the ends.
        """
        hit = distance(markers, volumes) < _SAME_TIME
        return bool(hit[0] and hit[-1] and hit.mean() > 0.5)


def trial_times(epochs: mne.BaseEpochs, events: np.ndarray) -> np.ndarray:
    """Give the times of events, which keep their first rate when trials change it."""
    return events[:, 0] / float(np.ravel(epochs._raw_sfreq)[0])


def distance(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give how far each time is from the nearest of the sorted ``others``."""
    if not len(others):
        return np.full(len(times), np.inf)
    return np.abs(
        times - others[np.searchsorted((others[1:] + others[:-1]) / 2, times)]
    )
