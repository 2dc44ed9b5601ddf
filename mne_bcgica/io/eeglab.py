"""EEGLAB: one MATLAB file, whose events may have any fields."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import io as matlab

from ..core.channels import list_names
from .common import positions, rescale, set_filters
from .details import Details, attach_details, channel_units, details_of, volts_in
from .markers import EEGLAB_JOIN, Marker, markers_with_joins, set_markers

FORMAT = "EEGLAB"
_MOST_BYTES = 2**31 - 2**20  # of one variable in a version 5 MATLAB file
# The fields that cleaning leaves true, and how a note names them.
_CARRIED = {
    **dict.fromkeys(
        ("subject", "group", "condition", "session", "run"), "study fields"
    ),
    **{"comments": "comments", "history": "history", "etc": "etc"},
    **{"urevent": "urevent", "eventdescription": "eventdescription"},
    **dict.fromkeys(("ref", "chanlocs", "urchanlocs", "chaninfo"), ""),
}
_OUTDATED = {"icaweights": "ICA decomposition", "dipfit": "dipole fits"}
_TIMING = ("type", "latency", "duration")
_RESERVED = ("onset", "description", "ch_names", "hed_string")  # in MNE's annotations
_PREFIX = "event_"  # of a field whose name is taken
_FILTERS = "filters_hz"  # ours, in EEG.etc: the format has no field for them
_NAME_LENGTH = 63
_EMPTY = np.empty((0, 0))


def is_hdf5(path: Path) -> bool:
    """Tell whether a file is in MATLAB's v7.3 format."""
    with path.open("rb") as stream:
        return stream.read(10) == b"MATLAB 7.3"


def read_eeglab(path: Path) -> mne.io.BaseRaw:
    """Open a continuous data set, with its events' fields."""
    with warnings.catch_warnings():  # its markers are replaced below
        warnings.filterwarnings("ignore", message=r".*(annotation\(s\)|index of -1)")
        raw = mne.io.read_raw_eeglab(path)
    eeg = {key: x for key, x in _load(path).items() if not _is_empty(x)}
    header = {key: eeg[key] for key in _CARRIED if key in eeg}
    details = Details(FORMAT, header={"fields": header, "sfreq": raw.info["sfreq"]})
    details.dropped = [f"the {name}" for key, name in _OUTDATED.items() if key in eeg]
    etc = header.get("etc")
    if isinstance(etc, dict) and _FILTERS in etc:
        set_filters(raw.info, *map(float, etc.pop(_FILTERS)))
    own = (_CARRIED[key] for key, x in header.items() if not _is_empty(x))
    if names := list(dict.fromkeys(filter(None, own))):
        details.own.append(f"EEGLAB's {', '.join(names)}")
    shared = eeg.get("ref")
    for name, place in zip(raw.ch_names, _rows(eeg.get("chanlocs")), strict=False):
        for reference in (shared, place.get("ref")):
            if isinstance(reference, str) and reference not in ("", "common"):
                details.references[name] = reference

    _read_events(raw, _rows(eeg.get("event")), details)
    _read_codes(raw, details)
    attach_details(raw.info, details)
    return raw


def _load(path: Path) -> dict[str, Any]:
    names = ["EEG", "event", *_CARRIED, *_OUTDATED]
    if is_hdf5(path):
        from pymatreader import read_mat

        content = read_mat(str(path), variable_names=names)
    else:
        content = matlab.loadmat(path, variable_names=names, simplify_cells=True)
    eeg = content.get("EEG", content)
    return {key: eeg[key] for key in names[1:] if key in eeg}


def _is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.size or (
            value.dtype == object and all(map(_is_empty, value.flat))
        )
    if isinstance(value, list):
        return all(map(_is_empty, value))
    return value is None or (isinstance(value, str | dict) and not value)


def _rows(structs: Any) -> list[dict[str, Any]]:
    """Give the elements of a struct array, which pymatreader gives field by field."""
    if not isinstance(structs, dict):
        return [] if _is_empty(structs) else list(structs)
    if not all(isinstance(column, list) for column in structs.values()):
        return [structs]
    rows = zip(*structs.values(), strict=True)
    return [dict(zip(structs, row, strict=True)) for row in rows]


def _read_events(
    raw: mne.io.BaseRaw, events: list[dict[str, Any]], details: Details
) -> None:
    """Make each further field an extra: as JSON if it is no number or text."""
    sfreq, found, packed = raw.info["sfreq"], [], {}
    for event in events:
        event = {key: x for key, x in event.items() if not _is_empty(x)}
        fields = {}
        for key in event.keys() - set(_TIMING):
            value = event[key]
            if isinstance(value, np.generic | np.ndarray) and value.size == 1:
                value = value.item()
            if not isinstance(value, str | int | float):
                value = json.dumps(value, default=_plain)
                packed[value] = event[key]
            fields[_PREFIX * (key in _RESERVED) + key] = value
        if np.isfinite(onset := float(event.get("latency", np.nan) - 1) / sfreq):
            duration = float(np.nan_to_num(event.get("duration", 0))) / sfreq
            name = str(event.get("type", ""))
            found.append(
                Marker(onset, duration, name, (), dict(sorted(fields.items())))
            )
    set_markers(raw, found)
    details.header["packed"] = packed
    details.header["types"] = {
        str(x["type"]): x["type"] for x in events if np.isscalar(x.get("type"))
    }


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _read_codes(raw: mne.io.BaseRaw, details: Details) -> None:
    """Undo MNE's reading of trigger codes as microvolts, unless they allow for it."""
    details.header["plain_codes"] = []
    for index in mne.pick_types(raw.info, meg=False, stim=True, exclude=()):
        codes = 1e6 * raw.get_data([index])
        if 0 < np.abs(codes).max() < 5e5 and np.allclose(codes, codes.round(), 1e-6):
            rescale(raw, index, 1e6)
            details.header["plain_codes"].append(raw.ch_names[index])


def check_eeglab(n_values: float) -> None:
    """Refuse more samples than the file can hold."""
    if 4 * n_values > _MOST_BYTES:
        raise ValueError(
            f"The output would be {4 * n_values / 1e9:.1f} GB, and a .set file holds "
            "2.1 GB. Write .fif or .vhdr instead, or lower --sfreq."
        )


def write_eeglab(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Write 32-bit floats, and give what the format could not hold.

    MNE's exporter drops the trigger channel, the types and the events' fields.
    """
    info, sfreq = raw.info, raw.info["sfreq"]
    header = details_of(info).header_for(FORMAT)
    carried = dict(header.get("fields", {}))
    for key in carried.keys() & {"chanlocs", "urchanlocs", "urevent"}:
        carried[key] = _rows(carried[key])
    if "urevent" in carried:
        ratio = sfreq / header["sfreq"]
        carried["urevent"] = [_resampled(row, ratio) for row in carried["urevent"]]
    etc = carried.get("etc")
    filters = {_FILTERS: np.array([info["highpass"], info["lowpass"]])}
    carried["etc"] = (etc if isinstance(etc, dict) else {}) | filters

    events, lost = _events(raw, header)
    references = set(details_of(info).references.values())
    eeg = {
        **{"setname": path.stem, "nbchan": float(info["nchan"]), "trials": 1.0},
        **{"pnts": float(raw.n_times), "srate": float(sfreq)},
        **{"xmin": 0.0, "xmax": float(raw.times[-1])},
        "ref": references.pop() if len(references) == 1 else "common",
        **dict.fromkeys(("icawinv", "icasphere", "icaweights")),
        **{"chanlocs": _chanlocs(info), "event": events, **carried},
    }
    content = {key: _to_matlab(value) for key, value in eeg.items()}
    content["data"] = _samples(raw, header.get("plain_codes", []))
    with path.open("wb") as stream:
        matlab.savemat(stream, content, long_field_names=True)

    others = [
        f"{name} in {unit.label or 'no unit'} × {1e6 / unit.scale:g}"
        for name, unit in zip(raw.ch_names, channel_units(info), strict=True)
        if not volts_in(unit.label)
    ]
    if others and not header:
        lost.append(f"units other than µV (EEGLAB shows {list_names(others)})")
    if info["highpass"] or info["lowpass"] < sfreq / 2:
        lost.append(
            f"filter settings ({info['highpass']:.3g} to {info['lowpass']:g} Hz), "
            f"except in EEG.etc.{_FILTERS}, which MNE does not read"
        )
    return lost


def _resampled(event: dict[str, Any], ratio: float) -> dict[str, Any]:
    timing = {"latency": 1, "duration": 0}  # and what each counts from
    return event | {
        key: (event[key] - first) * ratio + first
        for key, first in timing.items()
        if isinstance(event.get(key), int | float)
    }


def _samples(raw: mne.io.BaseRaw, plain_codes: list[str]) -> np.ndarray:
    """Give every channel × 1e6, which is how MNE reads it back."""
    data = np.empty((len(raw.ch_names), raw.n_times), np.float32, order="F")
    for index, kind in enumerate(raw.get_channel_types()):
        scale = 1.0 if raw.ch_names[index] in plain_codes else 1e6
        data[index] = exact = scale * raw.get_data([index])[0]
        if kind == "stim":  # mne.find_events would take 3840.9999 for 3840
            short = np.abs(data[index]) < np.abs(exact)
            away = np.copysign(np.float32(np.inf), data[index, short])
            data[index, short] = np.nextafter(data[index, short], away)
    return data


def _chanlocs(info: mne.Info) -> list[dict[str, Any]]:
    references = details_of(info).references
    rows: list[dict[str, Any]] = [
        {"labels": name, "type": kind.upper(), "ref": references.get(name, "")}
        for name, kind in zip(info.ch_names, info.get_channel_types(), strict=True)
    ]
    for row, (right, front, up) in zip(rows, positions(info), strict=True):
        if np.isfinite(up):
            azimuth = np.degrees(np.arctan2(-right, front))
            elevation = np.degrees(np.arctan2(up, np.hypot(right, front)))
            row |= {"X": front, "Y": -right, "Z": up}
            row |= {"sph_theta": azimuth, "sph_phi": elevation}
            row |= {"sph_radius": np.linalg.norm([right, front, up])}
            row |= {"theta": -azimuth, "radius": 0.5 - elevation / 180}
    return rows


def _events(
    raw: mne.io.BaseRaw, header: dict[str, Any]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Give the events, and what became different about them."""
    sfreq, events, renamed = raw.info["sfreq"], [], set()
    found = markers_with_joins(raw, EEGLAB_JOIN)
    types = header.get("types", {})
    numeric = all(marker.name in types for marker in found)  # EEGLAB does not mix them
    for onset, duration, name, _, fields in found:
        event = {"type": types[name] if numeric else name}
        # A boundary lies between two samples, and its length is what was cut out.
        event["latency"] = onset * sfreq + (0.5 if name == EEGLAB_JOIN else 1)
        pause = fields.get("pause", 0.0) if name == EEGLAB_JOIN else 0.0
        event["duration"] = (duration or pause) * sfreq
        for key, value in fields.items():
            field = _field_name(key)
            if key not in (field, _PREFIX + field):
                renamed.add(f"{key} is now {field}")
            event[field] = header.get("packed", {}).get(value, value)
        events.append(event)
    lost = []
    if renamed:
        lost.append(f"the names of some extra fields ({list_names(sorted(renamed))})")
    if any(marker.channels for marker in found):
        lost.append("which channels a marker is for")
    return events, lost


def _field_name(key: str) -> str:
    if key.removeprefix(_PREFIX) in _RESERVED:
        return key.removeprefix(_PREFIX)
    name = re.sub(r"\W", "_", key, flags=re.ASCII)
    if name in _TIMING or not name[:1].isalpha():
        name = _PREFIX + name
    if not key.isascii():  # or all names of one length would be the same
        name += key.encode().hex()
    return name[:_NAME_LENGTH]


def _to_matlab(value: Any) -> Any:
    """Make struct arrays of lists of dicts, cells of other lists, and all doubles."""
    match value:
        case dict() if value:
            return {key: _to_matlab(item) for key, item in value.items()}
        case [dict(), *_] if all(isinstance(item, dict) for item in value):
            keys = list(dict.fromkeys(key for item in value for key in item))
            structs = np.empty((1, len(value)), [(key, object) for key in keys])
            for key in keys:
                for index, item in enumerate(value):
                    structs[key][0, index] = _to_matlab(item.get(key))
            return structs
        case np.ndarray() if value.dtype.kind in "biufU":
            return value
        case np.ndarray() if type(value) is np.ndarray and value.dtype == object:
            return _to_matlab(list(value.flat))
        case list():
            cells = np.empty((1, len(value)), object)
            for index, item in enumerate(value):
                cells[0, index] = _to_matlab(item)
            return cells if cells.size else _EMPTY
        case str():
            return value
        case int() | float() | np.number():
            return float(value)
    return _EMPTY  # nothing, or a MATLAB object or function
