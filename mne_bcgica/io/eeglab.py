"""EEGLAB: one MATLAB file."""

from pathlib import Path

import mne
import numpy as np

from ..core.channels import list_names
from .common import markers, microvolt_scales, positions

_MOST_BYTES = 2**31 - 2**20  # of one variable in a version 5 MATLAB file


def check_eeglab(n_values: float) -> None:
    """Refuse more samples than the file can hold."""
    if 4 * n_values > _MOST_BYTES:
        raise ValueError(
            f"The output would be {4 * n_values / 1e9:.1f} GB, and a .set file holds "
            "2.1 GB. Write .fif or .vhdr instead, or lower --sfreq."
        )


def write_eeglab(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Write 32-bit floats, and give what the format could not hold.

    MNE's exporter drops the trigger channel and the channels' types.
    """
    from eeglabio.raw import export_set

    events = None
    if rows := list(markers(raw)):
        onsets, durations, names, _ = zip(*rows, strict=True)
        events = [list(names), np.array(onsets), np.array(durations)]
    right, front, up = positions(raw.info).T
    export_set(
        str(path),
        raw.get_data(),
        raw.info["sfreq"],
        raw.ch_names,
        ch_locs=np.c_[front, -right, up] if np.isfinite(up).any() else None,
        annotations=events,
        ch_types=[kind.upper() for kind in raw.get_channel_types()],
    )
    lost = []
    if others := np.array(raw.ch_names)[microvolt_scales(raw.info) == 1].tolist():
        lost.append(f"units other than µV (EEGLAB shows {list_names(others)} × 1e6)")
    if any(raw.annotations.ch_names):
        lost.append("which channels a marker is for")
    return lost
