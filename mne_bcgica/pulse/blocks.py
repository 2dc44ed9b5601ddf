"""The overlapping blocks of a few minutes in which BCGCleaner works."""

from collections.abc import Iterator
from itertools import pairwise

import mne
import numpy as np

from ..core.data import continuous_spans
from ..core.log import warn
from .decimated import DecimatedEEG

# A block holds enough beats to learn from, and is short enough to follow the head.
_BLOCK = 220.0  # s
_OVERLAP = 5.0  # s on each side of a border between blocks
_SHORTEST_PART = 40.0  # s; a shorter part of a joined recording shares a block
_FEWEST_BEATS = 4


def blocks_with_pulse(
    raw: mne.io.BaseRaw, eeg: DecimatedEEG, middles: np.ndarray
) -> list[tuple[int, int, np.ndarray]]:
    """Give the blocks that can be cleaned; part of a file may be from outside."""
    blocks, kept = list(_blocks(raw)), []
    for start, stop, fade in blocks:
        first, last = start / raw.info["sfreq"], stop / raw.info["sfreq"]
        inner = middles[(middles > first + 0.5) & (middles < last - 0.5)]
        enough = eeg.good[(inner * eeg.sfreq).astype(int)].sum() >= _FEWEST_BEATS
        if enough and (len(blocks) == 1 or eeg.locking(inner).is_pulse):
            kept.append((start, stop, fade))
        else:
            warn(f"No pulse artifact was removed from {first:.0f} to {last:.0f} s.")
    return kept


def _blocks(raw: mne.io.BaseRaw) -> Iterator[tuple[int, int, np.ndarray]]:
    """Give each block's first and last sample and its weights, which add up to one."""
    sfreq = raw.info["sfreq"]
    cuts, shortest = [0], _SHORTEST_PART * sfreq
    for start, _ in continuous_spans(raw):
        if start - cuts[-1] >= shortest and raw.n_times - start >= shortest:
            cuts.append(start)
    overlap = round(_OVERLAP * sfreq)
    for first, last in pairwise([*cuts, raw.n_times]):
        count = max(1, round((last - first) / (_BLOCK * sfreq)))
        for left, right in pairwise(np.linspace(first, last, count + 1).astype(int)):
            start, stop = max(first, left - overlap), min(last, right + overlap)
            fade = np.ones(stop - start)
            ramp = (np.arange(2 * overlap) + 0.5) / (2 * overlap)
            if start < left:
                fade[: len(ramp)] = ramp
            if stop > right:
                fade[-len(ramp) :] = 1 - ramp
            yield int(start), int(stop), fade
