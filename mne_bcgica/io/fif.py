"""FIF, whose text is Latin-1 and whose marker times are 32-bit floats."""

import re
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

from ..core.channels import list_names
from .details import channel_units, fif_holds

FORMAT = "FIF"
_REFERENCE = re.compile(r"&#(\d{3,7});")  # how MNE writes a character beyond Latin-1
_SHORT_NAME = 15  # characters; a longer channel name is saved as text, not as ASCII
_NOTHING = "&#000001;"  # a reference that reading drops


def read_fif(path: Path) -> mne.io.BaseRaw:
    """Open a recording, with its text as it was before MNE saved it."""
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    _change_text(raw, _unescape)
    return raw


def write_fif(raw: mne.io.BaseRaw, path: Path, double: bool) -> list[str]:
    """Write a recording, and give what the format could not hold."""
    names = {x: _escape_name(x) for x in raw.ch_names if not x.isascii()}
    if names or any(text != _escape(text) for text in _texts(raw)):
        raw = raw.copy()
        _change_text(raw, _escape)
    units = zip(raw.ch_names, channel_units(raw.info), strict=True)
    unfit = [
        f"{name} is in {unit.label}" for name, unit in units if not fif_holds(unit)
    ]
    mne.rename_channels(raw.info, names, verbose="error")
    for index in mne.pick_types(raw.info, meg=False, stim=True, exclude=()):
        # A 32-bit calibration of 1e-6 would make 4.9999999 of the code 5.
        raw.info["chs"][index].update(cal=1.0, range=1.0)
    raw.save(path, fmt="double" if double else "single", verbose="error")

    lost = [f"some units ({list_names(unfit)})"] if unfit else []
    onsets = raw.annotations.onset
    shift = np.abs(onsets.astype(np.float32) - onsets).max(initial=0)
    if shift * raw.info["sfreq"] > 0.1:
        lost.append(f"exact times of late markers (they moved by up to {shift:.2g} s)")
    return lost


def _unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = int(match[1])
        return chr(code) if 0xFF < code <= 0x10FFFF else match[0]

    return _REFERENCE.sub(character, text)


def _escape(text: str) -> str:
    """Write references of six digits, the only ones that MNE reads back."""
    return re.sub(r"[^\0-\xff]", lambda match: f"&#{ord(match[0]):06d};", text)


def _escape_name(name: str) -> str:
    text = re.sub(r"[^\0-\x7f]|&", lambda match: f"&#{ord(match[0]):06d};", name)
    return text + _NOTHING * (len(text) <= _SHORT_NAME)


def _holders(info: mne.Info) -> list[tuple[dict, str]]:
    """Give the places of the free text in ``info``."""
    subject = info["subject_info"] or {}
    places = [(info, "description"), (info, "experimenter")]
    places += [(subject, key) for key in subject]
    return [(holder, key) for holder, key in places if isinstance(holder[key], str)]


def _texts(raw: mne.io.BaseRaw) -> set[str]:
    free = (holder[key] for holder, key in _holders(raw.info))
    return {*map(str, raw.annotations.description), *free}


def _change_text(raw: mne.io.BaseRaw, change: Callable[[str], str]) -> None:
    for holder, key in _holders(raw.info):
        holder[key] = change(holder[key])
    names = set(map(str, raw.annotations.description))
    if all(change(name) == name for name in names):
        return
    # The names are saved as one text, in which MNE then resolves "&amp" too.
    guarded = "&#000038;" if change is _escape else "&"
    raw.annotations.rename({x: change(x.replace("&", guarded)) for x in names})
