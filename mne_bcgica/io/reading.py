"""Open a recording without loading it, and name its faults as early as possible."""

import re
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np

from ..core.channels import BRAIN, pick_channels
from ..core.data import check_finite
from .brainvision.read import brainvision_files, read_brainvision
from .cnt import is_ant, read_cnt
from .common import cut_off, retype
from .details import NO_UNIT, details_of
from .edf.read import has_mixed_rates, read_edf
from .eeglab import is_hdf5, read_eeglab
from .fif import read_fif
from .limits import check_channels, check_rate
from .markers import mark_joins

FORMATS_CURE = "pip install 'mne-bcgica[formats]'"
_READERS = {
    **{".vhdr": read_brainvision, ".edf": read_edf, ".bdf": read_edf},
    **{".set": read_eeglab, ".fif": read_fif, ".cnt": read_cnt},
    ".raw": mne.io.read_raw_egi,
}
# The optional modules that MNE's readers need.
_MODULES = {
    **dict.fromkeys((".cdt", ".cef", ".dap", ".dat", ".dpa", ".rs3"), ("curryreader",)),
    **{".nedf": ("defusedxml",), ".mff": ("mffpy", "defusedxml")},
    **{".mefd": ("pymef",), ".mat": ("pymatreader",)},
}
_TRIGGER = re.compile(r"(?i)sti ?\d*|stim|status|trig(?:ger)?s? ?\d*|din ?\d+")
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_FORMATS = "BrainVision (.vhdr), EDF, BDF, EEGLAB (.set), FIF, .cnt, .raw or .nedf"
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
            _check_modules(path, error)
            raise ValueError(
                f"{path} cannot be read: it is damaged, cut off, or not a continuous "
                f"recording in the format that its extension names ({_gist(error)}). "
                f"Give an intact {_FORMATS} file."
            ) from error
        mark_joins(raw)
        _type_triggers(raw)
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
        case ".gz":  # each piece would unpack all that comes before it
            return True
    return bool(raw.preload)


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
    suffix = Path(path.name.lower().replace(".fif.gz", ".fif")).suffix
    if suffix == ".nedf":
        import_module("defusedxml.ElementTree")  # which MNE 1.10 forgets to do
        # MNE fails on a piece that starts inside one of NEDF's blocks of five samples.
        return mne.io.read_raw_nedf(path, preload=True)
    return _READERS.get(suffix, mne.io.read_raw)(path)


def _check_modules(path: Path, error: Exception) -> None:
    """Blame a missing module, if the reader has one, and not the file."""
    suffix = path.suffix.lower()
    needed = _MODULES.get(suffix, ())
    if suffix == ".set" and is_hdf5(path):
        needed = ("pymatreader",)
    elif suffix == ".cnt" and is_ant(path):
        needed = ("antio",)
    missing = [name for name in needed if not find_spec(name)]
    # MNE says so too of a module that is too old, or that is not in our list.
    missing = missing or re.findall(r"the module (\S+).* is needed", str(error))
    if missing:
        names = " ".join(
            name if name.isidentifier() else f"'{name}'" for name in missing
        )
        raise ModuleNotFoundError(
            f"{path} needs {' and '.join(missing)} to be read. Run: pip install "
            f"{names}, or for all optional readers: {FORMATS_CURE}"
        ) from error


def _type_triggers(raw: mne.io.BaseRaw) -> None:
    """Know trigger channels in formats without types, so that none is filtered."""
    units = details_of(raw.info).units
    for index, kind in enumerate(raw.get_channel_types()):
        name = raw.ch_names[index]
        if kind != "stim" and units.get(name) == NO_UNIT and _TRIGGER.fullmatch(name):
            codes = raw.get_data([index])
            if np.allclose(codes, codes.round(), rtol=0):
                retype(raw, {name: "stim"})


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
