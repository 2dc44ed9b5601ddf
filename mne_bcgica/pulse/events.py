"""The movements and bad spans of all blocks, as annotations and warnings."""

from collections import defaultdict

import mne
import numpy as np

from ..core.channels import list_names
from ..core.data import make_annotations
from ..core.log import warn
from .model.motion import Motion
from .model.movements import Span


class EventLog:
    """Gathers what is found in the channels ``picks`` of a recording."""

    def __init__(self, raw: mne.io.BaseRaw, picks: np.ndarray) -> None:
        self.raw, self.picks, self.vibration = raw, picks, np.empty(0)
        self._spans: dict[str | int, list[Span]] = defaultdict(list)

    def add(self, motion: Motion, pops: list[tuple[Span, int]], start: float) -> None:
        """Take in a block that starts at so many seconds."""
        events, self.vibration = (
            motion.events,
            np.union1d(self.vibration, motion.vibration),
        )
        found: list[tuple[Span, str | int]] = [
            (span, row)
            for span, row in pops
            if not any(a < span[1] and span[0] < b for a, b in events.unrepaired)
        ]
        found += [(span, "movement") for span in events.movements]
        found += [(span, "unrepaired") for span in events.unrepaired]
        for (first, last), kind in found:
            self._spans[kind].append((start + first, start + last))

    def _merged(self, kind: str | int) -> np.ndarray:
        """Give (spans, 2); blocks overlap, and so may what they found."""
        merged: list[list[float]] = []
        for first, last in sorted(self._spans.get(kind, [])):
            if merged and first <= merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], last)
            else:
                merged.append([first, last])
        return np.reshape(merged, (-1, 2)).clip(0, self.raw.duration)

    def movements(self) -> mne.Annotations:
        """Give the movements, in seconds on ``raw.times``."""
        starts, stops = self._merged("movement").T
        return mne.Annotations(starts, stops - starts, ["movement"] * len(starts))

    def conclude(self) -> tuple[np.ndarray, mne.Annotations]:
        """Warn of what was not repaired. Give its spans, and their annotations."""
        spans = self._merged("unrepaired")
        if len(spans):
            times = list_names([f"{a:.1f} to {b:.1f} s" for a, b in spans], 3)
            warn(
                f"The head moved, and the EEG could not be repaired, from {times}. See "
                "the BAD_motion annotations."
            )
        channels: list[tuple[str, ...]] = [()] * len(spans)
        popping = []
        for row in sorted(kind for kind in self._spans if not isinstance(kind, str)):
            popping.append(self.raw.ch_names[self.picks[row]])
            spans = np.r_[spans, self._merged(row)]
            channels += [(popping[-1],)] * (len(spans) - len(channels))
        if popping:
            warn(
                f"The electrode pops in {list_names(popping)}: see the BAD_motion "
                "annotations. If it does so often, mark it as bad and clean again."
            )
        notes = make_annotations(self.raw, [], [], "BAD_motion")
        for (first, last), names in zip(spans, channels, strict=True):
            notes.append(
                first + self.raw.first_time, last - first, "BAD_motion", [names]
            )
        return spans, notes
