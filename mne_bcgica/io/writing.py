"""Write a recording in the format that a name asks for, and say what it loses."""

from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ..core.channels import channel_roles, list_names
from .brainvision.write import write_brainvision
from .common import chunks, positions
from .details import channel_units, details_of, volts_in
from .edf.write import check_edf, write_edf
from .eeglab import check_eeglab, write_eeglab
from .fif import write_fif

_FORMATS = {
    ".fif": "FIF",
    ".fif.gz": "FIF",
    ".vhdr": "BrainVision",
    ".edf": "EDF",
    ".set": "EEGLAB",
}
_WRITERS = {"BrainVision": write_brainvision, "EDF": write_edf, "EEGLAB": write_eeglab}
_INFO_TEXT = {
    "description": "the description",
    "experimenter": "the experimenter",
    "device_info": "the device's details",
}


def format_of(path: Path) -> str:
    """Give the name of the format that a file's extension asks for."""
    for ending, name in _FORMATS.items():
        if path.name.endswith(ending) or path.suffix == ending.upper() == ".EDF":
            return name
    raise ValueError(
        f"The extension of {path.name} names no output format. End it in .fif, "
        ".vhdr (BrainVision), .edf or .set (EEGLAB)."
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


def write_recording(
    raw: mne.io.BaseRaw, path: Path, double: bool = False, sidecars: bool = False
) -> list[str]:
    """Write a loaded recording, and give notes on what the format does not hold.

    What BIDS ``sidecars`` hold, if there will be any, is not in the notes.
    """
    name = format_of(path)
    if name == "FIF":
        lost = write_fif(raw, path, double or not _fits_single(raw))
    elif name != "EDF" and not _fits_single(raw):
        raise ValueError(
            f"The samples or trigger codes are too large for the 32-bit floats of "
            f"{name}, and would be clipped or rounded. Write .fif instead."
        )
    else:
        lost = _WRITERS[name](raw, path)
        lost += ([] if sidecars else _lost_channels(raw.info, name)) + _lost_info(
            raw, name
        )

    details = details_of(raw.info)
    if details.references and name in ("FIF", "EDF"):
        references = sorted(set(details.references.values()))
        lost.append(f"the name of the reference ({list_names(references)})")
    lost += details.own if details.format != name else []
    notes = [f"{name} does not hold {'; '.join(lost)}."] if lost else []
    if details.dropped:
        outdated = " and ".join(details.dropped)
        notes.append(f"Left out, as cleaning outdates them: {outdated} of the input.")
    return notes


def _fits_single(raw: mne.io.BaseRaw) -> bool:
    most = np.finfo(np.float32).max / np.float64(1e12)  # room for any unit
    codes = np.array(raw.get_channel_types()) == "stim"
    limits = np.where(codes, 2**24, most)[:, None]
    return not any(
        ((np.abs(chunk) > limits) & np.isfinite(chunk)).any() for chunk in chunks(raw)
    )


def _lost_channels(info: mne.Info, name: str) -> list[str]:
    lost = []
    if name != "EEGLAB":
        plain = mne.create_info(info.ch_names, info["sfreq"], "eeg")
        roles = channel_roles(info)
        unclear = channel_roles(plain) != roles
        if name == "BrainVision":  # where a channel without a unit is read as misc
            misc = np.array(info.get_channel_types()) == "misc"
            unclear &= ~misc | [bool(volts_in(x.label)) for x in channel_units(info)]
        if typed := [
            f"{info.ch_names[i]} is {roles[i]}" for i in np.flatnonzero(unclear)
        ]:
            lost.append(f"channel types ({list_names(typed)})")
    if info["bads"]:
        lost.append(f"the list of bad channels ({list_names(info['bads'])})")
    if info["line_freq"]:
        lost.append(f"the mains frequency ({info['line_freq']:g} Hz)")
    return lost


def _lost_info(raw: mne.io.BaseRaw, name: str) -> list[str]:
    info, lost = raw.info, []
    if info["projs"]:
        lost.append("projectors")
    if name == "EDF" and np.isfinite(positions(info)).any():
        lost.append("electrode positions")
    if name == "EEGLAB" and info["meas_date"]:
        lost.append("the date")
    if raw.first_samp:
        lost.append(f"first_samp (times now count from sample {raw.first_samp})")
    known = any(x not in ("X", "", 0) for x in (info["subject_info"] or {}).values())
    if known and not name == details_of(info).format == "EDF":
        lost.append("the subject's details")
    if any(x["kind"] == FIFF.FIFFV_POINT_EXTRA for x in info["dig"] or ()):
        lost.append("the digitised head shape")
    return lost + [text for key, text in _INFO_TEXT.items() if info[key]]
