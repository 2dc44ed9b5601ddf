"""Open a recording without loading it, and name its faults as early as possible."""

import warnings
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np

from ..core.channels import BRAIN, pick_channels
from ..core.data import check_finite
from .brainvision import brainvision_files, read_brainvision
from .common import cut_off
from .edf import has_mixed_rates, read_edf
from .limits import check_channels, check_rate

_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_FORMATS = "BrainVision (.vhdr), EDF, BDF, EEGLAB (.set) or FIF"
_CLEANED = (*BRAIN, "ecg", "eog", "emg", "cwl")
# MNE's warnings that a user of the command can do nothing about.
_IDLE = ("naming conventions", "mixed sampling", "'boundary' events")


def read_recording(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """Give the recording, and what MNE's reader remarked on."""
    _check_path(path)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            raw = _open(path)
            said = " ".join(str(item.message) for item in caught)
            _check_whole(path, raw, said)
        except Exception as error:  # readers raise every kind on a broken file
            if isinstance(error, MemoryError) or _is_ours(error):
                raise
            raise ValueError(
                f"{path} cannot be read: it is damaged, cut off, or not a continuous "
                f"recording in the format that its extension names ({_gist(error)}). "
                f"Give an intact {_FORMATS} file."
            ) from error
        _mark_joins(raw)
    remarks = [
        " ".join(str(item.message).split())
        for item in caught
        if item.category is RuntimeWarning
        and not any(idle in str(item.message) for idle in _IDLE)
    ]
    return raw, list(dict.fromkeys(remarks))


def is_read_whole(path: Path, raw: mne.io.BaseRaw) -> bool:
    """Tell whether a recording cannot be read in pieces, quickly and exactly."""
    match path.suffix.lower():
        case ".edf" | ".bdf":  # MNE resamples the slower channels piece by piece
            return has_mixed_rates(path)
        case ".set":  # unless its samples are in an .fdt file
            return Path(raw.filenames[0]).suffix.lower() == ".set"
        case suffix:  # each piece would unpack all that comes before it
            return suffix == ".gz"


def input_files(path: Path, raw: mne.io.BaseRaw) -> list[Path]:
    """Give every file that a recording was read from."""
    files = [path, *(Path(name) for name in raw.filenames if name)]
    if path.suffix.lower() == ".vhdr":
        files += brainvision_files(path)
    return list(dict.fromkeys(file.absolute() for file in files if file.exists()))


def check_samples(raw: mne.io.BaseRaw, chunk: np.ndarray) -> None:
    """Refuse NaN and infinity in the channels that get cleaned."""
    if len(picks := pick_channels(raw.info, roles=_CLEANED)):
        check_finite(chunk[picks], [raw.ch_names[pick] for pick in picks])


def _check_path(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check its name and folder.")
    if path.is_dir():
        if path.suffix.lower() not in (".mff", ".ds", ".mefd"):
            raise IsADirectoryError(
                f"{path} is a folder. Give a {_FORMATS} file, or use 'mne-bcgica "
                "study' for a BIDS data set."
            )
    elif not path.stat().st_size:
        raise ValueError(f"{path} is empty. Copy it again from its source.")
    header = path.with_suffix(_HEADER_OF.get(path.suffix.lower(), path.suffix))
    if header != path and header.exists():
        raise ValueError(f"{path} is one part of a recording. Give {header} instead.")


def _open(path: Path) -> mne.io.BaseRaw:
    match path.suffix.lower():
        case ".vhdr":
            return read_brainvision(path)
        case ".edf" | ".bdf":
            return read_edf(path)
        case ".set" if _is_hdf5(path) and not find_spec("pymatreader"):
            raise ValueError(
                f"{path} is in MATLAB's v7.3 format. Run: pip install pymatreader"
            )
        case _:
            return mne.io.read_raw(path)


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(10) == b"MATLAB 7.3"


def _check_whole(path: Path, raw: mne.io.BaseRaw, said: str) -> None:
    check_channels(path, len(raw.ch_names))
    check_rate(path, raw.info["sfreq"])
    if "Invalid tag" in said:
        raise cut_off(path, "it ends before its last block")
    if raw.duration < 1:
        raise ValueError(
            f"{path} lasts only {raw.duration:.2g} s, too short to clean. If it should "
            "be longer, it is cut off: copy it again from its source."
        )
    raw.get_data(start=raw.n_times - 1)


def _is_ours(error: BaseException) -> bool:
    """Tell whether this package raised an error, which then names cause and cure."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals["__name__"] if trace else ""
    return module.startswith("mne_bcgica.") and isinstance(error, ValueError | OSError)


def _gist(error: BaseException) -> str:
    return " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__


def _mark_joins(raw: mne.io.BaseRaw) -> None:
    """Give bad spans and joins the names by which MNE and the cleaners know them."""
    notes = raw.annotations
    renamed = {}
    for name in map(str, set(notes.description)):
        kind, _, label = name.partition("/")
        if kind in ("Comment", "Bad Interval") and label.startswith(("BAD", "EDGE")):
            renamed[name] = label
    if renamed:
        notes.rename(renamed)
    names = np.array(notes.description.tolist(), dtype=object)
    joins = notes.onset[np.isin(names, ("boundary", "New Segment/"))]
    joins = np.setdiff1d(joins, notes.onset[names == "EDGE boundary"])
    if len(joins := joins[joins > raw.first_time]):
        notes.append(joins, 0.0, "EDGE boundary")
