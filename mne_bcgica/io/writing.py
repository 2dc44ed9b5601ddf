"""Write a recording in the format that a name asks for, and say what it loses."""

from pathlib import Path

import mne
import numpy as np

from ..core.channels import channel_roles, list_names
from .brainvision import write_brainvision
from .common import chunks, microvolt_scales, positions
from .edf import check_edf, write_edf
from .eeglab import check_eeglab, write_eeglab

_FORMATS = {
    ".fif": "FIF",
    ".fif.gz": "FIF",
    ".vhdr": "BrainVision",
    ".edf": "EDF",
    ".set": "EEGLAB",
}
_WRITERS = {"BrainVision": write_brainvision, "EDF": write_edf, "EEGLAB": write_eeglab}


def format_of(path: Path) -> str:
    """Give the name of the format that a file's extension asks for."""
    for ending, name in _FORMATS.items():
        if path.name.endswith(ending) or path.suffix == ending.upper() == ".EDF":
            return name
    raise ValueError(
        f"The extension of {path.name} names no output format. End it in .fif (which "
        "keeps everything), .vhdr (BrainVision), .edf or .set (EEGLAB)."
    )


def output_files(path: Path) -> list[Path]:
    """Give the files that make up an output, the named one first."""
    parts = (".eeg", ".vmrk") if format_of(path) == "BrainVision" else ()
    return [path, *(path.with_suffix(part) for part in parts)]


def check_format(path: Path, info: mne.Info, n_values: float) -> None:
    """Refuse, before the work, a format that cannot hold the recording."""
    name = format_of(path)
    if name != "FIF" and len(mne.pick_types(info, meg=True, exclude=())):
        raise ValueError(f"{name} cannot hold MEG channels. Write .fif instead.")
    if name == "EDF":
        check_edf(info)
    elif name == "EEGLAB":
        check_eeglab(n_values)


def write_recording(raw: mne.io.BaseRaw, path: Path, double: bool = False) -> list[str]:
    """Write a loaded recording, and give notes on what the format does not hold."""
    name = format_of(path)
    if name == "FIF":
        fmt = "double" if double or not _fits_single(raw) else "single"
        raw.save(path, fmt=fmt, verbose="error")
        return []
    if name != "EDF" and not _fits_single(raw):
        raise ValueError(
            f"The samples or trigger codes are too large for the 32-bit floats of "
            f"{name}, and would be clipped or rounded. Write .fif instead."
        )
    lost = _WRITERS[name](raw, path) + _lost_details(raw, name)
    if not lost:
        return []
    return [f"{name} does not hold {'; '.join(lost)}. A .fif output keeps everything."]


def _fits_single(raw: mne.io.BaseRaw) -> bool:
    most = np.finfo(np.float32).max / np.float64(1e12)  # room for any unit
    codes = np.array(raw.get_channel_types()) == "stim"
    limits = np.where(codes, 2**24, most)[:, None]
    return not any(
        ((np.abs(chunk) > limits) & np.isfinite(chunk)).any() for chunk in chunks(raw)
    )


def _lost_details(raw: mne.io.BaseRaw, name: str) -> list[str]:
    info, lost = raw.info, []
    if name != "EEGLAB":
        plain = mne.create_info(info.ch_names, info["sfreq"], "eeg")
        roles = channel_roles(info)
        unclear = channel_roles(plain) != roles
        if name == "BrainVision":  # where a channel without a unit is read as misc
            misc = np.array(info.get_channel_types()) == "misc"
            unclear &= ~(misc & (microvolt_scales(info) == 1))
        if typed := [
            f"{info.ch_names[i]} is {roles[i]}" for i in np.flatnonzero(unclear)
        ]:
            lost.append(f"channel types ({list_names(typed)})")
    if info["bads"]:
        lost.append(f"the list of bad channels ({list_names(info['bads'])})")
    if info["projs"]:
        lost.append("projectors")
    if name == "EDF" and np.isfinite(positions(info)).any():
        lost.append("electrode positions")
    if name == "EEGLAB" and info["meas_date"]:
        lost.append("the date")
    if raw.first_samp:
        lost.append(f"first_samp (times now count from sample {raw.first_samp})")
    if any(item not in ("X", "", 0) for item in (info["subject_info"] or {}).values()):
        lost.append("the subject's details")
    if any(getattr(raw.annotations, "extras", ())):
        lost.append("the markers' extra fields")
    return lost
