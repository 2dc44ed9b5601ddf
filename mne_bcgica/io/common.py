"""What the readers and writers share."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ..core.data import annotation_onsets
from .text import one_line

CHUNK_VALUES = 2_000_000


def cut_off(path: Path, evidence: str) -> ValueError:
    """Make the error for a file that has lost its end."""
    return ValueError(
        f"{path} is cut off (truncated): {evidence}. Copy it again from its source."
    )


def microvolt_scales(info: mne.Info) -> np.ndarray:
    """Give 1e6 for each channel that is a voltage, and 1 for any other."""
    volts = np.array([channel["unit"] == FIFF.FIFF_UNIT_V for channel in info["chs"]])
    volts &= np.array(info.get_channel_types()) != "stim"
    return np.where(volts, 1e6, 1.0)


def positions(info: mne.Info) -> np.ndarray:
    """Give each channel's place in metres, or NaN."""
    xyz = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.where(xyz.any(axis=1, keepdims=True), xyz, np.nan)


def chunks(raw: mne.io.BaseRaw) -> Iterator[np.ndarray]:
    """Give the samples a few megabytes at a time."""
    length = max(1, CHUNK_VALUES // len(raw.ch_names))
    for start in range(0, raw.n_times, length):
        yield raw.get_data(start=start, stop=min(start + length, raw.n_times))


def markers(raw: mne.io.BaseRaw) -> Iterator[tuple[float, float, str, tuple[str, ...]]]:
    """Give each annotation's time on ``raw.times``, duration, name and channels."""
    notes = raw.annotations
    durations = np.nan_to_num(notes.duration)  # EEGLAB leaves them empty
    names = map(one_line, notes.description)
    onsets = annotation_onsets(raw).tolist()
    return zip(onsets, durations.tolist(), names, notes.ch_names, strict=True)
