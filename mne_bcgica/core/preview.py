"""A small sample of the data before and after a step, kept for its figures."""

from dataclasses import dataclass

import mne
import numpy as np

from .data import Inst, spread
from .store import record

_MOST_CHANNELS = 8
_MOST_SEGMENTS = 16
_SEGMENT_SECONDS = 6.0


@record("preview")
@dataclass
class Preview:
    """Evenly spread channels and segments (or trials) of one sensor type."""

    before: np.ndarray  # (segments, channels, times)
    after: np.ndarray
    starts: np.ndarray  # time of each segment's first sample, in seconds
    ch_names: list[str]
    ch_type: str
    sfreq: float


def take_preview(
    inst: Inst, picks: np.ndarray, after: np.ndarray | None = None
) -> Preview:
    """Sample the channels ``picks`` of ``inst``, and ``after``, their new values."""
    types = np.array(inst.get_channel_types())[picks]
    names, counts = np.unique(types, return_counts=True)
    ch_type = str(names[counts.argmax()])
    rows = spread(np.flatnonzero(types == ch_type), _MOST_CHANNELS)
    sfreq = float(inst.info["sfreq"])
    if isinstance(inst, mne.io.BaseRaw):
        length = min(inst.n_times, round(_SEGMENT_SECONDS * sfreq))
        firsts = np.arange(0, inst.n_times - length + 1, length)
        firsts = spread(firsts, _MOST_SEGMENTS)
        starts = firsts / sfreq
        old = np.stack([inst.get_data(picks[rows], i, i + length) for i in firsts])
        if after is not None:
            after = np.stack([after[rows, i : i + length] for i in firsts])
    else:
        old = inst.get_data(picks[rows]).reshape(-1, len(rows), len(inst.times))
        trials = spread(np.arange(len(old)), _MOST_SEGMENTS)
        starts = np.full(len(trials), inst.times[0])
        old = old[trials]
        if after is not None:
            after = after.reshape(-1, *after.shape[-2:])[np.ix_(trials, rows)]
    ch_names = [inst.ch_names[pick] for pick in picks[rows]]
    new = old if after is None else after
    return Preview(
        old.astype(np.float32), new.astype(np.float32), starts, ch_names, ch_type, sfreq
    )
