"""The two formats that end in .cnt: Neuroscan's and ANT Neuro's."""

import struct
from pathlib import Path

import mne
import numpy as np

from ..core.log import warn
from ..core.mne_versions import known_options
from .common import cut_off
from .limits import check_channels

# Neuroscan's layout: a header, an entry for each channel, the samples, the events.
_HEADER, _CHANNEL = 900, 75
_N_CHANNELS, _N_SAMPLES, _EVENTS = 370, 864, 886  # offsets in the header
_MOST_BYTES = 2e9  # beyond which the offset of the events overflows
_PROBE = 2000  # samples
# The upper halves of 32-bit samples hardly change; neighbouring channels do alike.
_STILL = 0.1


def is_ant(path: Path) -> bool:
    """Tell ANT's RIFF container by its first bytes. Its reader crashes on others."""
    with path.open("rb") as stream:
        start = stream.read(16)
    return start[:4] in (b"RIFF", b"RF64") and b"CNT " in start[8:]


def read_cnt(path: Path) -> mne.io.BaseRaw:
    """Open either kind."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        header = stream.read(_HEADER)
    if is_ant(path):
        stated = int.from_bytes(header[4 : header.index(b"CNT ", 8)], "little")
        if stated > size:
            raise cut_off(path, f"it has {size} of its {stated} bytes")
        return mne.io.read_raw_ant(path)
    if not header.startswith(b"Version") or len(header) < _HEADER:
        raise ValueError(
            f"{path} is damaged, cut off, or neither Neuroscan's nor ANT's .cnt: its "
            "header cannot be read. Check the file and its extension."
        )

    (n_channels,) = struct.unpack_from("<H", header, _N_CHANNELS)
    (n_stated,) = struct.unpack_from("<i", header, _N_SAMPLES)
    (end,) = struct.unpack_from("<I", header, _EVENTS)
    check_channels(path, n_channels)
    start, small = _HEADER + _CHANNEL * n_channels, size < _MOST_BYTES
    if small and end >= size:
        raise cut_off(path, "it ends before its table of events")
    n_bytes = ((end if small else size) - start) // n_channels  # of a channel
    if n_bytes in (2 * n_stated, 4 * n_stated):
        width = n_bytes // n_stated
    else:
        width = _sample_bytes(path, start, n_channels, n_bytes)
    # Many headers state no length, or a wrong one.
    recount = small and n_stated != n_bytes // width
    options = known_options(mne.io.read_raw_cnt, recompute_n_samples=recount)
    raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", **options)
    if small and (rest := (n_bytes // width - raw.n_times) / raw.info["sfreq"]) > 1:
        warn(
            f"The header of {path.name} understates its length, and this version of "
            f"MNE leaves out the last {rest:.0f} s. Upgrade MNE to read them."
        )
    return raw


def _sample_bytes(path: Path, start: int, n_channels: int, n_bytes: int) -> int:
    """Tell 16-bit samples from 32-bit ones by their content."""
    count = min(n_bytes // 4, _PROBE)
    middle = start + 4 * n_channels * ((n_bytes // 4 - count) // 2)
    words = np.fromfile(path, "<i2", 2 * n_channels * count, offset=middle)
    changes = np.abs(np.diff(words.reshape(count, n_channels, 2).astype(float), axis=0))
    lower, upper = np.median(changes.mean(axis=0), axis=0)
    return 4 if upper < _STILL * lower else 2
