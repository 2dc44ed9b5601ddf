"""What the readers and writers share."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

CHUNK_VALUES = 2_000_000


def cut_off(path: Path, evidence: str) -> ValueError:
    """Make the error for a file that has lost its end."""
    return ValueError(
        f"{path} is cut off (truncated): {evidence}. Copy it again from its source."
    )


def positions(info: mne.Info) -> np.ndarray:
    """Give each channel's place in metres, or NaN."""
    xyz = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.where(xyz.any(axis=1, keepdims=True), xyz, np.nan)


def chunks(raw: mne.io.BaseRaw) -> Iterator[np.ndarray]:
    """Give the samples a few megabytes at a time."""
    length = max(1, CHUNK_VALUES // len(raw.ch_names))
    for start in range(0, raw.n_times, length):
        yield raw.get_data(start=start, stop=min(start + length, raw.n_times))


def retype(raw: mne.io.BaseRaw, types: dict[str, str]) -> None:
    """Change channels' types. Their values stay, and so do the units that they have."""
    units = [channel["unit"] for channel in raw.info["chs"]]
    raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
    for channel, unit in zip(raw.info["chs"], units, strict=True):
        channel["unit"] = unit


# MNE leaves the next two to readers, and so has no public way to do them.


def rescale(raw: mne.io.BaseRaw, index: int, factor: float) -> None:
    """Correct a channel's calibration without loading it."""
    if raw.preload:
        raw[[index], :] = factor * raw.get_data([index])
    raw._cals[index] *= factor
    raw.info["chs"][index]["cal"] *= factor


def set_filters(info: mne.Info, highpass: float, lowpass: float) -> None:
    """Record the filters that the samples have been through."""
    with info._unlock():
        info["highpass"], info["lowpass"] = highpass, lowpass
